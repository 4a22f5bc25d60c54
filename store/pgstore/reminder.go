package pgstore

import (
	"sync"
	"time"
)

const firstReminder = 2 * time.Millisecond

// A reminder has the hub look in the outbox soon after a transaction has published, and
// then less and less often, since there is no telling when that will commit. A NOTIFY
// would tell, but makes commits queue for one lock across the whole cluster.
type reminder struct {
	remind func()
	until  time.Duration // the delay at which polling takes over

	mu      sync.Mutex
	timer   *time.Timer   // nil until first needed
	delay   time.Duration // that the timer was last set to, or 0 if it is not running
	stopped bool
}

func (r *reminder) start() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped || r.delay == firstReminder {
		return
	}
	r.delay = firstReminder
	if r.timer == nil {
		r.timer = time.AfterFunc(r.delay, r.fire)
	} else {
		r.timer.Reset(r.delay)
	}
}

func (r *reminder) fire() {
	r.remind()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.delay *= 2
	if r.stopped || r.delay == 0 || r.delay >= r.until {
		r.delay = 0
	} else {
		r.timer.Reset(r.delay)
	}
}

func (r *reminder) stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopped = true
	if r.timer != nil {
		r.timer.Stop()
	}
}
