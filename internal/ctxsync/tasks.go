package ctxsync

import (
	"context"
	"maps"
	"slices"
	"sync"
)

// Tasks tracks work in progress. Unlike with a sync.WaitGroup, a task may start during a wait, and
// does not prolong it. The zero value is ready to use.
type Tasks struct {
	mu      sync.Mutex
	running map[chan struct{}]struct{} // each channel is closed when its task is done
}

// Start registers a task, and returns a function that marks it as done. That function may be called
// more than once.
func (t *Tasks) Start() (release func()) {
	done := make(chan struct{})
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.running == nil {
		t.running = map[chan struct{}]struct{}{}
	}
	t.running[done] = struct{}{}
	return sync.OnceFunc(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.running, done)
		close(done)
	})
}

// Wait waits for the tasks that are running when it is called, or returns ctx's error.
func (t *Tasks) Wait(ctx context.Context) error {
	t.mu.Lock()
	running := slices.Collect(maps.Keys(t.running))
	t.mu.Unlock()
	for _, done := range running {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
