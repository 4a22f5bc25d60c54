package prep

import (
	"slices"
	"sync"
	"time"
)

// maxTurn bounds how long a write that is slow to finish its reply can hold back the
// notifications of those after it.
const maxTurn = 5 * time.Second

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
	lapse    *time.Timer   // takes it out of the queue, unless keep comes first
}

func (t *turns) take(resource string) *turn {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queues == nil {
		t.queues = map[string][]*turn{}
	}
	mine := &turn{resource: resource, first: make(chan struct{})}
	mine.lapse = time.AfterFunc(maxTurn, func() { t.leave(mine) })
	if len(t.queues[resource]) == 0 {
		close(mine.first)
	}
	t.queues[resource] = append(t.queues[resource], mine)
	return mine
}

// keep is for a write that has finished. It returns a turn that lasts until it is left,
// which is a new one if the write's own has lapsed.
func (t *turns) keep(mine *turn) *turn {
	for !mine.lapse.Stop() {
		mine = t.take(mine.resource)
	}
	return mine
}

// leave ends a turn, whether or not it has come. It does nothing for nil, or a second time.
func (t *turns) leave(mine *turn) {
	if mine == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	mine.lapse.Stop()
	place := slices.Index(t.queues[mine.resource], mine)
	if place < 0 {
		return
	}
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
