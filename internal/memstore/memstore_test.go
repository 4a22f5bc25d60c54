package memstore

import (
	"testing"

	"github.com/mercure/mercure/internal/journal"
)

// What it does is tested by package storetest. This is what that cannot see.
func TestNothingIsKeptOfDroppedRecords(t *testing.T) {
	s := New(Retention{Count: 2})
	for _, id := range []string{"a", "a", "", "b", "c", "b"} {
		_, _ = s.Append(t.Context(), []journal.Record{{ID: id, Data: "123"}})
	}
	if len(s.ids.oldest) != 2 || s.ids.oldest["b"] != 6 || len(s.ids.later) != 0 || s.updates.bytes != 6 {
		t.Errorf("it has the ids %v, and counts %d bytes", s.ids, s.updates.bytes)
	}
}
