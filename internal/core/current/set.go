package current

import (
	"slices"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/record"
)

// A value is an update that is or was its topic's current one.
type value struct {
	*record.Entry
	// removedIn is the version of the set in which it was replaced, removed or evicted, or 0.
	removedIn atomic.Uint64
}

// Weight is roughly the memory, in bytes, that holding a value takes.
func Weight(e *record.Entry) int { return len(e.Raw) + 256 }

// A list is the values of one key, oldest first. Its array is shared with snapshots, so
// no element of it is ever overwritten.
type list struct {
	values []*value
	// live is the weight of the values that are current, and dead that of the others. dead <= live.
	live, dead int
}

// A listKey names a list. It is a history.Key, a result of sharedList, or allValues. Keys that collide
// name one list, which costs only time.
type listKey uint64

const (
	allValues listKey = 1 << 33

	// maxOwnLists is the most keys that a value can have, and be in the list of each. A list takes far
	// more memory than a place in one, so a value with more keys goes into shared lists.
	maxOwnLists = 24
)

// sharedList returns one of 65,536 lists, each of which stands for many keys. It mixes all the key's bits,
// since the public and the private key of one topic differ only in the lowest.
func sharedList(k history.Key) listKey { return 1<<32 | listKey(k*0x9e3779b1>>16) }

// A KeysFunc is [history.History.KeysOf].
type KeysFunc func(*record.Entry) []history.Key

// A set is the values at one position in the log.
type set struct {
	keysOf  KeysFunc
	version uint64 // rises each time that a value is removed
	byTopic map[string]*value
	byID    map[string]*value
	lists   map[listKey]*list
}

func newSet(keysOf KeysFunc) *set {
	return &set{keysOf: keysOf, byTopic: map[string]*value{}, byID: map[string]*value{}, lists: map[listKey]*list{}}
}

// listKeys returns the lists that an update is in.
func (s *set) listKeys(e *record.Entry) []listKey {
	keys := s.keysOf(e)
	lists := append(make([]listKey, 0, 1+len(keys)), allValues)
	for _, k := range keys {
		if len(keys) <= maxOwnLists {
			lists = append(lists, listKey(k))
		} else {
			lists = append(lists, sharedList(k))
		}
	}
	slices.Sort(lists)
	return slices.Compact(lists)
}

// apply takes a retained update that is newer than all so far. It returns the value that the
// topic had, or nil.
func (s *set) apply(e *record.Entry) (replaced *record.Entry) {
	if old := s.byTopic[e.Topic]; old != nil {
		s.remove(old)
		replaced = old.Entry
	}
	if e.SetsValue() {
		s.add(&value{Entry: e})
	}
	return replaced
}

func (s *set) add(v *value) {
	s.byTopic[v.Topic] = v
	s.byID[v.ID] = v
	for _, key := range s.listKeys(v.Entry) {
		l := s.lists[key]
		if l == nil {
			l = new(list)
			s.lists[key] = l
		}
		l.values = append(l.values, v)
		l.live += Weight(v.Entry)
	}
}

func (s *set) remove(v *value) {
	s.version++
	v.removedIn.Store(s.version)
	delete(s.byTopic, v.Topic)
	if s.byID[v.ID] == v {
		delete(s.byID, v.ID)
	}
	for _, key := range s.listKeys(v.Entry) {
		l := s.lists[key]
		l.live -= Weight(v.Entry)
		l.dead += Weight(v.Entry)
		switch {
		case l.live == 0:
			delete(s.lists, key)
		case l.dead > l.live:
			l.values = slices.DeleteFunc(slices.Clone(l.values), func(v *value) bool { return v.removedIn.Load() != 0 })
			l.dead = 0
		}
	}
}

// evict removes the values in the range (after, through], and returns how many there were.
func (s *set) evict(after, through uint64) (n int) {
	all := s.lists[allValues]
	if all == nil {
		return 0
	}
	for _, v := range valuesAfter(all.values, after) {
		if v.Seq > through {
			break
		}
		if v.removedIn.Load() == 0 {
			s.remove(v)
			n++
		}
	}
	return n
}
