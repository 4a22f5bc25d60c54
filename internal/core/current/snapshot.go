package current

import (
	"sort"

	"github.com/mercure/mercure/internal/core/record"
)

// A Snapshot yields, in the log's order, the values that some selectors may match, as
// they were at one moment. It is for one goroutine at a time.
type Snapshot struct {
	// Head is the last record that had been applied.
	Head uint64

	version uint64 // of the set
	rest    merge
}

// from returns the values from a sequence number on.
func from(values []*value, seq uint64) []*value {
	return values[sort.Search(len(values), func(i int) bool { return values[i].Seq >= seq }):]
}

// Next returns the next value, or nil at the end.
func (s *Snapshot) Next() *record.Entry {
	for len(s.rest) > 0 {
		v := s.rest[0][0]
		for len(s.rest) > 0 && s.rest[0][0] == v { // it may be in several lists
			s.rest = s.rest.withoutFirst()
		}
		if ended := v.ended.Load(); ended == 0 || ended > s.version {
			return v.Entry
		}
	}
	return nil
}

// A merge is a heap of lists, none empty, by their first values.
type merge [][]*value

// withoutFirst returns the heap once its oldest value is taken.
func (m merge) withoutFirst() merge {
	m[0] = m[0][1:]
	if len(m[0]) == 0 {
		m[0] = m[len(m)-1]
		m = m[:len(m)-1]
	}
	m.sink(0)
	return m
}

func (m merge) order() {
	for i := len(m)/2 - 1; i >= 0; i-- {
		m.sink(i)
	}
}

// sink moves a list down to its place.
func (m merge) sink(i int) {
	for {
		least := i
		for child := 2*i + 1; child <= 2*i+2 && child < len(m); child++ {
			if m[child][0].Seq < m[least][0].Seq {
				least = child
			}
		}
		if least == i {
			return
		}
		m[i], m[least] = m[least], m[i]
		i = least
	}
}
