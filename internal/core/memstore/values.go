package memstore

import (
	"iter"
	"slices"
	"sort"
)

// The default limits on current values, for every store.
const (
	DefaultValues     = 100_000
	DefaultValueBytes = 64 << 20
)

// retainedValues holds the current value of each key. It is not safe for concurrent use. The zero
// value is empty.
type retainedValues struct {
	// Evicted is the sequence number of the newest value that Trim has dropped.
	Evicted uint64

	byKey map[string]*retainedValue
	order []*retainedValue // oldest first; may include values that have been removed
	bytes int64
}

type retainedValue struct {
	key  string
	seq  uint64
	data string // empty once the value has been removed
}

// Set sets a key's value. seq must be higher than any before it.
func (s *retainedValues) Set(key string, seq uint64, data string) {
	s.Remove(key)
	if s.byKey == nil {
		s.byKey = map[string]*retainedValue{}
	}
	v := &retainedValue{key, seq, data}
	s.byKey[key] = v
	s.order = append(s.order, v)
	s.bytes += int64(len(data))
}

// Remove removes a key's value, if it has one.
func (s *retainedValues) Remove(key string) {
	v := s.byKey[key]
	if v == nil {
		return
	}
	delete(s.byKey, key)
	s.bytes -= int64(len(v.data))
	v.data = ""
	if len(s.order) > 2*len(s.byKey) {
		s.order = slices.DeleteFunc(s.order, func(v *retainedValue) bool { return v.data == "" })
	}
}

// Trim drops the oldest values while either limit is exceeded, but always keeps the newest. A
// negative limit means no limit.
func (s *retainedValues) Trim(count int, bytes int64) {
	for len(s.byKey) > 1 && (count >= 0 && len(s.byKey) > count || bytes >= 0 && s.bytes > bytes) {
		oldest := s.order[0]
		s.order[0], s.order = nil, s.order[1:]
		if oldest.data != "" {
			s.Evicted = oldest.seq
			s.Remove(oldest.key)
		}
	}
}

// After yields the sequence number and data of each value after seq, oldest first.
func (s *retainedValues) After(seq uint64) iter.Seq2[uint64, string] {
	return func(yield func(uint64, string) bool) {
		start := sort.Search(len(s.order), func(i int) bool { return s.order[i].seq > seq })
		for _, v := range s.order[start:] {
			if v.data != "" && !yield(v.seq, v.data) {
				return
			}
		}
	}
}
