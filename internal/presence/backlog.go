package presence

import (
	"container/list"
	"context"
	"sync"
)

// maxBacklog is where a backlog starts to leave out subscriptions that began
// and ended while they waited. Past it, it grows only with those that are open.
const maxBacklog = 10_000

// A change is a join or a leave, or a mark that someone waits at.
type change struct {
	sub     *Subscription
	active  bool
	reached chan struct{}
}

// A backlog is a queue of changes that never blocks its writer.
type backlog struct {
	ready chan struct{}

	mu    sync.Mutex
	queue list.List
	joins map[*Subscription]*list.Element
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

// flush waits until all that was pushed before has been dealt with.
func (b *backlog) flush(ctx context.Context) error {
	reached := make(chan struct{})
	mark := b.push(change{reached: reached})
	select {
	case <-reached:
		return nil
	case <-ctx.Done():
		b.mu.Lock()
		defer b.mu.Unlock()
		b.queue.Remove(mark)
		return ctx.Err()
	}
}
