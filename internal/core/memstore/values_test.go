package memstore

import (
	"maps"
	"testing"
)

func TestAKeyThatIsSetOftenTakesNoMoreRoom(t *testing.T) {
	var s retainedValues
	s.Set("old", 1, "a")
	s.Set("kept", 2, "b")
	for seq := range uint64(1000) {
		s.Set("busy", 3+seq, "c")
	}
	s.Trim(2, -1)
	got := maps.Collect(s.After(0))
	if !maps.Equal(got, map[uint64]string{2: "b", 1002: "c"}) || s.Evicted != 1 || len(s.order) > 6 {
		t.Errorf("it has %v in %d places, and has evicted %d", got, len(s.order), s.Evicted)
	}
}
