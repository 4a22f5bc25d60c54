package history

import (
	"iter"
	"math"
	"slices"
	"sync"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// maxSpan is the furthest that a segment's last record may be from its first.
const maxSpan = math.MaxUint16

// A segment indexes a stretch of one lane. It does not change once made. A record
// takes 10 bytes in it, and 6 for each of its keys.
type segment struct {
	lane        record.RetentionClass
	first, last uint64 // the sequence numbers of its oldest and newest records

	// Its records, oldest first. A record's place here is its ordinal.
	offsets []uint16 // from first
	ids     []idHash

	// Its postings, sorted by key and then by ordinal.
	keys     []key
	ordinals []uint16
}

// segments indexes entries. Those of one lane come back oldest first.
func (h hasher) segments(entries iter.Seq[*record.Entry]) (made []*segment) {
	lanes, _ := builders.Get().(*[record.NumClasses]segmentBuilder)
	defer builders.Put(lanes)
	for e := range entries {
		if !e.IsUpdate() && !e.IsHole() {
			continue
		}
		b := &lanes[e.Class]
		if b.open != nil && e.Seq-b.open.first > maxSpan {
			made = append(made, b.finish())
		}
		b.add(h, e)
	}
	for lane := range lanes {
		if b := &lanes[lane]; b.open != nil {
			made = append(made, b.finish())
		}
	}
	return made
}

// A segmentBuilder gathers the records of one segment at a time.
type segmentBuilder struct {
	open    *segment // nil between segments; finish fills its slices
	offsets []uint16
	ids     []idHash
	// postings have a key in the high half and an ordinal in the low.
	postings, spare []uint64
	scratch         []match.Key // for one entry's
}

var builders = sync.Pool{New: func() any { return new([record.NumClasses]segmentBuilder) }}

func (b *segmentBuilder) add(h hasher, e *record.Entry) {
	if b.open == nil {
		b.open = &segment{lane: e.Class, first: e.Seq}
	}
	seg := b.open
	post := func(k key) { b.postings = append(b.postings, uint64(k)<<32|uint64(len(b.offsets))) }

	var id idHash
	if e.ID != "" {
		id = h.id(e.ID)
		post(id.key())
	}
	if e.GeneratedID {
		id |= minted
	}
	if e.IsHole() {
		post(holeKey)
	} else {
		c := classOf(e)
		b.scratch = append(b.scratch[:0], match.Key{})
		for i := range e.Topics {
			b.scratch = h.base.AppendKeys(b.scratch, &e.Topics[i])
		}
		for _, k := range b.scratch {
			post(c.key(h.topic(k)))
		}
		for _, target := range e.Targets {
			post(c.key(h.target(target)))
		}
	}
	seg.last, b.offsets, b.ids = e.Seq, append(b.offsets, uint16(e.Seq-seg.first)), append(b.ids, id)
}

func (b *segmentBuilder) finish() *segment {
	b.sortByKey()
	postings, seg := slices.Compact(b.postings), b.open
	seg.keys, seg.ordinals = make([]key, len(postings)), make([]uint16, len(postings))
	for i, p := range postings {
		seg.keys[i], seg.ordinals[i] = key(p>>32), uint16(p)
	}
	seg.offsets, seg.ids = slices.Clone(b.offsets), slices.Clone(b.ids)
	b.open, b.postings, b.offsets, b.ids = nil, b.postings[:0], b.offsets[:0], b.ids[:0]
	return seg
}

// sortByKey sorts the postings a byte at a time, keeping the order of their ordinals.
// Comparing them would be the greater part of the cost of indexing.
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

// merge returns one segment for two neighbours, which together are within maxSpan.
func merge(older, newer *segment) *segment {
	seg := &segment{
		lane: older.lane, first: older.first, last: newer.last,
		offsets: slices.Concat(older.offsets, newer.offsets), ids: slices.Concat(older.ids, newer.ids),
	}
	for i := len(older.offsets); i < len(seg.offsets); i++ {
		seg.offsets[i] += uint16(newer.first - older.first)
	}
	n, shift := len(older.keys)+len(newer.keys), uint16(len(older.offsets))
	seg.keys, seg.ordinals = make([]key, n), make([]uint16, n)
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

// under returns the ordinals of the records with a key, oldest first.
func (s *segment) under(k key) []uint16 {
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

// mark describes the newest of some records, of which there is at least one.
func (s *segment) mark(k key, ordinals []uint16) mark {
	newest, earlier := ordinals[len(ordinals)-1], ordinals[:len(ordinals)-1]
	m := mark{key: k, seq: s.seq(newest), id: s.ids[newest]}
	if m.id&minted == 0 {
		m.repeated = slices.ContainsFunc(earlier, func(ordinal uint16) bool { return s.ids[ordinal].is(m.id) })
	}
	return m
}
