package journal

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/ctxsync"
	"github.com/mercure/mercure/internal/fault"
)

// pollInterval is how often a read happens even if the store signals nothing.
const pollInterval = time.Second

var errUnsettled = errors.New("the store keeps changing from one log to another")

// A puller lets one pull run at a time, and shares its outcome.
type puller struct {
	begun atomic.Uint64 // how many pulls have
	turn  turn          // held during a pull; guards the rest
	err   error         // of the last pull
	// abandoned says that the last pull's caller gave up, so that err says nothing
	// about the store.
	abandoned bool
}

func (j *Journal) progress() position.Extent {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.followed
}

// follow brings in what other nodes append.
func (j *Journal) follow() {
	var failures int
	for {
		before := j.progress().End()
		timedOut := j.awaitNews(before)

		// If this node's own commit was the news, there is nothing to read.
		pause := time.Millisecond
		if j.progress().End() == before {
			err := j.Sync(j.ctx)
			switch {
			case j.ctx.Err() != nil:
				return
			case err != nil:
				if failures == 0 {
					j.config.Log.Error("mercure: the store is down; streams stay open", "error", err)
				}
				failures++
				pause = ctxsync.Backoff(failures)
			case failures > 0:
				j.config.Log.Info("mercure: the store is back")
				failures = 0
			case timedOut || j.progress().End() != before:
				continue
			default:
				pause = 10 * time.Millisecond // a store that cries wolf must not make us spin
			}
		}
		if ctxsync.Sleep(j.ctx, pause) != nil {
			return
		}
	}
}

func (j *Journal) awaitNews(after position.Position) (timedOut bool) {
	ctx, cancel := context.WithTimeout(j.ctx, pollInterval)
	defer cancel()
	err := j.config.Store.Wait(ctx, after.Epoch, after.Seq)
	return err != nil && ctx.Err() != nil
}

// Sync returns once the sink has had all that the store held when it was called.
// Callers that wait together share one read.
func (j *Journal) Sync(ctx context.Context) error {
	if j.ctx.Err() != nil {
		return fault.HubClosed
	}
	p := &j.puller
	begun := p.begun.Load()
	if err := p.turn.take(ctx); err != nil {
		return j.failure(err)
	}
	defer p.turn.release()
	if p.begun.Load() == begun || p.abandoned {
		p.begun.Add(1)
		pull, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(j.ctx, cancel)()
		p.err = j.pull(pull)
		p.abandoned = p.err != nil && ctx.Err() != nil
	}
	if p.err != nil {
		return j.failure(p.err)
	}
	return nil
}

// pull reads up to the head that its first read finds.
func (j *Journal) pull(ctx context.Context) error {
	for goal := uint64(math.MaxUint64); ; {
		from := j.progress()
		if from.Head >= goal {
			return nil
		}
		page, err := j.readSettled(ctx, from.Head)
		if err != nil {
			return err
		}
		goal = min(goal, page.Extent.Head)
		entries := j.Entries(page)
		if slices.ContainsFunc(entries, func(e *record.Entry) bool { return e.Kind == record.Missed }) {
			// What the store has dropped already may be of a write whose reply is on its way.
			if err := j.committer.writing.take(ctx); err != nil {
				return err
			}
			j.committer.writing.release()
		}
		if !j.extend(from, entries, page.Extent) {
			j.config.Log.Warn("mercure: the store no longer has the log that this node followed; all subscribers will resume, and be told of any gap")
			return j.restart(ctx)
		}
	}
}

// readSettled reads the log once any loss that the read shows has been reported.
// Subscribers then start again once, and not for the read and again for the report.
func (j *Journal) readSettled(ctx context.Context, after uint64) (Page, error) {
	const tries = 2
	for try := 1; ; try++ {
		page, err := j.Read(ctx, after, j.config.Sizes.Read)
		if err != nil || !j.ledger.owes() {
			return page, err
		}
		if try > tries {
			return Page{}, errUnsettled
		}
		if err := j.testify(ctx); err != nil {
			return Page{}, err
		}
	}
}

// extend gives the sink entries that were read when it had the log from. It
// reports false if they are of a log that does not continue the sink's.
func (j *Journal) extend(from position.Extent, entries []*record.Entry, x position.Extent) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	// Commits may have come in since. Those of the same epoch are only newer than
	// the read, but those of another must be in it.
	if x.Epoch != from.Epoch {
		from = j.followed
	}
	if !x.Continues(from) {
		return false
	}
	j.advance(entries, x)
	return true
}

// advance gives the sink those entries that it has not had. They are of a log x
// that continues its own, and leave no sequence number out. j.mu is held.
func (j *Journal) advance(entries []*record.Entry, x position.Extent) {
	for len(entries) > 0 && entries[0].Seq <= j.followed.Head {
		entries = entries[1:]
	}
	head := j.followed.Head
	if len(entries) > 0 {
		head = entries[len(entries)-1].Seq
	}
	if x.Head != head {
		x.Evicted = j.followed.Evicted // any other was caused by records that may yet be lost, or is old
	}
	x.Head = head
	j.followed = x
	j.sink.Advance(entries, x)
}

// restart gives the sink the newest part of whichever log the store has.
func (j *Journal) restart(ctx context.Context) error {
	most := j.config.Sizes.Preload
	page, err := j.readSettled(ctx, math.MaxInt64)
	if err != nil {
		return err
	}
	var (
		log    = page.Extent
		base   = log.Head - min(log.Head, uint64(most.Records))
		recent []*record.Entry
		bytes  int
	)
	for read := base; read < log.Head; read = page.Through {
		page, err = j.Read(ctx, read, j.config.Sizes.Read)
		if err != nil {
			return err
		}
		if !page.Extent.Continues(log) {
			return errUnsettled
		}
		for _, e := range j.Entries(page.Until(log.Head)) {
			recent, bytes = append(recent, e), bytes+len(e.Raw)
		}
		for bytes > most.Bytes && len(recent) > 1 {
			base, bytes = recent[0].Seq, bytes-len(recent[0].Raw)
			recent[0], recent = nil, recent[1:]
		}
	}
	log.Dropped, log.DroppedPresence = page.Extent.Dropped, page.Extent.DroppedPresence

	j.mu.Lock()
	defer j.mu.Unlock()
	j.followed = log
	j.sink.Restart(base, recent, log)
	return nil
}
