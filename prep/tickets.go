package prep

import (
	"slices"
	"sync"
	"time"
)

// ticketTimeout limits how long a write that is slow to finish its reply can delay the notifications
// of later writes.
const ticketTimeout = 5 * time.Second

// ticketQueues keeps each resource's notifications in the order of the replies to its writes. A
// notification is published only after its reply, so without the queues a client's next write could be
// notified first.
type ticketQueues struct {
	mu     sync.Mutex
	queues map[string][]*ticket // by resource, oldest first; none is empty
}

// A ticket is one write's place in its resource's queue.
type ticket struct {
	resource string
	atFront  chan struct{} // closed when the ticket reaches the front of its queue
	expiry   *time.Timer   // releases the ticket after ticketTimeout, unless stopExpiry is called first
}

func (t *ticketQueues) take(resource string) *ticket {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queues == nil {
		t.queues = map[string][]*ticket{}
	}
	tk := &ticket{resource: resource, atFront: make(chan struct{})}
	tk.expiry = time.AfterFunc(ticketTimeout, func() { t.release(tk) })
	if len(t.queues[resource]) == 0 {
		close(tk.atFront)
	}
	t.queues[resource] = append(t.queues[resource], tk)
	return tk
}

// stopExpiry is called when a write has finished. It returns a ticket that stays in the queue until it
// is released. That is a new ticket if tk has already expired.
func (t *ticketQueues) stopExpiry(tk *ticket) *ticket {
	for !tk.expiry.Stop() {
		tk = t.take(tk.resource)
	}
	return tk
}

// release removes a ticket from its queue, wherever it is. It does nothing if the ticket is nil or
// already released.
func (t *ticketQueues) release(tk *ticket) {
	if tk == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	tk.expiry.Stop()
	i := slices.Index(t.queues[tk.resource], tk)
	if i < 0 {
		return
	}
	rest := slices.Delete(t.queues[tk.resource], i, i+1)
	if len(rest) == 0 {
		delete(t.queues, tk.resource)
		return
	}
	t.queues[tk.resource] = rest
	if i == 0 {
		close(rest[0].atFront)
	}
}
