package history

import (
	"slices"

	"github.com/mercure/mercure/internal/core/record"
)

// losses describes the records of one retention class, after some position, that have left both the
// store and the tail.
type losses struct {
	table    *droppedTable
	segments segmentList // the segments that have not yet been retired into the table
	// Only sequence numbers in the range (after, through] are of interest.
	after, through uint64
}

func (h *History) losses(s *snapshot, class record.RetentionClass, after uint64) losses {
	return losses{&h.dropped[class], s.index.byClass[class], after, s.unavailableThrough(class)}
}

// newest returns the sequence number of the newest lost record under any of the keys. A result that
// is not greater than l.after means that there is none.
func (l losses) newest(keys ...key) (seq uint64) {
	for _, k := range keys {
		seq = max(seq, l.table.get(k).seq, l.segments.newest(k, l.after, l.through))
	}
	return seq
}

// newestLoss returns an upper bound on the sequence numbers of the query's lost records in a
// retention class, up to s.unavailableThrough. If the result is not greater than after, the query
// has lost nothing since after.
func (h *History) newestLoss(s *snapshot, class record.RetentionClass, q *query, after uint64) uint64 {
	l := h.losses(s, class, after)
	neverIndexed := min(l.through, s.index.from) // these records were dropped before they could be indexed
	seq := max(neverIndexed, l.newest(holeKey))
	for _, c := range accessClasses {
		switch {
		case !q.needsGrant(c):
			for _, t := range q.wanted {
				seq = max(seq, l.newest(t.appendKeys(nil, c)...))
			}
		case q.granted != nil:
			seq = max(seq, l.newestGranted(q, c))
		}
	}
	return seq
}

// newestGranted is newest for records that must match both a selector and the grant. Such a record
// can have been lost only if there is a loss under both. If the access class is not aliased, the
// record has a single topic, so the selector and the grant must also overlap.
func (l losses) newestGranted(q *query, c accessClass) (seq uint64) {
	var granted []uint64 // the newest loss per selector of the grant, computed when first needed
	for _, want := range q.wanted {
		wanted := l.newest(want.appendKeys(nil, c)...)
		if wanted <= max(l.after, seq) {
			continue
		}
		for i, grant := range q.granted {
			if i == len(granted) {
				granted = append(granted, l.newest(grant.appendGrantKeys(nil, c)...))
			}
			both := min(wanted, granted[i])
			if both > max(l.after, seq) && (c.aliased || want.selector.MayOverlap(grant.selector)) {
				seq = both
			}
		}
	}
	return seq
}

// findDropped returns the sequence number of a dropped update that has the id, or 0. It looks only
// among the updates that the query could have received, and only at the newest under each key,
// since resuming from an older one is a gap anyway. unambiguous is false if several updates had the
// id.
func (h *History) findDropped(
	s *snapshot, class record.RetentionClass, q *query, id string,
) (seq uint64, unambiguous bool) {
	l := h.losses(s, class, 0)
	hash := h.hasher.id(id)
	for _, k := range q.allKeys() {
		dropped := l.table.get(k)
		for _, seg := range l.segments.upTo(l.through) {
			if ordinals, _ := seg.split(seg.ordinalsFor(k), l.through); len(ordinals) > 0 {
				dropped = dropped.newer(seg.describeNewest(k, ordinals))
			}
		}
		switch {
		case dropped.seq == 0 || !dropped.id.sameID(hash):
		case dropped.idRepeated:
			return dropped.seq, false
		case seq == 0 || dropped.seq < seq:
			seq = dropped.seq
		}
	}
	if seq != 0 {
		return seq, true
	}
	for _, e := range s.between(s.base, s.droppedThrough(class)) {
		if e.Class == class && e.ID == id && q.Concerns(e) {
			return e.Seq, true
		}
	}
	return 0, false
}

// newestHole returns the sequence number of the newest hole of a retention class in the range
// (after, through], as far as is known without reading the store. It returns 0 if there is none.
func (h *History) newestHole(s *snapshot, class record.RetentionClass, after, through uint64) uint64 {
	for _, e := range slices.Backward(s.between(max(after, s.index.through), through)) {
		if e.IsHole() && e.Class == class {
			return e.Seq
		}
	}
	return s.index.byClass[class].newest(holeKey, after, through)
}
