package journal

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/position"
)

// An Announcement says that the store's log has changed. Announcements may be lost, late or repeated.
type Announcement struct {
	// Extent has no Ancestors. Without Records, only its Epoch and Head are set, and they may be forged. A
	// zero Epoch says only that something may have changed.
	Extent position.Extent
	// Records, if there are any, are the whole of one commit, and end at Extent.Head. The store has verified
	// that they and the extent are what it wrote.
	Records []Record
}

// An Announcer passes a store's announcements to the journals that follow the store. They then need to call
// Store.Read only when announcements do not give them the next records, and do not call Store.Wait.
type Announcer struct {
	// PollInterval is how soon after its last sign of life the store must be read, in case a change was not
	// announced. It does not change once a journal has started. Zero means the longest, a second.
	PollInterval time.Duration

	mu sync.Mutex // serializes changes of journals
	// journals is replaced, and never changed in place. As a pointer, it keeps the exported stores comparable.
	journals atomic.Pointer[[]*Journal]
}

func (a *Announcer) listeners() []*Journal {
	if journals := a.journals.Load(); journals != nil {
		return *journals
	}
	return nil
}

func (a *Announcer) add(j *Journal) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.journals.Store(new(append(slices.Clone(a.listeners()), j)))
}

func (a *Announcer) remove(j *Journal) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.journals.Store(new(slices.DeleteFunc(slices.Clone(a.listeners()), func(other *Journal) bool { return other == j })))
}

// Announce passes on an announcement. Its records are dispatched to subscribers on the caller's goroutine,
// which saves waking another for every commit on every node. It never calls the store.
func (a *Announcer) Announce(announcement Announcement) {
	for _, j := range a.listeners() {
		j.handleAnnouncement(announcement)
	}
}

// Replied passes on the position in a reply of the store. The journal that made the call knows it already,
// so this matters only if several share the store.
func (a *Announcer) Replied(p position.Position) {
	if journals := a.listeners(); len(journals) > 1 {
		for _, j := range journals {
			j.readIfBehind(p)
		}
	}
}

// An AnnouncingStore is embedded in a store that has an Announcer. It has no exported method, so it adds
// nothing to the store's API.
type AnnouncingStore struct {
	store     Waiter
	announcer *Announcer
}

// A Waiter is the part of the root package's Store that this package can name.
type Waiter interface {
	Wait(ctx context.Context, epoch, head uint64) error
}

// NewAnnouncingStore returns the value to embed in store, which must be a pointer.
func NewAnnouncingStore(store Waiter, announcer *Announcer) AnnouncingStore {
	return AnnouncingStore{store, announcer}
}

func (s AnnouncingStore) announcingStore() AnnouncingStore { return s }

// AnnouncerOf returns a store's Announcer, or nil. It returns nil for an application's store that embeds one
// of ours too, since that may change the records that it reads, and announcements would bypass it.
func AnnouncerOf(store Waiter) *Announcer {
	embeds, ok := store.(interface{ announcingStore() AnnouncingStore })
	if !ok || embeds.announcingStore().store != store {
		return nil
	}
	return embeds.announcingStore().announcer
}
