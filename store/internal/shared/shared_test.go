package shared

import (
	"context"
	"testing"
	"time"

	"github.com/mercure/mercure"
)

func TestAWaitEndsOnNewsOrDoubt(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	var h Head
	for _, step := range []struct {
		what string
		do   func()
		news bool // for one who is at 5 in epoch 1
	}{
		{"the same position", func() { h.Set(1, 5) }, false},
		{"a doubt", h.Doubt, true},
		{"the read that settles it", h.Reading, false},
		{"a later position", func() { h.Set(1, 6) }, true},
		{"an older notification, late", func() { h.Set(1, 4) }, true},
		{"another epoch", func() { h.Set(2, 1) }, true},
	} {
		step.do()
		if news := h.Wait(ended, 1, 5) == nil; news != step.news {
			t.Errorf("after %s, news is %v", step.what, news)
		}
	}
}

func TestCompleteSettingsHaveNoNegativeLimit(t *testing.T) {
	s := Settings{Retention: mercure.Retention{Count: -1, Bytes: -1, Values: -1, ValueBytes: -1, Age: -time.Hour}}
	err := s.Complete()
	if r := s.Retention; err != nil || s.Name != "default" || r.Count < 1e9 || r.Bytes < 1e9 || r.Values < 1e9 || r.ValueBytes < 1e9 || s.MaxAge() != 0 {
		t.Errorf("got %+v, %v", s, err)
	}
	if s.Retention.Age = time.Microsecond; s.MaxAge() != 1 {
		t.Errorf("a short age is %d ms, which would mean none", s.MaxAge())
	}
	if s.Name = "a:b"; s.Complete() == nil {
		t.Error("a name may hold the separator of keys")
	}
}
