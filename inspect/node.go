package inspect

import (
	"sync"
	"time"

	"github.com/mercure/mercure"
)

const (
	idleTimeout     = 30 * time.Second       // after this long with no request, the node stops tracing and frees its data
	inspectInterval = 500 * time.Millisecond // the minimum time between calls of Hub.Inspect, for all pages together
)

// A node is the hub as the open pages see it.
type node struct {
	hub *mercure.Hub
	id  string // random; the numbers of updates and streams are valid only on the node with this id
	log updateLog

	mu             sync.Mutex
	idleTimer      *time.Timer // nil while the hub is not being traced
	lastRequestAt  time.Time   // when a page last requested a view
	lastInspection mercure.Inspection
	inspectedAt    time.Time

	// healthMu is held during a health check of the store, and guards the last result.
	healthMu        sync.Mutex
	healthCheckedAt time.Time
	health          storeHealth
}

// keepTracing starts tracing the hub if necessary. Tracing stops after idleTimeout with no further call.
func (n *node) keepTracing() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lastRequestAt = time.Now()
	if n.idleTimer != nil {
		return
	}
	stop := n.hub.Trace(n.log.add)
	n.idleTimer = time.AfterFunc(idleTimeout, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if left := idleTimeout - time.Since(n.lastRequestAt); left > 0 {
			n.idleTimer.Reset(left)
			return
		}
		stop()
		n.idleTimer, n.lastInspection = nil, mercure.Inspection{}
		n.log.clear()
	})
}

// inspection returns a recent result of Hub.Inspect, which is shared and must not be changed.
func (n *node) inspection() mercure.Inspection {
	n.mu.Lock()
	defer n.mu.Unlock()
	if time.Since(n.inspectedAt) >= inspectInterval {
		n.lastInspection, n.inspectedAt = n.hub.Inspect(), time.Now()
	}
	return n.lastInspection
}
