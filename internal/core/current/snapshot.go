package current

import (
	"sort"

	"github.com/mercure/mercure/internal/core/record"
)

// A Snapshot yields, in the log's order, the values that have some keys, as they were at
// one moment. It is for one goroutine at a time.
type Snapshot struct {
	// Newest is the sequence number of the newest value that has or had one of the keys, or 0.
	Newest uint64
	// Evicted is the sequence number of the newest value, under any key, that had been evicted.
	Evicted uint64
	// Weight is at least the weight of the values that holding the snapshot keeps in memory.
	Weight int

	version uint64 // of the set
	lists   listHeap
}

// valuesAfter returns the values that follow a sequence number.
func valuesAfter(values []*value, seq uint64) []*value {
	return values[sort.Search(len(values), func(i int) bool { return values[i].Seq > seq }):]
}

// Next returns the next value, or nil at the end.
func (s *Snapshot) Next() *record.Entry {
	for len(s.lists) > 0 {
		v := s.lists[0][0]
		for len(s.lists) > 0 && s.lists[0][0] == v { // it may be in several lists
			s.lists = s.lists.withoutOldest()
		}
		if removedIn := v.removedIn.Load(); removedIn == 0 || removedIn > s.version {
			return v.Entry
		}
	}
	return nil
}

// A listHeap is a min-heap of lists, none of them empty, ordered by their first values.
type listHeap [][]*value

func (h listHeap) init() {
	for i := len(h)/2 - 1; i >= 0; i-- {
		h.siftDown(i)
	}
}

// withoutOldest returns the heap once its oldest value is taken.
func (h listHeap) withoutOldest() listHeap {
	h[0] = h[0][1:]
	if len(h[0]) == 0 {
		h[0] = h[len(h)-1]
		h = h[:len(h)-1]
	}
	h.siftDown(0)
	return h
}

func (h listHeap) siftDown(i int) {
	for {
		least := i
		for child := 2*i + 1; child <= 2*i+2 && child < len(h); child++ {
			if h[child][0].Seq < h[least][0].Seq {
				least = child
			}
		}
		if least == i {
			return
		}
		h[i], h[least] = h[least], h[i]
		i = least
	}
}
