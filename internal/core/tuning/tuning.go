// Package tuning has the size limits of the core's buffers, in one place. Nothing that the hub
// promises depends on them, which the simulation shows by making them tiny.
package tuning

// A Limit is a number of records and of bytes, whichever is reached first.
type Limit struct{ Records, Bytes int }

// Sizes are the limits of one node. All are positive.
type Sizes struct {
	// Batch is the size at which a group commit stops growing.
	Batch Limit
	// Read is the size of one read of the store, when following the log or indexing it.
	Read Limit
	// Commit is how much a node that follows the log reads before it dispatches any of it, so as not to
	// split a commit. It is well over the limits of PublishAll.
	Commit Limit
	// Preload is how much of the log a node loads as it starts, which is when the
	// clients of a node that has just stopped come to resume.
	Preload Limit

	// Tail is how much of the newest part of the log is in memory, decoded.
	Tail Limit
	// DroppedTail replaces Tail as the limit for records that the store has dropped, so that a
	// burst reaches connected subscribers even if the history is tiny.
	DroppedTail Limit
	// Ephemeral is how much of the newest ephemeral updates is kept for subscribers that have yet to read them.
	Ephemeral Limit

	// Page is the size of one read on behalf of subscribers. Pages start at multiples of
	// Page.Records.
	Page Limit
	// CacheBytes is the size of the page cache.
	CacheBytes int
	// ValueBatchBytes is the weight (see current.Weight) at which a subscriber's batch of current values
	// stops growing.
	ValueBatchBytes int
	// HeldSnapshotBytes is the weight up to which any subscriber that has fallen behind may hold a snapshot
	// of its values. SharedSnapshotBytes is the total weight of the larger ones that the node holds.
	HeldSnapshotBytes, SharedSnapshotBytes int

	// UnindexedTopics is how many topics the newest records accumulate before they are indexed
	// together.
	UnindexedTopics int
	// SegmentKeys is the number of keys at which a segment of the index stops growing.
	SegmentKeys int
	// BuildRecords is the number of records per step when the index is built backwards through the
	// log.
	BuildRecords int
	// Lookahead is how many candidates a reader takes from the index at a time. A reader also scans
	// up to this many records of the tail without using the index, and pauses after skipping this
	// many records.
	Lookahead int
	// DroppedBuckets is the size of each table of dropped records, in buckets of eight topics or
	// prefixes.
	DroppedBuckets int
}

// Default returns the sizes of every hub outside this module's tests.
func Default() Sizes {
	return Sizes{
		Batch:   Limit{512, 4 << 20},
		Read:    Limit{1024, 512 << 10},
		Commit:  Limit{4096, 16 << 20},
		Preload: Limit{4096, 32 << 20},

		Tail:        Limit{16_384, 32 << 20},
		DroppedTail: Limit{1024, 4 << 20},
		Ephemeral:   Limit{16_384, 16 << 20},

		Page:                Limit{128, 128 << 10},
		CacheBytes:          48 << 20,
		ValueBatchBytes:     64 << 10,
		HeldSnapshotBytes:   1 << 20,
		SharedSnapshotBytes: 128 << 20,

		UnindexedTopics: 256,
		SegmentKeys:     256 << 10,
		BuildRecords:    4096,
		Lookahead:       64,
		DroppedBuckets:  8192,
	}
}

// Tiny returns sizes of one to a few entries each, for tests. pick(n) must return a number in [0,
// n).
func Tiny(pick func(int) int) Sizes {
	upTo := func(n int) int { return 1 + pick(n) }
	limit := func(records int) Limit { return Limit{upTo(records), 50 * upTo(20)} }
	return Sizes{
		Batch: limit(4), Read: limit(5), Commit: limit(8), Preload: limit(6), Tail: limit(8), DroppedTail: limit(3), Page: limit(4),
		CacheBytes: 500 * upTo(4), ValueBatchBytes: 200 * upTo(3),
		HeldSnapshotBytes: 300 * upTo(3), SharedSnapshotBytes: 500 * upTo(4),
		UnindexedTopics: upTo(5), SegmentKeys: 10 * upTo(10),
		BuildRecords: upTo(6), Lookahead: upTo(3), DroppedBuckets: upTo(2), Ephemeral: limit(8),
	}
}

// A Provider is a store that chooses the sizes of the hubs that use it. Only this module can
// implement it.
type Provider interface{ Sizes() Sizes }
