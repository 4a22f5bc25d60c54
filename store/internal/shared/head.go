package shared

import (
	"context"
	"sync"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
)

// Head is the newest position that a store knows of. It implements Store.Wait, and tells the hubs that
// follow the store's announcements. The zero value is ready to use.
type Head struct {
	Announcer journal.Announcer

	mu        sync.Mutex
	confirmed position.Position // from the store's replies and its authentic announcements, and so certain
	// announced is from announcements since the last read began, which anyone may have sent.
	announced position.Position
	stale     bool          // the log may have changed since the last read began
	changed   chan struct{} // closed at the next update; nil until Wait needs it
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

// later returns q, unless p is a later position in the same epoch.
func later(p, q position.Position) position.Position {
	if p.Epoch == q.Epoch && p.Seq > q.Seq {
		return p
	}
	return q
}

// Set records the position in a reply. It reports whether the reply before it had another epoch.
func (h *Head) Set(epoch, seq uint64) (epochChanged bool) {
	p := position.Position{Epoch: epoch, Seq: seq}
	h.update(func() {
		epochChanged = h.confirmed.Epoch != 0 && h.confirmed.Epoch != epoch
		h.confirmed = later(h.confirmed, p)
	})
	h.Announcer.Replied(p)
	return epochChanged
}

// Get returns the position that the log has certainly reached.
func (h *Head) Get() (epoch, seq uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.confirmed.Epoch, h.confirmed.Seq
}

// Announce takes an announcement.
func (h *Head) Announce(a journal.Announcement) {
	h.update(func() {
		h.stale = h.stale || a.Extent.Epoch == 0
		h.announced = later(h.announced, a.Extent.End())
		if len(a.Records) > 0 && a.Extent.Epoch == h.confirmed.Epoch {
			h.confirmed = later(h.confirmed, a.Extent.End())
		}
	})
	h.Announcer.Announce(a)
}

// MarkStale records that the log may have changed. Wait then returns at once, until ClearStale is called.
func (h *Head) MarkStale() { h.Announce(journal.Announcement{}) }

// ClearStale forgets announcements and MarkStale. A store calls it just before a read, which will see any change.
func (h *Head) ClearStale() { h.update(func() { h.stale, h.announced = false, position.Position{} }) }

// Wait implements mercure.Store.
func (h *Head) Wait(ctx context.Context, epoch, seq uint64) error {
	isNews := func(p position.Position) bool { return p.Epoch != epoch || p.Seq > seq }
	for {
		h.mu.Lock()
		if h.changed == nil {
			h.changed = make(chan struct{})
		}
		changed := h.changed
		moved := h.stale || isNews(h.confirmed) || h.announced.Epoch != 0 && isNews(h.announced)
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
