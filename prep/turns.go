package prep

import (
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
	mu   sync.Mutex
	last map[string]chan struct{}
}

type turn struct {
	of           *turns
	resource     string
	before, over chan struct{}
}

func (t *turns) take(resource string) *turn {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.last == nil {
		t.last = map[string]chan struct{}{}
	}
	mine := &turn{t, resource, t.last[resource], make(chan struct{})}
	t.last[resource] = mine.over
	return mine
}

func (t *turn) wait() {
	if t.before != nil {
		select {
		case <-t.before:
		case <-time.After(maxTurnWait):
		}
	}
}

func (t *turn) end() {
	t.of.mu.Lock()
	defer t.of.mu.Unlock()
	if close(t.over); t.of.last[t.resource] == t.over {
		delete(t.of.last, t.resource)
	}
}
