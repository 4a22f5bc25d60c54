package inspect

import (
	"sync"
	"time"

	"github.com/mercure/mercure"
)

const (
	idleAfter = 30 * time.Second       // with no request, the node lets go of everything
	lookEvery = 500 * time.Millisecond // at most, however many pages are open
)

// A node is the hub as the open pages see it.
type node struct {
	hub *mercure.Hub
	id  string // the numbers of updates and streams mean nothing on a node with another
	log updateLog

	mu     sync.Mutex
	idle   *time.Timer // nil while nobody looks
	asked  time.Time   // when a page last did
	look   mercure.Inspection
	looked time.Time

	// checking is held while the store is asked, and guards the last answer.
	checking sync.Mutex
	checked  time.Time
	health   storeHealth
}

// watch has the hub traced, until the pages stop asking.
func (n *node) watch() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.asked = time.Now()
	if n.idle != nil {
		return
	}
	stop := n.hub.Trace(n.log.add)
	n.idle = time.AfterFunc(idleAfter, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if left := idleAfter - time.Since(n.asked); left > 0 {
			n.idle.Reset(left)
			return
		}
		stop()
		n.idle, n.look = nil, mercure.Inspection{}
		n.log.clear()
	})
}

// inspection returns a recent one, which is shared and must not be changed.
func (n *node) inspection() mercure.Inspection {
	n.mu.Lock()
	defer n.mu.Unlock()
	if time.Since(n.looked) >= lookEvery {
		n.look, n.looked = n.hub.Inspect(), time.Now()
	}
	return n.look
}
