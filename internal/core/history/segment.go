package history

import (
	"iter"
	"math"
	"slices"
	"sync"

	"github.com/mercure/mercure/internal/core/record"
)

// maxSpan is the largest difference between the sequence numbers of a segment's first and last
// records.
const maxSpan = math.MaxUint16

// A segment indexes the records of one retention class in a range of sequence numbers. It is
// immutable. It takes 10 bytes per record, plus 6 per key of that record.
type segment struct {
	class       record.RetentionClass
	first, last uint64 // the sequence numbers of its oldest and newest records

	// offsets and ids have one element per record, oldest first. A record's index in them is its
	// ordinal.
	offsets []uint16 // the record's sequence number minus first
	ids     []idHash

	// keys and ordinals are parallel. Each pair is a posting, which says that a record has a key.
	// Postings are sorted by key and then by ordinal.
	keys     []Key
	ordinals []uint16
}

// buildSegments indexes entries. The segments of each retention class are returned oldest first.
func (h hasher) buildSegments(entries iter.Seq[*record.Entry]) (built []*segment) {
	builders, _ := builderPool.Get().(*[record.NumClasses]segmentBuilder)
	defer builderPool.Put(builders)
	for e := range entries {
		if e.Ephemeral || !e.IsUpdate() && !e.IsHole() {
			continue
		}
		b := &builders[e.Class]
		if b.open != nil && e.Seq-b.open.first > maxSpan {
			built = append(built, b.finish())
		}
		b.add(h, e)
	}
	for class := range builders {
		if b := &builders[class]; b.open != nil {
			built = append(built, b.finish())
		}
	}
	return built
}

// A segmentBuilder gathers the records of one segment at a time.
type segmentBuilder struct {
	open    *segment // nil between segments; finish fills its slices
	offsets []uint16
	ids     []idHash
	// postings have a key in the high half and an ordinal in the low.
	postings []uint64
	spare    []uint64 // the second buffer of sortByKey
	scratch  []Key    // reused for the keys of each entry
}

var builderPool = sync.Pool{New: func() any { return new([record.NumClasses]segmentBuilder) }}

func (b *segmentBuilder) add(h hasher, e *record.Entry) {
	if b.open == nil {
		b.open = &segment{class: e.Class, first: e.Seq}
	}
	seg := b.open
	addPosting := func(k Key) { b.postings = append(b.postings, uint64(k)<<32|uint64(len(b.offsets))) }

	var id idHash
	if e.ID != "" {
		id = h.id(e.ID)
		addPosting(id.key())
	}
	if e.GeneratedID {
		id |= generatedIDBit
	}
	if e.IsHole() {
		addPosting(holeKey)
	} else {
		b.scratch = h.appendUpdateKeys(b.scratch[:0], e)
		if e.Retain {
			retained := h.retainedKeys(e.Topic)
			b.scratch = append(b.scratch, retained[:]...)
		}
		for _, k := range b.scratch {
			addPosting(k)
		}
	}
	seg.last = e.Seq
	b.offsets = append(b.offsets, uint16(e.Seq-seg.first))
	b.ids = append(b.ids, id)
}

func (b *segmentBuilder) finish() *segment {
	b.sortByKey()
	postings := slices.Compact(b.postings)
	seg := b.open
	seg.keys, seg.ordinals = make([]Key, len(postings)), make([]uint16, len(postings))
	for i, p := range postings {
		seg.keys[i], seg.ordinals[i] = Key(p>>32), uint16(p)
	}
	seg.offsets, seg.ids = slices.Clone(b.offsets), slices.Clone(b.ids)
	b.open = nil
	b.postings, b.offsets, b.ids = b.postings[:0], b.offsets[:0], b.ids[:0]
	return seg
}

// sortByKey radix sorts the postings by key. The sort is stable, so the ordinals under each key
// stay in order. A comparison sort would be most of the cost of indexing.
func (b *segmentBuilder) sortByKey() {
	b.spare = append(b.spare[:0], b.postings...)
	for shift := 32; shift < 64; shift += 8 {
		var next [256]int // where the next posting with each byte goes
		for _, p := range b.postings {
			next[byte(p>>shift)]++
		}
		start := 0
		for i, count := range next {
			next[i], start = start, start+count
		}
		for _, p := range b.postings {
			b.spare[next[byte(p>>shift)]] = p
			next[byte(p>>shift)]++
		}
		b.postings, b.spare = b.spare, b.postings
	}
}

// merge combines two neighbouring segments, which together must be within maxSpan.
func merge(older, newer *segment) *segment {
	seg := &segment{
		class: older.class, first: older.first, last: newer.last,
		offsets: slices.Concat(older.offsets, newer.offsets), ids: slices.Concat(older.ids, newer.ids),
	}
	for i := len(older.offsets); i < len(seg.offsets); i++ {
		seg.offsets[i] += uint16(newer.first - older.first)
	}
	n := len(older.keys) + len(newer.keys)
	shift := uint16(len(older.offsets))
	seg.keys, seg.ordinals = make([]Key, n), make([]uint16, n)
	a, b := 0, 0
	for i := range n {
		if b == len(newer.keys) || a < len(older.keys) && older.keys[a] <= newer.keys[b] {
			seg.keys[i], seg.ordinals[i] = older.keys[a], older.ordinals[a]
			a++
		} else {
			seg.keys[i], seg.ordinals[i] = newer.keys[b], newer.ordinals[b]+shift
			b++
		}
	}
	return seg
}

func (s *segment) seq(ordinal uint16) uint64 { return s.first + uint64(s.offsets[ordinal]) }

// ordinalsFor returns the ordinals of the records with a key, oldest first.
func (s *segment) ordinalsFor(k Key) []uint16 {
	start, found := slices.BinarySearch(s.keys, k)
	if !found {
		return nil
	}
	if k == holeKey {
		return s.ordinals[start:] // no key is greater
	}
	n, _ := slices.BinarySearch(s.keys[start:], k+1)
	return s.ordinals[start : start+n]
}

// split divides ordinals into those of records up to seq, and those after it.
func (s *segment) split(ordinals []uint16, seq uint64) (upTo, after []uint16) {
	i, _ := slices.BinarySearchFunc(ordinals, seq, func(ordinal uint16, seq uint64) int {
		if s.seq(ordinal) <= seq {
			return -1
		}
		return 1
	})
	return ordinals[:i], ordinals[i:]
}

// describeNewest describes the newest of the records with the given ordinals, which must not be
// empty.
func (s *segment) describeNewest(k Key, ordinals []uint16) droppedRecord {
	newest, earlier := ordinals[len(ordinals)-1], ordinals[:len(ordinals)-1]
	dropped := droppedRecord{key: k, seq: s.seq(newest), id: s.ids[newest]}
	if dropped.id&generatedIDBit == 0 {
		dropped.idRepeated = slices.ContainsFunc(earlier, func(ordinal uint16) bool {
			return s.ids[ordinal].sameID(dropped.id)
		})
	}
	return dropped
}
