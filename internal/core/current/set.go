package current

import (
	"hash/maphash"
	"slices"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// A value is an update that is or was its topic's current one.
type value struct {
	*record.Entry
	// ended is the version of the set in which it ceased to be, or 0.
	ended atomic.Uint64
}

// weight is roughly the memory that a value holds.
func (v *value) weight() int { return len(v.Raw) + 256 }

// A list is the values of one key, oldest first. Its array is shared with snapshots, so
// no element of it is ever overwritten.
type list struct {
	values     []*value
	live, dead int // weights; dead <= live
}

// A listKey is the hash of a match.Key. Lists that collide are one, which costs only time.
type listKey uint64

// maxKeys is how many lists a value may be in.
const maxKeys = 24

// wide lists the values that would be in more, and is part of every snapshot.
const wide listKey = 0

// A set is the values at one place in the log.
type set struct {
	base    *match.Base
	seed    maphash.Seed
	version uint64 // rises each time that a value ends
	byTopic map[string]*value
	byID    map[string]*value
	lists   map[listKey]*list
}

func newSet(base *match.Base, seed maphash.Seed) *set {
	return &set{base: base, seed: seed, byTopic: map[string]*value{}, byID: map[string]*value{}, lists: map[listKey]*list{}}
}

func hash(seed maphash.Seed, k match.Key) listKey { return listKey(maphash.Comparable(seed, k) | 1) }

// keys returns the lists that an update is in.
func (s *set) keys(e *record.Entry) []listKey {
	var buffer [maxKeys]match.Key
	keys := append(make([]listKey, 0, maxKeys), hash(s.seed, match.Key{}))
	for i := range e.Topics {
		for _, k := range s.base.AppendKeys(buffer[:0], &e.Topics[i]) {
			if key := hash(s.seed, k); !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
		if len(keys) > maxKeys {
			return append(keys[:1], wide)
		}
	}
	return keys
}

// apply takes a retained update that is newer than all so far.
func (s *set) apply(e *record.Entry) {
	if old := s.byTopic[e.Topic]; old != nil {
		s.end(old)
	}
	if !e.SetsValue() {
		return
	}
	v := &value{Entry: e}
	s.byTopic[e.Topic], s.byID[e.ID] = v, v
	for _, key := range s.keys(e) {
		l := s.lists[key]
		if l == nil {
			l = new(list)
			s.lists[key] = l
		}
		l.values = append(l.values, v)
		l.live += v.weight()
	}
}

func (s *set) end(v *value) {
	s.version++
	v.ended.Store(s.version)
	delete(s.byTopic, v.Topic)
	if s.byID[v.ID] == v {
		delete(s.byID, v.ID)
	}
	for _, key := range s.keys(v.Entry) {
		l := s.lists[key]
		l.live -= v.weight()
		l.dead += v.weight()
		switch {
		case l.live == 0:
			delete(s.lists, key)
		case l.dead > l.live:
			l.values = slices.DeleteFunc(slices.Clone(l.values), func(v *value) bool { return v.ended.Load() != 0 })
			l.dead = 0
		}
	}
}

// evict ends the values up to a sequence number, and returns how many there were.
func (s *set) evict(after, through uint64) (n int) {
	all := s.lists[hash(s.seed, match.Key{})]
	if all == nil {
		return 0
	}
	for _, v := range from(all.values, after+1) {
		if v.Seq > through {
			break
		}
		if v.ended.Load() == 0 {
			s.end(v)
			n++
		}
	}
	return n
}
