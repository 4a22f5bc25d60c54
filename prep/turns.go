package prep

import (
	"slices"
	"sync"
	"time"
)

// maxTurnWait bounds how long a writer that is slow to take its reply can hold
// back the notifications of those after it.
const maxTurnWait = 5 * time.Second

// turns keeps each resource's notifications in the order of the replies to its
// writes. A notification may only follow its reply, so without this a client's
// next write could be notified first.
type turns struct {
	mu     sync.Mutex
	queues map[string][]*turn // by resource, oldest first; none is empty
}

type turn struct {
	resource string
	first    chan struct{} // closed when the turn gets to the front of its queue
}

func (t *turns) take(resource string) *turn {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queues == nil {
		t.queues = map[string][]*turn{}
	}
	mine := &turn{resource, make(chan struct{})}
	if len(t.queues[resource]) == 0 {
		close(mine.first)
	}
	t.queues[resource] = append(t.queues[resource], mine)
	return mine
}

// leave ends a turn, whether or not it has come. It does nothing for nil.
func (t *turns) leave(mine *turn) {
	if mine == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	place := slices.Index(t.queues[mine.resource], mine)
	rest := slices.Delete(t.queues[mine.resource], place, place+1)
	if len(rest) == 0 {
		delete(t.queues, mine.resource)
		return
	}
	t.queues[mine.resource] = rest
	if place == 0 {
		close(rest[0].first)
	}
}

func (t *turn) wait() {
	select {
	case <-t.first:
	case <-time.After(maxTurnWait):
	}
}
