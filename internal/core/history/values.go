package history

import (
	"slices"

	"github.com/mercure/mercure/internal/core/record"
)

// This file has what the history knows of current values. Package current has the values themselves,
// and files them under the same keys as the index.

// KeysOf returns the keys of an update, without repeats.
func (h *History) KeysOf(e *record.Entry) []Key {
	keys := h.hasher.appendUpdateKeys(nil, e)
	slices.Sort(keys)
	return slices.Compact(keys)
}

// ValueKeys returns keys of which every current value that an interest wants has at least one.
func (h *History) ValueKeys(in *Interest, since Since) []Key {
	found := h.hasher.query(in, since).searchKeys(valueKeyClasses)
	keys := make([]Key, len(found))
	for i, k := range found {
		keys[i] = k.key
	}
	return keys
}

// Replaced reports whether a later retained update, up to a sequence number, has the same Topic as
// an update that a reader has just returned. It does not read the store.
func (h *History) Replaced(e *record.Entry, through uint64) bool {
	s := h.current.Load()
	if s.index.byClass[record.UpdateClass].hasBoth(h.hasher.retainedKeys(e.Topic), e.Seq, through) {
		return true
	}
	return slices.ContainsFunc(s.between(max(e.Seq, s.index.through), through), func(later *record.Entry) bool {
		return later.Retain && later.Topic == e.Topic
	})
}
