package ctxsync

import (
	"context"
	"maps"
	"slices"
	"sync"
)

// Tasks are pieces of work under way. Unlike with a WaitGroup, work may start during a
// wait, and does not prolong it. The zero value is ready.
type Tasks struct {
	mu   sync.Mutex
	open map[chan struct{}]struct{} // each is closed when its work is done
}

// Start returns the function that says that the work is done. It may be called again.
func (h *Tasks) Start() (release func()) {
	done := make(chan struct{})
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = map[chan struct{}]struct{}{}
	}
	h.open[done] = struct{}{}
	return sync.OnceFunc(func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.open, done)
		close(done)
	})
}

// Wait waits for the work that is under way now, or returns ctx's error.
func (h *Tasks) Wait(ctx context.Context) error {
	h.mu.Lock()
	open := slices.Collect(maps.Keys(h.open))
	h.mu.Unlock()
	for _, done := range open {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
