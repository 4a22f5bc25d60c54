// Package feed is the hub's core: it appends to a store, follows it, and tells
// each subscriber which stretch of the log to read. It knows nothing of HTTP
// or of drafts.
package feed

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/record"
)

const (
	storeTimeout = 10 * time.Second // for any one call
	lookups      = 4                // store calls at once on behalf of subscribers
)

// Record mirrors the root package's type, which documents it.
type Record struct {
	Seq      uint64
	ID       string
	Data     string
	Presence bool
}

// Store mirrors the root package's interface, which documents it.
type Store interface {
	Append(ctx context.Context, records []Record) (Extent, error)
	Read(ctx context.Context, after uint64, count, bytes int) ([]Record, Extent, error)
	Find(ctx context.Context, id string) (uint64, Extent, error)
	Wait(ctx context.Context, epoch, head uint64) error
}

// A Watcher is shown the presence records of the log, in order. It is called
// with dispatch held up, so it must be quick.
type Watcher interface {
	// Restart says that records may have been missed. The first call gives the
	// newest part of the log.
	Restart(recent []*record.Entry)
	Apply(*record.Entry)
}

// Config configures a Feed.
type Config struct {
	Store Store
	// Local says that the store is in this process and never blocks.
	Local bool
	// Timed asks for Entry.Seen.
	Timed bool
	// PresencePath starts the topic of every presence event.
	PresencePath string
	Watcher      Watcher // may be nil
	Log          *slog.Logger
}

// A Feed is one node's view of the log.
type Feed struct {
	config Config
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	tail        atomic.Pointer[tail]
	dispatched  atomic.Uint64 // every subscriber has been told of all up to here
	unreadable  atomic.Uint64 // the newest record that failed to decode
	loss        atomic.Uint64 // the newest Loss record that this node has seen
	revocations atomic.Uint64

	commitMu sync.Mutex   // orders commits to a local store
	commits  chan *commit // to the goroutine that commits to any other

	pulling chan struct{} // held by the one pull that may run
	pulls   atomic.Uint64 // how many have begun
	// The outcome of the last pull, guarded by pulling. If its caller gave up, it
	// says nothing about the store.
	pullErr       error
	pullCancelled bool

	slots chan struct{} // see acquire

	// mu orders dispatch against subscribing. It is never held across a call
	// to the store or a write to a subscriber.
	mu       sync.Mutex
	closed   bool
	acked    Position // the newest that this node has stored, in the tail's epoch
	index    match.Index[*Sub]
	subs     map[*Sub]struct{}
	subjects map[string]*Sub // the first of a linked list
	revoked  [256]string     // the newest revocations, by number
	ids      map[string]*indexedID
	pages    map[pageKey]*page // being read
}

// Open loads the newest part of the log and starts to follow it.
func Open(config Config) (*Feed, error) {
	f := &Feed{
		config:   config,
		commits:  make(chan *commit),
		pulling:  make(chan struct{}, 1),
		slots:    make(chan struct{}, lookups),
		subs:     map[*Sub]struct{}{},
		subjects: map[string]*Sub{},
		pages:    map[pageKey]*page{},
	}
	f.ctx, f.cancel = context.WithCancel(context.Background())
	f.tail.Store(&tail{})
	if err := f.restart(f.ctx); err != nil {
		defer f.cancel()
		return nil, f.failure(err)
	}
	f.wg.Go(f.follow)
	if !config.Local {
		f.wg.Go(f.commitBatches)
	}
	return f, nil
}

// Close ends every subscriber and waits for the feed's goroutines. With drain,
// subscribers may still read what is pending and in memory.
func (f *Feed) Close(drain bool) {
	f.mu.Lock()
	f.closed = true
	for s := range f.subs {
		if drain {
			s.Finish(Shutdown)
		} else {
			s.End(Closed)
		}
	}
	f.mu.Unlock()
	f.cancel()
	f.wg.Wait()
}

// Position returns the place up to which this node has dispatched the log.
func (f *Feed) Position() Position {
	for {
		t := f.tail.Load()
		seq := f.dispatched.Load()
		if f.tail.Load().generation == t.generation {
			return Position{t.Epoch, min(seq, t.Head)}
		}
	}
}

// ErrClosed is the refusal of a closed feed.
var ErrClosed = fault.Closed.New("the hub is closed")

// failure turns a store's error into the one that the caller should see.
func (f *Feed) failure(err error) error {
	if f.ctx.Err() != nil {
		return ErrClosed
	}
	return &fault.Error{Class: fault.Unavailable, Message: "the store is unavailable", Cause: err, RetryAfter: time.Second}
}
