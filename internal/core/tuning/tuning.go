// Package tuning has the bounds of the core's buffers, in one place. Nothing that
// the hub promises depends on them, which the simulation shows by making them tiny.
package tuning

// A Limit is a number of records and of bytes, whichever is reached first.
type Limit struct{ Records, Bytes int }

// Sizes are the bounds of one node. All are positive.
type Sizes struct {
	// Batch is where a group commit stops growing.
	Batch Limit
	// Read is one read of the store, to follow it or to index it.
	Read Limit
	// Preload is how much of the log a node loads as it starts, which is when the
	// clients of a node that has just stopped come to resume.
	Preload Limit

	// Tail is how much of the newest part of the log is in memory, decoded.
	Tail Limit
	// Slack takes the place of Tail for records that the store has dropped, so
	// that a burst reaches connected subscribers even if the history is tiny.
	Slack Limit

	// Page is one read on behalf of subscribers. Pages start at multiples of
	// Page.Records.
	Page Limit
	// CacheBytes is how much of them is kept.
	CacheBytes int

	// Unindexed is how many of the newest records' topics wait to be indexed together.
	Unindexed int
	// SegmentKeys is where a segment of the index stops growing.
	SegmentKeys int
	// BuildRecords is the step in which the index grows back through the log.
	BuildRecords int
	// Lookahead is how many candidates a reader takes from the index at a time. A
	// stretch of the tail that is no longer is read without the index. A reader
	// pauses after passing over as many.
	Lookahead int
	// DroppedBuckets is the size of each table of what was dropped, in buckets of
	// eight topics or prefixes.
	DroppedBuckets int
}

// Default returns the sizes of every hub outside this module's tests.
func Default() Sizes {
	return Sizes{
		Batch:   Limit{512, 4 << 20},
		Read:    Limit{1024, 512 << 10},
		Preload: Limit{4096, 32 << 20},

		Tail:  Limit{16_384, 32 << 20},
		Slack: Limit{1024, 4 << 20},

		Page:       Limit{128, 128 << 10},
		CacheBytes: 48 << 20,

		Unindexed:      256,
		SegmentKeys:    256 << 10,
		BuildRecords:   4096,
		Lookahead:      64,
		DroppedBuckets: 8192,
	}
}

// Tiny returns sizes of one to a few entries each, for tests. pick returns a number
// below its argument.
func Tiny(pick func(int) int) Sizes {
	upTo := func(n int) int { return 1 + pick(n) }
	bound := func(records int) Limit { return Limit{upTo(records), 50 * upTo(20)} }
	return Sizes{
		Batch: bound(4), Read: bound(5), Preload: bound(6), Tail: bound(8), Slack: bound(3), Page: bound(4),
		CacheBytes: 500 * upTo(4), Unindexed: upTo(5), SegmentKeys: 10 * upTo(10), BuildRecords: upTo(6), Lookahead: upTo(3), DroppedBuckets: upTo(2),
	}
}

// A Provider is a store that picks the sizes of the hubs on it. Only this module
// can have one.
type Provider interface{ Sizes() Sizes }
