package endpoint

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

func TestAClientThatWaitsAsToldIsLetIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := NewRateLimiter(10, 3)
		for i, want := range []time.Duration{0, 0, 0, 100 * time.Millisecond, 100 * time.Millisecond} {
			if got := l.Take("ann"); got != want {
				t.Errorf("action %d must wait %v, want %v", i, got, want)
			}
		}
		if l.Take("bob") != 0 {
			t.Error("one client used another's allowance")
		}
		time.Sleep(100 * time.Millisecond)
		if first, second := l.Take("ann"), l.Take("ann"); first != 0 || second == 0 {
			t.Errorf("after the wait, two actions must wait %v and %v", first, second)
		}
	})
}

func TestClientsWhoseAllowanceIsFullAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := NewRateLimiter(10, 1)
		for i := range 1000 {
			l.Take(strconv.Itoa(i))
			time.Sleep(time.Second)
		}
		if len(l.refilledAt) > 100 {
			t.Errorf("it remembers %d clients", len(l.refilledAt))
		}
	})
}
