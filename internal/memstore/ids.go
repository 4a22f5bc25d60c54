package memstore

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

func (x ids) dropOldest(id string) {
	later := x.later[id]
	if len(later) == 0 {
		delete(x.oldest, id)
		return
	}
	x.oldest[id] = later[0]
	if len(later) == 1 {
		delete(x.later, id)
	} else {
		x.later[id] = later[1:]
	}
}
