package journal

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/ctxsync"
	"github.com/mercure/mercure/internal/fault"
)

// A Sink receives the log. Its methods are called one at a time, and publishers wait for them.
type Sink interface {
	// Restart begins a log that does not continue the previous one. recent holds all of its entries
	// after the sequence number base, and extent.Head is the sequence number of the last.
	Restart(base uint64, recent []*record.Entry, extent position.Extent)
	// Advance delivers the next entries, of which there may be none. extent.Head is the sequence
	// number of the last entry delivered so far.
	Advance(entries []*record.Entry, extent position.Extent)
}

// Config configures a Journal.
type Config struct {
	Store Store
	// Announcer is the store's, or nil.
	Announcer *Announcer
	// Check is the method of the root package's StoreChecker, or nil.
	Check func(context.Context) (warnings []string, err error)
	// ReadValues is the method of the root package's ValueStore, or nil.
	ReadValues ReadFunc
	// Observe is the root package's Observer.Store, or nil.
	Observe func(operation string, took time.Duration, err error)
	// Local is true if the store is in this process and never blocks.
	Local bool
	// AppendOnly makes a journal that never reads the log. Its sink gets an empty one, and Sync must not be called.
	AppendOnly bool
	// CheckExternal returns why an External entry must not be delivered, if it must not.
	CheckExternal func(record.Update) error
	// SetReceivedAt makes the journal set Entry.ReceivedAt.
	SetReceivedAt bool
	Sizes         tuning.Sizes
	Log           *slog.Logger
}

// A Journal appends to a store and follows it.
type Journal struct {
	config Config
	ctx    context.Context // canceled by Close
	cancel context.CancelFunc
	wg     sync.WaitGroup

	lossDetector  lossDetector
	reportingLoss *ctxsync.Mutex // held while a loss is being reported
	committer     committer
	puller        puller
	health        health

	// lastUnreadable is the sequence number of the last record that was logged as unreadable.
	lastUnreadable atomic.Uint64

	// mu serializes calls to the sink. It is never held across a call to the store.
	mu   sync.Mutex
	sink Sink
	// followed is the extent of the log that the sink has received. Commits only move its Head.
	followed position.Extent
	// lastPresenceEvent is the sequence number after which the sink's log is known to have no presence event.
	lastPresenceEvent uint64
	announced         announced // unused without Config.Announcer
}

// New returns a journal that has not been started.
func New(config Config) *Journal {
	j := &Journal{config: config, reportingLoss: ctxsync.NewMutex()}
	j.committer.queue = make(chan *commitRequest)
	j.committer.writing = ctxsync.NewMutex()
	j.puller.mu = ctxsync.NewMutex()
	j.health.failed = make(chan struct{}, 1)
	j.announced.wakeFollower = make(chan struct{}, 1)
	j.health.warned = map[string]bool{}
	j.ctx, j.cancel = context.WithCancel(context.Background())
	return j
}

// Start gives the sink the newest part of the log, and begins to follow it.
// After an error the journal is closed.
func (j *Journal) Start(sink Sink) error {
	j.sink = sink
	start := j.startFollowing
	if j.config.AppendOnly {
		sink.Restart(0, nil, position.Extent{})
		start = j.ping
	}
	if err := start(j.ctx); err != nil {
		j.cancel()
		return err
	}
	if !j.config.Local {
		j.wg.Go(j.commitBatches)
		// checkWrites logs any failure, and a read-only store is still useful.
		_ = j.checkWrites(j.ctx)
		j.wg.Go(j.watchWrites)
	}
	return nil
}

func (j *Journal) startFollowing(ctx context.Context) error {
	if err := j.restart(ctx); err != nil {
		return j.callerError(err)
	}
	if j.config.Announcer != nil {
		j.config.Announcer.add(j) // the follower's first read covers what was announced until now
	}
	j.wg.Go(j.follow)
	return nil
}

// Close stops the journal, and waits for its goroutines.
func (j *Journal) Close() {
	if j.config.Announcer != nil {
		j.config.Announcer.remove(j)
	}
	j.mu.Lock() // so that no announcement reaches the sink after Close returns
	j.cancel()
	j.mu.Unlock()
	j.wg.Wait()
}

// Local reports whether calls to the store cost almost nothing.
func (j *Journal) Local() bool { return j.config.Local }

// callerError turns a store's error into the one that the caller should see.
func (j *Journal) callerError(err error) error {
	if j.ctx.Err() != nil {
		return fault.HubClosed
	}
	return fault.StoreFailed(err)
}

func (j *Journal) now() time.Time {
	if j.config.SetReceivedAt {
		return time.Now()
	}
	return time.Time{}
}
