package shared

import (
	"context"
	"sync"
)

// Head is the newest position that a store has heard of. It implements
// Store.Wait. The zero value is ready.
type Head struct {
	mu         sync.Mutex
	epoch, seq uint64
	doubt      bool
	changed    chan struct{}
}

func (h *Head) change(apply func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	apply()
	if h.changed != nil {
		close(h.changed)
		h.changed = nil
	}
}

// Set notes a position, from a reply or a notification.
func (h *Head) Set(epoch, seq uint64) {
	h.change(func() {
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

// Doubt says that something may have happened. Wait returns until Reading.
func (h *Head) Doubt() { h.change(func() { h.doubt = true }) }

// Reading says that a read is about to settle any doubt.
func (h *Head) Reading() { h.change(func() { h.doubt = false }) }

// Wait implements mercure.Store.
func (h *Head) Wait(ctx context.Context, epoch, seq uint64) error {
	for {
		h.mu.Lock()
		if h.changed == nil {
			h.changed = make(chan struct{})
		}
		changed, moved := h.changed, h.doubt || h.epoch != epoch || h.seq > seq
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
