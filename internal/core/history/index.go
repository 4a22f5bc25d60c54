package history

import (
	"slices"
	"sort"

	"github.com/mercure/mercure/internal/core/record"
)

// An index says where records are. It does not change once made.
type index struct {
	// It has every update and hole after the sequence number from, up to and with
	// through, except those of segments that have been retired.
	from, through uint64
	lanes         [record.NumClasses]segments
}

// segments are those of one lane, oldest first. Neighbours of like size are merged,
// so that there are few to search and each record is copied only a few times.
type segments []*segment

// mergeable reports whether two neighbours may become one. One that the store has
// begun to drop stays as it is, or it would never be retired.
func mergeable(older, newer *segment, floor uint64, maxKeys int) bool {
	return older.first > floor && newer.last-older.first <= maxSpan && len(older.keys)+len(newer.keys) <= maxKeys
}

// withNewer returns the list with a segment at its end.
func (list segments) withNewer(seg *segment, floor uint64, maxKeys int) segments {
	for len(list) > 0 {
		older := list[len(list)-1]
		if len(older.keys) >= 2*len(seg.keys) || !mergeable(older, seg, floor, maxKeys) {
			break
		}
		list, seg = list[:len(list)-1], merge(older, seg)
	}
	return slices.Concat(list, segments{seg})
}

// withOlder returns the list with a segment at its start.
func (list segments) withOlder(seg *segment, floor uint64, maxKeys int) segments {
	for len(list) > 0 {
		newer := list[0]
		if len(newer.keys) >= 2*len(seg.keys) || !mergeable(seg, newer, floor, maxKeys) {
			break
		}
		list, seg = list[1:], merge(seg, newer)
	}
	return slices.Concat(segments{seg}, list)
}

// after returns the segments that have records after seq.
func (list segments) after(seq uint64) segments {
	return list[sort.Search(len(list), func(i int) bool { return list[i].last > seq }):]
}

// upTo returns the segments that have records up to seq.
func (list segments) upTo(seq uint64) segments {
	return list[:sort.Search(len(list), func(i int) bool { return list[i].first > seq })]
}

// appendNext appends the sequence numbers of the next records after seq that have
// one of the keys, in no order. Up to the one that it returns, none is left out. It
// returns 0 if that holds for all.
func (list segments) appendNext(found []uint64, keys []key, seq uint64, most int) (_ []uint64, through uint64) {
	before := len(found)
	for _, seg := range list.after(seq) {
		through = seg.last
		for _, k := range keys {
			_, ordinals := seg.split(seg.under(k), seq)
			for i, ordinal := range ordinals {
				if seg.seq(ordinal) > through {
					break
				}
				found = append(found, seg.seq(ordinal))
				if i+1 == most {
					through = seg.seq(ordinal)
				}
			}
			// Without this, many keys would collect the whole segment.
			if mine := found[before:]; len(mine) >= 2*most {
				slices.Sort(mine)
				mine = slices.Compact(mine)
				if len(mine) >= most {
					mine = mine[:most]
					through = min(through, mine[most-1])
				}
				found = found[:before+len(mine)]
			}
		}
		if len(found)-before >= most {
			return found, through
		}
	}
	return found, 0
}

// newest returns the sequence number of the newest record with the key that is
// after one sequence number, up to and with another. It returns 0 if there is none.
func (list segments) newest(k key, after, through uint64) uint64 {
	for _, seg := range slices.Backward(list.after(after).upTo(through)) {
		if ordinals, _ := seg.split(seg.under(k), through); len(ordinals) > 0 {
			if seq := seg.seq(ordinals[len(ordinals)-1]); seq > after {
				return seq
			}
		}
	}
	return 0
}

// find returns the oldest record after seq that has the id, or 0.
func (list segments) find(id idHash, seq uint64) (found uint64, unique bool) {
	for _, seg := range list.after(seq) {
		_, ordinals := seg.split(seg.under(id.key()), seq)
		for _, ordinal := range ordinals {
			if seg.ids[ordinal].is(id) {
				return seg.seq(ordinal), seg.ids[ordinal]&minted != 0
			}
		}
	}
	return 0, false
}
