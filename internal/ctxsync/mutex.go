package ctxsync

import "context"

// A Mutex is a lock whose waiters give up when their context ends. Use [NewMutex] to make one.
type Mutex struct {
	held chan struct{} // has a value while the mutex is locked
}

// NewMutex returns an unlocked mutex.
func NewMutex() *Mutex { return &Mutex{held: make(chan struct{}, 1)} }

// Lock locks m, or returns the context's error if the context ends first. If the context has
// already ended and m is unlocked, either may happen.
func (m *Mutex) Lock(ctx context.Context) error {
	if ctx.Err() == nil {
		// A non-blocking send costs much less than the select below.
		select {
		case m.held <- struct{}{}:
			return nil
		default:
		}
	}
	select {
	case m.held <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Unlock unlocks m, which must be locked.
func (m *Mutex) Unlock() { <-m.held }
