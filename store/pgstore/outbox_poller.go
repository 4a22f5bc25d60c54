package pgstore

import (
	"sync"
	"time"
)

const firstPollDelay = 2 * time.Millisecond

// An outboxPoller makes the hub check the outbox soon after a transaction has published, and then
// with exponential backoff, since the store cannot know when the transaction will commit. A NOTIFY
// would signal the commit, but it makes commits queue for one lock across the whole cluster.
type outboxPoller struct {
	wake     func()        // makes the hub read the store
	maxDelay time.Duration // the delay at which the store's regular polling takes over

	mu      sync.Mutex
	timer   *time.Timer   // nil until first needed
	delay   time.Duration // the timer's latest delay, or 0 if it is not running
	stopped bool
}

func (p *outboxPoller) start() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopped || p.delay == firstPollDelay {
		return
	}
	p.delay = firstPollDelay
	if p.timer == nil {
		p.timer = time.AfterFunc(p.delay, p.fire)
	} else {
		p.timer.Reset(p.delay)
	}
}

func (p *outboxPoller) fire() {
	p.wake()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.delay *= 2
	if p.stopped || p.delay == 0 || p.delay >= p.maxDelay {
		p.delay = 0
	} else {
		p.timer.Reset(p.delay)
	}
}

func (p *outboxPoller) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stopped = true
	if p.timer != nil {
		p.timer.Stop()
	}
}
