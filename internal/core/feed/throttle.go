package feed

import (
	"sync/atomic"
	"time"
)

// A throttle keeps the batches of an inbox an interval apart. It closes when an update is delivered,
// and opens an interval later. A pass takes an inbox's marks only while its throttle is open, and
// then delivers all of them. A nil throttle is always open.
type throttle struct {
	interval time.Duration
	open     atomic.Bool
	timer    *time.Timer // opens it
}

// newThrottle returns a throttle that first opens after wait, and calls wake each time that it opens.
func newThrottle(interval, wait time.Duration, wake func()) *throttle {
	t := &throttle{interval: interval}
	t.timer = time.AfterFunc(interval, func() {
		t.open.Store(true)
		wake()
	})
	if wait == 0 {
		t.timer.Stop()
		t.open.Store(true)
	} else if wait < interval {
		t.timer.Reset(wait)
	}
	return t
}

func (t *throttle) isOpen() bool { return t == nil || t.open.Load() }

// delivered starts the next interval, unless one is running.
func (t *throttle) delivered() {
	if t != nil && t.open.Load() {
		t.open.Store(false)
		t.timer.Reset(t.interval)
	}
}

// stop may be called from any goroutine.
func (t *throttle) stop() {
	if t != nil {
		t.timer.Stop()
	}
}
