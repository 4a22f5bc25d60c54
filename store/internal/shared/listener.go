package shared

import (
	"context"
	"sync"
	"time"

	"github.com/mercure/mercure/internal/ctxsync"
)

// A Listener keeps one connection to a store's channel open. The zero value is ready to start. A store
// starts it when it is first followed, so a process that only publishes has no such connection.
type Listener struct {
	wg sync.WaitGroup

	mu         sync.Mutex
	stop       context.CancelFunc // nil until Start or Stop is called
	disconnect context.CancelFunc // ends the current connection; nil before the first
}

// Start calls listen repeatedly in the background, until it returns false or Stop is called. listen
// listens on one connection until that fails or its context ends. Start does nothing, and returns false,
// if Start or Stop has been called before.
func (l *Listener) Start(listen func(context.Context) (again bool)) (started bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stop != nil {
		return false
	}
	ctx, stop := context.WithCancel(context.Background())
	l.stop = stop
	l.wg.Go(func() {
		for {
			connCtx, disconnect := context.WithCancel(ctx)
			l.mu.Lock()
			l.disconnect = disconnect
			l.mu.Unlock()
			again := listen(connCtx)
			failed := connCtx.Err() == nil
			disconnect()
			if !again || ctx.Err() != nil || failed && ctxsync.Sleep(ctx, 250*time.Millisecond) != nil {
				return
			}
		}
	})
	return true
}

// Reconnect replaces the connection. A store calls it when the epoch changes, since the connection may be to a
// server that is no longer the primary, and would then stay open and silent.
func (l *Listener) Reconnect() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.disconnect != nil {
		l.disconnect()
	}
}

// Stop ends the listener for good, and waits for it.
func (l *Listener) Stop() {
	l.mu.Lock()
	if l.stop == nil {
		l.stop = func() {}
	}
	l.stop()
	l.mu.Unlock()
	l.wg.Wait()
}
