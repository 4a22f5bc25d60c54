package feed

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/current"
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// A Watcher is shown the presence records of the log, in order. Dispatch waits for it, so it must be
// quick.
type Watcher interface {
	// Restart says that records may have been missed. The first call gives the
	// newest part of the log.
	Restart(recent []*record.Entry)
	Apply(*record.Entry)
}

// Config configures a Feed.
type Config struct {
	History history.Config
	Values  *current.Config // nil if the store keeps none
	// PresencePath starts the topic of every presence event.
	PresencePath string
	// MaxRepeatCost bounds how much matching a subscriber may repeat by giving its members intervals, in
	// the units of match.Selector.Cost.
	MaxRepeatCost int
	Watcher       Watcher      // may be nil
	Log           *slog.Logger // may be nil
}

// A view is one log's history, and how far the feed has dispatched it.
type view struct {
	*history.History
	feed   *Feed
	values *current.Table // nil if the store keeps none
	// dispatched is the record up to which all subscribers have been marked.
	dispatched atomic.Uint64
	timeline   timeline
}

// Close stops the view's reading of the store.
func (v *view) Close() {
	v.History.Close()
	if v.values != nil {
		v.values.Close()
	}
}

// A Feed is one node's subscribers. It is a journal.Sink, and is of no use until
// the journal has started it.
type Feed struct {
	config       Config
	presencePath *match.Topic
	view         atomic.Pointer[view] // changed under mu
	replaced     sync.WaitGroup       // histories that are closing
	tracers      tracers

	// snapshotWeight is the sum of its subscribers' snapshotWeight.
	snapshotWeight atomic.Int64

	// mu orders dispatch against subscribing. It is the first in the package's lock order, and is never
	// held across a call to the store or a write to a subscriber.
	mu          sync.Mutex
	closed      bool
	index       match.Index[*inbox]
	subscribers map[*Subscriber]struct{}
	subjects    map[string]*Subscriber // the first of a linked list
	staged      []*Subscriber          // those with staged marks; empty between dispatches
	revocations revocations
}

// New returns a feed with no subscribers.
func New(config Config) *Feed {
	return &Feed{
		config: config, presencePath: &match.NewTopics(config.PresencePath)[0],
		subscribers: map[*Subscriber]struct{}{}, subjects: map[string]*Subscriber{},
	}
}

// Restart implements journal.Sink.
func (f *Feed) Restart(base uint64, recent []*record.Entry, x position.Extent) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return
	}
	f.resetAll()
	v := &view{feed: f, History: history.New(f.config.History, base, recent, x)}
	if f.config.Values != nil {
		v.values = current.New(*f.config.Values, v.KeysOf, x)
	}
	v.dispatched.Store(x.Head)
	v.timeline.add(time.Now(), x.Head)
	f.revocations.forgetPositions()
	if old := f.view.Swap(v); old != nil {
		f.replaced.Go(old.Close)
	}
	f.restartWatcher(recent)
}

// Advance implements journal.Sink.
func (f *Feed) Advance(entries []*record.Entry, x position.Extent) {
	if !f.traced() {
		f.advance(entries, x, nil)
		return
	}
	stats := make([]DispatchStats, len(entries))
	f.advance(entries, x, stats)
	f.report(stats)
}

// advance fills in the statistics of each entry, unless stats is nil.
func (f *Feed) advance(entries []*record.Entry, x position.Extent, stats []DispatchStats) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return
	}
	v := f.view.Load()
	v.Add(entries, x)
	if v.values != nil {
		v.values.Add(entries, x)
	}
	for i, e := range entries {
		var own *DispatchStats
		if stats != nil {
			own = &stats[i]
			own.Entry = e
		}
		f.dispatch(e, own)
	}
	f.commitMarks(x.Head)
	v.timeline.add(time.Now(), x.Head)
}

// Close ends every subscriber, and closes the history. With drain, subscribers may
// still read what is pending and in memory.
func (f *Feed) Close(drain bool) {
	f.mu.Lock()
	f.closed = true
	for s := range f.subscribers {
		if drain {
			s.Drain(Shutdown)
		} else {
			s.End(Closed)
		}
	}
	f.mu.Unlock()
	f.view.Load().Close()
	f.replaced.Wait()
}

// Kept returns how many records lie between the last update that the store has dropped and the head.
func (f *Feed) Kept() uint64 { return f.view.Load().Kept() }

// Position returns the position up to which this node has dispatched the log.
func (f *Feed) Position() position.Position {
	v := f.view.Load()
	return v.Position(v.dispatched.Load())
}
