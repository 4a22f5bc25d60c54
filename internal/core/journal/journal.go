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
	"github.com/mercure/mercure/internal/fault"
)

// A Sink is given the log. Calls come one at a time, and hold up publishers.
type Sink interface {
	// Restart begins a log that does not continue what came before. recent is all
	// of it after the sequence number base, and x.Head is the last of them.
	Restart(base uint64, recent []*record.Entry, x position.Extent)
	// Advance gives the next entries, perhaps none. x.Head is the last so far.
	Advance(entries []*record.Entry, x position.Extent)
}

// Config configures a Journal.
type Config struct {
	Store Store
	// Check is that of the root package's StoreChecker, or nil.
	Check func(context.Context) (warnings []string, err error)
	// ReadValues is that of the root package's ValueStore, or nil.
	ReadValues ReadFunc
	// Observe is the root package's Observer.Store, or nil.
	Observe func(operation string, took time.Duration, err error)
	// Local says that the store is in this process and never blocks.
	Local bool
	// Timed asks for Entry.Seen.
	Timed bool
	Sizes tuning.Sizes
	Log   *slog.Logger
}

// A Journal appends to a store and follows it.
type Journal struct {
	config Config
	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	wg     sync.WaitGroup

	ledger     ledger
	testifying turn
	committer  committer
	puller     puller
	health     health

	// unreadable is the newest record that was logged as such.
	unreadable atomic.Uint64

	// mu orders calls of the sink. It is never held across a call of the store.
	mu   sync.Mutex
	sink Sink
	// followed is the log as far as the sink has had it. Commits only move its Head.
	followed position.Extent
}

// New returns a journal that is yet to be started.
func New(config Config) *Journal {
	j := &Journal{config: config, testifying: newTurn()}
	j.committer.queue, j.committer.writing, j.puller.turn = make(chan *commit), newTurn(), newTurn()
	j.health.failed, j.health.warned = make(chan struct{}, 1), map[string]bool{}
	j.ctx, j.cancel = context.WithCancel(context.Background())
	return j
}

// Start gives the sink the newest part of the log, and begins to follow it.
// After an error the journal is closed.
func (j *Journal) Start(sink Sink) error {
	j.sink = sink
	if err := j.restart(j.ctx); err != nil {
		defer j.cancel()
		return j.failure(err)
	}
	j.wg.Go(j.follow)
	if !j.config.Local {
		j.wg.Go(j.commitBatches)
		_ = j.checkWrites(j.ctx) // it logs what it finds, and a store that only reads is still of use
		j.wg.Go(j.watchWrites)
	}
	return nil
}

// Close stops the journal, and waits for its goroutines.
func (j *Journal) Close() {
	j.cancel()
	j.wg.Wait()
}

// Local reports whether asking the store costs next to nothing.
func (j *Journal) Local() bool { return j.config.Local }

// failure turns a store's error into the one that the caller should see.
func (j *Journal) failure(err error) error {
	if j.ctx.Err() != nil {
		return fault.HubClosed
	}
	return fault.StoreFailed(err)
}

// A turn is a lock that a context can give up waiting for.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	if ctx.Err() == nil {
		select {
		case t <- struct{}{}: // which costs much less than the select below
			return nil
		default:
		}
	}
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turn) release() { <-t }

func (j *Journal) now() time.Time {
	if j.config.Timed {
		return time.Now()
	}
	return time.Time{}
}
