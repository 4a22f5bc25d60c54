package history

import (
	"slices"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// An idSearch looks for the ids of one subscriber in one snapshot.
//
// Among dropped updates, it looks only at those that the subscriber could have received, and only at
// the newest under each key, since resuming from an older one is a gap anyway.
type idSearch struct {
	history  *History
	snapshot *snapshot
	query    *query
	// underGrant has the newest dropped records under the grant's keys, per retention class. They
	// are the same for all ids.
	underGrant [record.NumClasses][]droppedRecord
}

func newIDSearch(h *History, in *Interest) *idSearch {
	search := &idSearch{history: h, snapshot: h.current.Load(), query: h.hasher.query(in, nil)}
	var keys []Key
	for _, c := range keyClasses {
		if in.needsGrant(c) {
			for _, sel := range search.query.granted {
				keys = sel.appendGrantKeys(keys, c)
			}
		}
	}
	for class := range in.numClasses() {
		search.underGrant[class] = h.losses(search.snapshot, class, 0).appendNewest(nil, keys)
	}
	return search
}

// find returns the position of an id, or the zero Position. If known is true, the store has no
// better answer.
func (search *idSearch) find(cursor Cursor) (p position.Position, known bool) {
	s := search.snapshot
	at := func(seq uint64) position.Position { return position.Position{Epoch: s.log.Epoch, Seq: seq} }
	hash := search.history.hasher.id(cursor.Text)
	for class := range search.query.numClasses() {
		seq, repeated := search.findUnavailable(class, cursor.Selectors, hash)
		if repeated {
			return position.Position{}, true
		}
		if seq == 0 {
			seq = search.findDroppedInTail(class, cursor)
		}
		if seq != 0 {
			return at(seq), true
		}
	}
	complete := s.index.from == 0
	for class := range record.NumClasses {
		if seq, unique := s.index.byClass[class].findID(hash, s.droppedThrough(class)); seq != 0 {
			return at(seq), unique || complete
		}
	}
	for _, e := range s.after(s.index.through) {
		if e.ID == cursor.Text && e.Seq > s.droppedThrough(e.Class) {
			return at(e.Seq), e.GeneratedID || complete
		}
	}
	return position.Position{}, false
}

// findUnavailable returns the sequence number of an update with the id that has left both the store
// and the tail, or 0. repeated is true if several had the id.
func (search *idSearch) findUnavailable(class record.RetentionClass, selectors []int, id idHash) (seq uint64, repeated bool) {
	gone := search.history.losses(search.snapshot, class, 0)
	if gone.through == 0 {
		return 0, false
	}
	own := gone.appendNewest(nil, search.selectorKeys(selectors))
	for _, list := range [][]droppedRecord{own, search.underGrant[class]} {
		for _, dropped := range list {
			switch {
			case !dropped.id.sameID(id):
			case dropped.idRepeated:
				return 0, true
			case seq == 0 || dropped.seq < seq:
				seq = dropped.seq
			}
		}
	}
	return seq, false
}

// selectorKeys returns the keys of some selectors, in each class of which they could read anything.
func (search *idSearch) selectorKeys(selectors []int) (keys []Key) {
	q := search.query
	wanted := q.wanted
	if selectors != nil {
		wanted = nil
		for _, i := range selectors {
			wanted = append(wanted, q.wanted[i])
		}
	}
	for _, c := range keyClasses {
		if q.needsGrant(c) && q.granted == nil {
			continue
		}
		for _, sel := range wanted {
			keys = sel.appendKeys(keys, c)
		}
	}
	return keys
}

// findDroppedInTail returns the sequence number of an update with the id that only the tail has, or 0.
func (search *idSearch) findDroppedInTail(class record.RetentionClass, cursor Cursor) uint64 {
	s, in := search.snapshot, search.query.Interest
	isOwn := func(i int) bool { return cursor.Selectors == nil || slices.Contains(cursor.Selectors, i) }
	for _, e := range s.between(s.base, s.droppedThrough(class)) {
		if e.Class == class && e.ID == cursor.Text && (e.IsHole() || in.matchesAnyOf(e, isOwn) && in.MayRead(e)) {
			return e.Seq
		}
	}
	return 0
}
