package journal

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/ctxsync"
	"github.com/mercure/mercure/internal/fault"
)

// A committer serializes appends.
type committer struct {
	local sync.Mutex          // held by the caller while it commits to a local store
	queue chan *commitRequest // feeds commitBatches, if the store is not local
	// writing is held from before a write until the sink has been offered its entries.
	writing *ctxsync.Mutex
}

// A commitRequest is one caller's entries, waiting to be stored.
type commitRequest struct {
	entries []*record.Entry
	stored  atomic.Bool   // the store has acknowledged the entries
	done    chan struct{} // closed once err is set
	err     error
}

// Append stores either all of the entries or none, and normally returns once the sink has received
// them. That limits publishers to the sink's pace, so the log never gets far ahead of the node that
// writes it. After a success, an entry's Seq is zero if the store left it out as a repeat.
func (j *Journal) Append(ctx context.Context, entries ...*record.Entry) error {
	if j.ctx.Err() != nil {
		return fault.HubClosed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if j.config.Local {
		j.committer.local.Lock()
		defer j.committer.local.Unlock()
		return j.commit(entries, nil)
	}
	c := &commitRequest{entries: entries, done: make(chan struct{})}
	select {
	case j.committer.queue <- c:
	case <-ctx.Done():
		return j.callerError(ctx.Err())
	case <-j.ctx.Done():
		return fault.HubClosed
	}
	select {
	case <-c.done:
		return c.err
	case <-ctx.Done():
		if c.stored.Load() {
			return nil
		}
		return j.callerError(ctx.Err())
	}
}

// commitBatches sends the store one batch at a time, so callers that arrive during a disk sync or a
// round trip share the next one. No caller's context reaches the store, so no caller can cancel
// another's update.
func (j *Journal) commitBatches() {
	for {
		select {
		case first := <-j.committer.queue:
			batch, entries := j.collectBatch(first)
			err := j.commit(entries, batch)
			for _, c := range batch {
				c.err = err
				close(c.done)
			}
		case <-j.ctx.Done():
			return
		}
	}
}

// collectBatch returns c and the requests that are queued behind it, up to Sizes.Batch.
func (j *Journal) collectBatch(c *commitRequest) (batch []*commitRequest, entries []*record.Entry) {
	limit := j.config.Sizes.Batch
	for bytes := 0; c != nil; c = j.committer.nextQueued() {
		batch = append(batch, c)
		entries = append(entries, c.entries...)
		for _, e := range c.entries {
			bytes += len(e.Raw)
		}
		if len(entries) >= limit.Records || bytes >= limit.Bytes {
			break
		}
	}
	return batch, entries
}

// nextQueued returns the next request in the queue, or nil if there is none.
func (c *committer) nextQueued() *commitRequest {
	select {
	case next := <-c.queue:
		return next
	default:
		runtime.Gosched() // the callers of the last batch may be about to append again
	}
	select {
	case next := <-c.queue:
		return next
	default:
		return nil
	}
}

// commit stores the entries, and brings the sink up to date. batch holds the requests that the
// entries came from, and is nil if the store is local.
func (j *Journal) commit(entries []*record.Entry, batch []*commitRequest) error {
	delivered, err := j.store(entries, batch)
	if err != nil || delivered {
		return err
	}
	if j.config.AppendOnly {
		_ = j.reportLoss(j.ctx) // if this fails, the next append tries again
		return nil
	}
	ctx, cancel := context.WithTimeout(j.ctx, storeTimeout)
	defer cancel()
	_ = j.Sync(ctx) // if this fails, Journal.follow keeps trying
	return nil
}

// store writes the entries, and reports whether the sink has received them.
func (j *Journal) store(entries []*record.Entry, batch []*commitRequest) (delivered bool, err error) {
	if err := j.committer.writing.Lock(j.ctx); err != nil {
		return false, j.callerError(err)
	}
	defer j.committer.writing.Unlock()
	records := make([]Record, len(entries))
	for i, e := range entries {
		records[i] = ToRecord(e)
	}
	j.addNotes(entries, records)
	// A pending Loss record is written first, since one of the lost records may be a revocation.
	var extent position.Extent
	err = j.reportLoss(j.ctx)
	if err == nil {
		extent, err = j.write(j.ctx, records)
	}
	j.noteAppend(err)
	if err != nil {
		return false, j.callerError(err)
	}
	now, hasRepeats := j.now(), false
	for i, e := range entries {
		e.Seq, e.ReceivedAt = records[i].Seq, now
		nameEphemeral(e, extent.Epoch)
		hasRepeats = hasRepeats || e.Seq == 0
	}
	for _, c := range batch {
		c.stored.Store(true)
	}
	if j.config.AppendOnly || j.lossDetector.hasUnreported() {
		return false, nil
	}
	if hasRepeats {
		entries = slices.DeleteFunc(slices.Clone(entries), func(e *record.Entry) bool { return e.Seq == 0 })
	}
	if len(entries) == 0 {
		return j.progress().Contains(extent.End()), nil
	}
	return j.deliverDirectly(entries, extent) || j.deliverAfterAnnouncements(entries, extent), nil
}

// deliverDirectly gives the sink entries that were just stored, without reading them back. It
// returns false if other records come before them.
func (j *Journal) deliverDirectly(entries []*record.Entry, extent position.Extent) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if extent.Epoch != j.followed.Epoch || entries[0].Seq > j.followed.Head+1 {
		return false
	}
	j.advance(entries, extent)
	j.deliverEarly()
	return true
}
