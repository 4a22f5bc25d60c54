package memstore

import "slices"

// An idIndex maps each id to the records that have it. Nearly every id belongs to only one record.
type idIndex struct {
	oldest map[string]uint64   // the sequence number of the oldest record with each id
	later  map[string][]uint64 // those of any other records, oldest first; no slice is empty
}

func newIDIndex() idIndex { return idIndex{oldest: map[string]uint64{}, later: map[string][]uint64{}} }

func (index idIndex) add(id string, seq uint64) {
	if _, repeated := index.oldest[id]; repeated {
		index.later[id] = append(index.later[id], seq)
	} else {
		index.oldest[id] = seq
	}
}

// drop removes a record. It is the oldest with its id, unless the other retention class has an
// older one.
func (index idIndex) drop(id string, seq uint64) {
	later := index.later[id]
	switch {
	case len(later) == 0:
		delete(index.oldest, id)
		return
	case index.oldest[id] == seq:
		index.oldest[id] = later[0]
		later = later[1:]
	default:
		i := slices.Index(later, seq)
		copy(later[1:], later[:i]) // i is small, however long the list is
		later = later[1:]
	}
	if len(later) == 0 {
		delete(index.later, id)
	} else {
		index.later[id] = later
	}
}
