package history

import (
	"slices"

	"github.com/mercure/mercure/internal/core/record"
)

// losses is what one lane has lost after some position, from both the store and
// the tail.
type losses struct {
	table    *table
	segments segments // those that are not yet retired
	// after and through bound the sequence numbers in question.
	after, through uint64
}

func (h *History) losses(s *snapshot, lane record.RetentionClass, after uint64) losses {
	return losses{&h.dropped[lane], s.index.lanes[lane], after, s.gone(lane)}
}

// newest returns the newest loss under any of the keys. Anything up to l.after
// means that there is none.
func (l losses) newest(keys ...key) (seq uint64) {
	for _, k := range keys {
		seq = max(seq, l.table.get(k).seq, l.segments.newest(k, l.after, l.through))
	}
	return seq
}

// newestLoss returns a sequence number beyond which the query has lost nothing in
// a lane, up to s.gone. If that is not beyond after, it has lost nothing since then.
func (h *History) newestLoss(s *snapshot, lane record.RetentionClass, q *query, after uint64) uint64 {
	l := h.losses(s, lane, after)
	unseen := min(l.through, s.index.from) // dropped before the index got there
	seq := max(unseen, l.newest(holeKey))
	for _, c := range classes {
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

// newestGranted is for records that take a selector and the grant. Both must have
// lost something, and for a record with one name, it must be one that they share.
func (l losses) newestGranted(q *query, c class) (seq uint64) {
	var granted []uint64 // by term, once needed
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

// findDropped returns the sequence number of an update that the store has dropped,
// or 0. It looks only among those that the query could have had, and there only at
// the newest under each key, since to resume from any other is a gap anyway. sure is
// false if several had the id.
func (h *History) findDropped(s *snapshot, lane record.RetentionClass, q *query, id string) (seq uint64, sure bool) {
	l, hash := h.losses(s, lane, 0), h.hasher.id(id)
	for _, k := range q.allKeys() {
		m := l.table.get(k)
		for _, seg := range l.segments.upTo(l.through) {
			if ordinals, _ := seg.split(seg.under(k), l.through); len(ordinals) > 0 {
				m = m.with(seg.mark(k, ordinals))
			}
		}
		switch {
		case m.seq == 0 || !m.id.is(hash):
		case m.repeated:
			return m.seq, false
		case seq == 0 || m.seq < seq:
			seq = m.seq
		}
	}
	if seq != 0 {
		return seq, true
	}
	for _, e := range s.between(s.base, s.floor(lane)) {
		if e.Class == lane && e.ID == id && q.Concerns(e) {
			return e.Seq, true
		}
	}
	return 0, false
}

// newestHole returns the newest hole of a lane that is after one sequence number, up
// to and with another, as far as is known without reading. It returns 0 for none.
func (h *History) newestHole(s *snapshot, lane record.RetentionClass, after, through uint64) uint64 {
	for _, e := range slices.Backward(s.between(max(after, s.index.through), through)) {
		if e.IsHole() && e.Class == lane {
			return e.Seq
		}
	}
	return s.index.lanes[lane].newest(holeKey, after, through)
}
