package presence

import (
	"container/list"
	"context"
	"sync"
)

// maxBacklog is the length at which a backlog starts to drop subscriptions whose join and leave would both
// be in the queue. Beyond that length, it grows only with subscriptions that are open.
const maxBacklog = 10_000

// A change is a join, a leave, or a marker that a call of flush is waiting for.
type change struct {
	sub     *Subscription
	active  bool          // true for a join
	flushed chan struct{} // set only in a marker; the consumer closes it when it gets there
}

// A backlog is a queue of changes that never blocks its writer.
type backlog struct {
	ready chan struct{} // wakes the consumer

	mu    sync.Mutex
	queue list.List
	joins map[*Subscription]*list.Element // the joins that are still in the queue
}

func newBacklog() *backlog {
	return &backlog{ready: make(chan struct{}, 1), joins: map[*Subscription]*list.Element{}}
}

func (b *backlog) signal() {
	select {
	case b.ready <- struct{}{}:
	default:
	}
}

func (b *backlog) push(c change) *list.Element {
	b.mu.Lock()
	defer b.mu.Unlock()
	if join := b.joins[c.sub]; join != nil && !c.active && b.queue.Len() >= maxBacklog {
		b.queue.Remove(join)
		delete(b.joins, c.sub)
		return nil
	}
	e := b.queue.PushBack(c)
	if c.active {
		b.joins[c.sub] = e
	}
	b.signal()
	return e
}

func (b *backlog) pop() (change, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.queue.Len() == 0 {
		return change{}, false
	}
	c, _ := b.queue.Remove(b.queue.Front()).(change)
	if c.active {
		delete(b.joins, c.sub)
	}
	return c, true
}

// flush waits until the consumer has handled every change that was pushed before the call.
func (b *backlog) flush(ctx context.Context) error {
	flushed := make(chan struct{})
	marker := b.push(change{flushed: flushed})
	select {
	case <-flushed:
		return nil
	case <-ctx.Done():
		b.mu.Lock()
		defer b.mu.Unlock()
		b.queue.Remove(marker)
		return ctx.Err()
	}
}
