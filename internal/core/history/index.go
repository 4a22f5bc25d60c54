package history

import (
	"slices"
	"sort"

	"github.com/mercure/mercure/internal/core/record"
)

// An index maps keys to the sequence numbers of records. It is immutable.
type index struct {
	// The index has every update and hole in the range (from, through], except those in segments
	// that have been retired.
	from, through uint64
	byClass       [record.NumClasses]segmentList
}

// A segmentList holds the segments of one retention class, oldest first. Neighbours of similar size
// are merged, so that there are few to search and each record is copied only a few times.
type segmentList []*segment

// mergeable reports whether two neighbouring segments may be merged. A segment that the store has
// begun to drop is never merged, or it would keep growing and never be retired.
func mergeable(older, newer *segment, droppedThrough uint64, maxKeys int) bool {
	return older.first > droppedThrough && newer.last-older.first <= maxSpan && len(older.keys)+len(newer.keys) <= maxKeys
}

// withNewer returns the list with a segment at its end.
func (list segmentList) withNewer(seg *segment, droppedThrough uint64, maxKeys int) segmentList {
	for len(list) > 0 {
		older := list[len(list)-1]
		if len(older.keys) >= 2*len(seg.keys) || !mergeable(older, seg, droppedThrough, maxKeys) {
			break
		}
		list, seg = list[:len(list)-1], merge(older, seg)
	}
	return slices.Concat(list, segmentList{seg})
}

// withOlder returns the list with a segment at its start.
func (list segmentList) withOlder(seg *segment, droppedThrough uint64, maxKeys int) segmentList {
	for len(list) > 0 {
		newer := list[0]
		if len(newer.keys) >= 2*len(seg.keys) || !mergeable(seg, newer, droppedThrough, maxKeys) {
			break
		}
		list, seg = list[1:], merge(seg, newer)
	}
	return slices.Concat(segmentList{seg}, list)
}

// after returns the segments that have records after seq.
func (list segmentList) after(seq uint64) segmentList {
	return list[sort.Search(len(list), func(i int) bool { return list[i].last > seq }):]
}

// upTo returns the segments that have records up to seq.
func (list segmentList) upTo(seq uint64) segmentList {
	return list[:sort.Search(len(list), func(i int) bool { return list[i].first > seq })]
}

// appendNext appends to found, in no particular order, the sequence numbers of the next records
// after seq that have one of the keys. It stops once it has found about limit of them. No such
// record up to through is left out. through is 0 if none is left out at all.
func (list segmentList) appendNext(found []uint64, keys []searchKey, seq uint64, limit int) (_ []uint64, through uint64) {
	before := len(found)
	for _, seg := range list.after(seq) {
		through = seg.last
		for _, k := range keys {
			if k.since >= seg.last {
				continue
			}
			_, ordinals := seg.split(seg.ordinalsFor(k.key), max(seq, k.since))
			for i, ordinal := range ordinals {
				if seg.seq(ordinal) > through {
					break
				}
				found = append(found, seg.seq(ordinal))
				if i+1 == limit {
					through = seg.seq(ordinal)
				}
			}
			// Without this, many keys would collect the whole segment.
			if added := found[before:]; len(added) >= 2*limit {
				slices.Sort(added)
				added = slices.Compact(added)
				if len(added) >= limit {
					added = added[:limit]
					through = min(through, added[limit-1])
				}
				found = found[:before+len(added)]
			}
		}
		if len(found)-before >= limit {
			return found, through
		}
	}
	return found, 0
}

// newest returns the sequence number of the newest record with the key in the range (after,
// through], or 0 if there is none.
func (list segmentList) newest(k Key, after, through uint64) uint64 {
	for _, seg := range slices.Backward(list.after(after).upTo(through)) {
		if ordinals, _ := seg.split(seg.ordinalsFor(k), through); len(ordinals) > 0 {
			if seq := seg.seq(ordinals[len(ordinals)-1]); seq > after {
				return seq
			}
		}
	}
	return 0
}

// hasBoth reports whether a record in the range (after, through] has both keys.
func (list segmentList) hasBoth(keys [2]Key, after, through uint64) bool {
	for _, seg := range list.after(after).upTo(through) {
		_, ordinals := seg.split(seg.ordinalsFor(keys[0]), after)
		for _, ordinal := range ordinals {
			if seg.seq(ordinal) > through {
				break
			}
			if _, found := slices.BinarySearch(seg.ordinalsFor(keys[1]), ordinal); found {
				return true
			}
		}
	}
	return false
}

// findID returns the sequence number of the oldest record after seq that has the id, or 0. unique
// is true if the hub generated the id.
func (list segmentList) findID(id idHash, seq uint64) (found uint64, unique bool) {
	for _, seg := range list.after(seq) {
		_, ordinals := seg.split(seg.ordinalsFor(id.key()), seq)
		for _, ordinal := range ordinals {
			if seg.ids[ordinal].sameID(id) {
				return seg.seq(ordinal), seg.ids[ordinal]&generatedIDBit != 0
			}
		}
	}
	return 0, false
}
