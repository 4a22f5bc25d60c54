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

// pollInterval is how often the store is read even if it signals no change.
const pollInterval = time.Second

var errLogKeepsChanging = errors.New("the store keeps changing from one log to another")

// A puller lets one pull run at a time, and shares its result among the callers that waited for it.
type puller struct {
	started atomic.Uint64  // the number of pulls started
	mu      *ctxsync.Mutex // held during a pull; guards the fields below
	err     error          // the result of the last pull
	// abandoned is true if the last pull's caller gave up, in which case err says nothing about the
	// store.
	abandoned bool
}

// progress returns the extent of the log that the sink has received.
func (j *Journal) progress() position.Extent {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.followed
}

// follow reads what other nodes append, until the journal is closed.
func (j *Journal) follow() {
	failures := 0
	for {
		polled := failures > 0 || j.awaitChange()
		before := j.progress().End()
		err := j.Sync(j.ctx)
		var pause time.Duration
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
		case !polled && j.progress().End() == before:
			pause = 10 * time.Millisecond // so that false signs of a change cannot cause a busy loop
		}
		if pause > 0 && ctxsync.Sleep(j.ctx, pause) != nil {
			return
		}
	}
}

// awaitChange returns once the store should be read, or the journal is closed. polled says that there was no
// sign of a change.
func (j *Journal) awaitChange() (polled bool) {
	if j.config.Announcer != nil {
		return j.awaitReadNeeded()
	}
	for {
		before := j.progress().End()
		ctx, cancel := context.WithTimeout(j.ctx, pollInterval)
		err := j.config.Store.Wait(ctx, before.Epoch, before.Seq)
		polled = err != nil && ctx.Err() != nil
		cancel()
		// If the change was this node's own commit, there is nothing to read.
		if j.progress().End() == before || ctxsync.Sleep(j.ctx, time.Millisecond) != nil {
			return polled
		}
	}
}

// Sync returns once the sink has received everything that the store held when Sync was called.
// Callers that wait at the same time share one read.
func (j *Journal) Sync(ctx context.Context) error {
	if j.ctx.Err() != nil {
		return fault.HubClosed
	}
	p := &j.puller
	started := p.started.Load()
	if err := p.mu.Lock(ctx); err != nil {
		return j.callerError(err)
	}
	defer p.mu.Unlock()
	if p.started.Load() == started || p.abandoned {
		p.started.Add(1)
		pull, cancel := context.WithCancel(ctx)
		defer cancel()
		stop := context.AfterFunc(j.ctx, cancel)
		defer stop()
		p.err = j.pull(pull)
		p.abandoned = p.err != nil && ctx.Err() != nil
	}
	if p.err != nil {
		return j.callerError(p.err)
	}
	return nil
}

// pull reads the log up to the head that its first read finds, and gives the entries to the sink.
func (j *Journal) pull(ctx context.Context) error {
	for goal := uint64(math.MaxUint64); ; {
		from := j.progress()
		if from.Head >= goal {
			return nil
		}
		page, err := j.readAfterLossReport(ctx, from.Head)
		if err != nil {
			return err
		}
		goal = min(goal, page.Extent.Head)
		page = j.completeCommit(ctx, page)
		entries := j.Entries(page)
		if slices.ContainsFunc(entries, func(e *record.Entry) bool { return e.Kind == record.Missed }) {
			// The dropped records may belong to a write of this node whose reply is still on its
			// way. Wait for that write, so that the sink gets its entries rather than a hole.
			if err := j.committer.writing.Lock(ctx); err != nil {
				return err
			}
			j.committer.writing.Unlock()
			excuseMissed(entries, page.Extent)
		}
		if !j.extend(from, entries, page.Extent) {
			j.config.Log.Warn("mercure: the store no longer has the log that this node followed; all subscribers will resume, and be told of any gap")
			return j.restart(ctx)
		}
	}
}

