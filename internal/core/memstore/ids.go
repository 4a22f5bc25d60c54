package memstore

import "slices"

// ids says which records have each id. Nearly every id is on one record only.
type ids struct {
	oldest map[string]uint64
	later  map[string][]uint64 // the others, oldest first; never empty
}

func newIDs() ids { return ids{oldest: map[string]uint64{}, later: map[string][]uint64{}} }

func (x ids) add(id string, seq uint64) {
	if _, repeated := x.oldest[id]; repeated {
		x.later[id] = append(x.later[id], seq)
	} else {
		x.oldest[id] = seq
	}
}

// drop forgets a record. That is its id's oldest, unless the other lane has an older one.
func (x ids) drop(id string, seq uint64) {
	later := x.later[id]
	switch {
	case len(later) == 0:
		delete(x.oldest, id)
		return
	case x.oldest[id] == seq:
		x.oldest[id], later = later[0], later[1:]
	default:
		i := slices.Index(later, seq)
		copy(later[1:], later[:i]) // it is near the front, however long the list
		later = later[1:]
	}
	if len(later) == 0 {
		delete(x.later, id)
	} else {
		x.later[id] = later
	}
}
