package shared

import (
	"context"
	"math"
	"testing"
	"time"

	"github.com/mercure/mercure"
)

func TestWaitReturnsWhenTheHeadMovesOrIsStale(t *testing.T) {
	canceled, cancel := context.WithCancel(t.Context())
	cancel()
	var h Head
	for _, step := range []struct {
		what  string
		do    func()
		wakes bool // whether Wait returns for a caller at position 5 in epoch 1
	}{
		{"the same position", func() { h.Set(1, 5) }, false},
		{"MarkStale", h.MarkStale, true},
		{"ClearStale", h.ClearStale, false},
		{"a later position", func() { h.Set(1, 6) }, true},
		{"an older notification, late", func() { h.Set(1, 4) }, true},
		{"another epoch", func() { h.Set(2, 1) }, true},
	} {
		step.do()
		if wakes := h.Wait(canceled, 1, 5) == nil; wakes != step.wakes {
			t.Errorf("after %s, news is %v", step.what, wakes)
		}
	}
}

func TestCompleteSettingsHaveNoNegativeLimit(t *testing.T) {
	s := Settings{Retention: mercure.Retention{Count: -1, Bytes: -1, Values: -1, ValueBytes: -1, Age: -time.Hour}}
	err := s.Complete()
	if r := s.Retention; err != nil || s.Name != "default" || r.Count < 1e9 || r.Bytes < 1e9 || r.Values < 1e9 || r.ValueBytes < 1e9 || s.MaxAgeMillis() != 0 {
		t.Errorf("got %+v, %v", s, err)
	}
	s.Retention.Age = time.Microsecond
	if s.MaxAgeMillis() != 1 {
		t.Errorf("a short age is %d ms, which would mean none", s.MaxAgeMillis())
	}
	s.Name = "a:b"
	if s.Complete() == nil {
		t.Error("a name may hold the separator of keys")
	}
}

func TestTheAgeIsRoundedUpWithoutOverflow(t *testing.T) {
	for age, want := range map[time.Duration]int64{0: 0, 1: 1, time.Second: 1000, math.MaxInt64: math.MaxInt64/1_000_000 + 1} {
		s := Settings{Retention: mercure.Retention{Age: age}}
		if got := s.MaxAgeMillis(); got != want {
			t.Errorf("%v is %d ms, want %d", age, got, want)
		}
	}
}

// A saved retention that is accepted has positive limits, and reads back the same once it is saved again.
func FuzzSavedRetention(f *testing.F) {
	f.Add("100 2000 0 5 60")
	f.Add("1 1 9223372036854775807 1 1")
	f.Fuzz(func(t *testing.T, saved string) {
		r, err := new(Settings).RetentionInEffect(saved)
		if err != nil || saved == "" {
			return
		}
		again, err := new(Settings).RetentionInEffect((&Settings{Retention: r}).RetentionText())
		if err != nil || again != r || r.Count <= 0 || r.Age < 0 {
			t.Errorf("%q is read as %+v, and then as %+v, %v", saved, r, again, err)
		}
	})
}