// completeCommit reads on from a page that its limit has cut short, perhaps in the middle of a commit. A
// head is always the end of a commit, so it reads up to the head that the page saw. If that is too far
// away, or a read fails, it returns what it has.
func (j *Journal) completeCommit(ctx context.Context, page Page) Page {
	head, limit := page.Extent.Head, j.config.Sizes.Commit
	if page.Through >= head || head-page.After > uint64(limit.Records) {
		return page
	}
	for bytes := dataBytes(page.Records); page.Through < head && bytes < limit.Bytes; {
		if uint64(len(page.Records)) < page.Through-page.After {
			break // only the page's own extent says what the missing records were
		}
		next, err := j.Read(ctx, page.Through, j.config.Sizes.Read)
		if err != nil || next.Extent.Epoch != page.Extent.Epoch || next.Extent.Head < head || j.lossDetector.hasUnreported() {
			break
		}
		next = next.Until(head)
		bytes += dataBytes(next.Records)
		page = Page{Records: append(page.Records, next.Records...), After: page.After, Through: next.Through, Extent: next.Extent}
	}
	return page
}

func dataBytes(records []Record) (bytes int) {
	for _, r := range records {
		bytes += len(r.Data)
	}
	return bytes
}

// readAfterLossReport reads the log. If the read reveals a loss, it reports the loss and reads
// again. Subscribers then restart once, rather than once for the read and again for the Loss
// record.
func (j *Journal) readAfterLossReport(ctx context.Context, after uint64) (Page, error) {
	const tries = 2
	for try := 1; ; try++ {
		page, err := j.Read(ctx, after, j.config.Sizes.Read)
		if err != nil || !j.lossDetector.hasUnreported() {
			return page, err
		}
		if try > tries {
			return Page{}, errLogKeepsChanging
		}
		if err := j.reportLoss(ctx); err != nil {
			return Page{}, err
		}
	}
}

// extend gives the sink entries that were read when the sink's log had the extent from. It returns
// false if they belong to a log that does not continue the sink's.
func (j *Journal) extend(from position.Extent, entries []*record.Entry, extent position.Extent) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	// Commits may have reached the sink since the read began. If the read is of the same epoch,
	// they are simply newer than it. If it is of another epoch, it must contain them.
	if extent.Epoch != from.Epoch {
		from = j.followed
	}
	if !extent.Continues(from) {
		return false
	}
	j.advance(entries, extent)
	j.deliverEarly()
	return true
}

// advance gives the sink the entries that it has not yet received. They must leave out no sequence
// number, and extent must continue the sink's log. The caller holds j.mu.
func (j *Journal) advance(entries []*record.Entry, extent position.Extent) {
	for len(entries) > 0 && entries[0].Seq <= j.followed.Head {
		entries = entries[1:]
	}
	head := j.followed.Head
	if len(entries) > 0 {
		head = entries[len(entries)-1].Seq
	}
	if extent.Head != head {
		// The reply's value is either out of date, or the result of records that the sink has not
		// received and that may yet be lost.
		extent.Evicted = j.followed.Evicted
	}
	for _, e := range entries {
		nameEphemeral(e, extent.Epoch)
		if mayBePresenceEvent(e) {
			j.lastPresenceEvent = e.Seq
		}
	}
	extent.Head = head
	j.followed = extent
	j.sink.Advance(entries, extent)
}

// restart gives the sink the newest part of whichever log the store has.
func (j *Journal) restart(ctx context.Context) error {
	limit := j.config.Sizes.Preload
	page, err := j.readAfterLossReport(ctx, math.MaxInt64)
	if err != nil {
		return err
	}
	var (
		log    = page.Extent
		base   = log.Head - min(log.Head, uint64(limit.Records))
		recent []*record.Entry
		bytes  int
	)
	for read := base; read < log.Head; read = page.Through {
		page, err = j.Read(ctx, read, j.config.Sizes.Read)
		if err != nil {
			return err
		}
		if !page.Extent.Continues(log) {
			return errLogKeepsChanging
		}
		for _, e := range j.Entries(page.Until(log.Head)) {
			recent = append(recent, e)
			bytes += len(e.Raw)
		}
		for bytes > limit.Bytes && len(recent) > 1 {
			base = recent[0].Seq
			bytes -= len(recent[0].Raw)
			recent[0], recent = nil, recent[1:]
		}
	}
	log.Dropped, log.DroppedPresence = page.Extent.Dropped, page.Extent.DroppedPresence

	j.mu.Lock()
	defer j.mu.Unlock()
	j.followed, j.lastPresenceEvent = log, log.Head
	j.sink.Restart(base, recent, log)
	j.announced.early = nil
	j.deliverEarly()
	return nil
}
