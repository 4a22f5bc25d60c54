package memstore

import (
	"testing"

	"github.com/mercure/mercure/internal/core/journal"
)

// Package storetest tests the store's behaviour. This test checks internal state, which storetest
// cannot see.
func TestNothingIsKeptOfDroppedRecords(t *testing.T) {
	s := New(Retention{Count: 2})
	for _, id := range []string{"a", "a", "", "b", "c", "b"} {
		_, _ = s.Append(t.Context(), []journal.Record{{ID: id, Data: "123"}})
	}
	if len(s.ids.oldest) != 2 || s.ids.oldest["b"] != 6 || len(s.ids.later) != 0 || s.updates.bytes != 6 {
		t.Errorf("it has the ids %v, and counts %d bytes", s.ids, s.updates.bytes)
	}
}

func TestIDUsedInBothClassesIsFoundInTheOneThatKeepsIt(t *testing.T) {
	s := New(Retention{Count: 1})
	for _, r := range []journal.Record{{ID: "x", Presence: true}, {ID: "x"}, {ID: "x"}, {ID: "y"}} {
		_, _ = s.Append(t.Context(), []journal.Record{r})
	}
	if seq, _, _ := s.Find(t.Context(), "x"); seq != 1 || len(s.ids.later) != 0 {
		t.Errorf("it finds %d, and has the ids %v", seq, s.ids)
	}
}
