package shared

import (
	"context"
	"sync"
)

// Head is the newest position that a store knows of. It implements
// Store.Wait. The zero value is ready to use.
type Head struct {
	mu         sync.Mutex
	epoch, seq uint64
	stale      bool          // the log may have changed since the last read began
	changed    chan struct{} // closed at the next update; nil until Wait needs it
}

func (h *Head) update(apply func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	apply()
	if h.changed != nil {
		close(h.changed)
		h.changed = nil
	}
}

// Set records a position, from a reply or a notification.
func (h *Head) Set(epoch, seq uint64) {
	h.update(func() {
		if epoch != h.epoch || seq > h.seq {
			h.epoch, h.seq = epoch, seq
		}
	})
}

// Get returns the position.
func (h *Head) Get() (epoch, seq uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.epoch, h.seq
}

// MarkStale records that the log may have changed. Wait then returns at once, until ClearStale is called.
func (h *Head) MarkStale() { h.update(func() { h.stale = true }) }

// ClearStale undoes MarkStale. A store calls it just before a read, which will see any change.
func (h *Head) ClearStale() { h.update(func() { h.stale = false }) }

// Wait implements mercure.Store.
func (h *Head) Wait(ctx context.Context, epoch, seq uint64) error {
	for {
		h.mu.Lock()
		if h.changed == nil {
			h.changed = make(chan struct{})
		}
		changed, moved := h.changed, h.stale || h.epoch != epoch || h.seq > seq
		h.mu.Unlock()
		if moved {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
