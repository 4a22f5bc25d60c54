package journal

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// A committer puts appends in line.
type committer struct {
	local sync.Mutex   // held by the caller that commits to a local store
	queue chan *commit // to the goroutine that commits to any other
	// writing is held from before a write until the sink has been offered its entries.
	writing turn
}

// A commit is one caller's entries on their way to the store.
type commit struct {
	entries []*record.Entry
	stored  atomic.Bool   // the store has acknowledged them
	done    chan struct{} // closed once err is set
	err     error
}

// Append stores the entries, all or none, and normally returns once the sink has
// had them. That holds publishers to the sink's pace, so the log never runs away
// from the node that writes it.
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
	c := &commit{entries: entries, done: make(chan struct{})}
	select {
	case j.committer.queue <- c:
	case <-ctx.Done():
		return j.failure(ctx.Err())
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
		return j.failure(ctx.Err())
	}
}

// commitBatches gives the store one batch at a time, so callers that arrive
// during a sync or a round trip share the next. No caller's context reaches
// the store, so none can cancel another's update.
func (j *Journal) commitBatches() {
	for {
		select {
		case first := <-j.committer.queue:
			batch, entries := j.gather(first)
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

func (j *Journal) gather(c *commit) (batch []*commit, entries []*record.Entry) {
	most := j.config.Sizes.Batch
	for bytes := 0; c != nil; c = j.committer.waiting() {
		batch, entries = append(batch, c), append(entries, c.entries...)
		for _, e := range c.entries {
			bytes += len(e.Raw)
		}
		if len(entries) >= most.Records || bytes >= most.Bytes {
			break
		}
	}
	return batch, entries
}

// waiting returns the next commit in line, or nil.
func (c *committer) waiting() *commit {
	select {
	case next := <-c.queue:
		return next
	default:
		runtime.Gosched() // the callers of the last batch may be about to come back
	}
	select {
	case next := <-c.queue:
		return next
	default:
		return nil
	}
}

// commit stores the entries, which are those of batch unless the store is local.
func (j *Journal) commit(entries []*record.Entry, batch []*commit) error {
	passed, err := j.store(entries, batch)
	if err == nil && !passed {
		ctx, cancel := context.WithTimeout(j.ctx, storeTimeout)
		defer cancel()
		_ = j.Sync(ctx) // if this fails, the follower goes on trying
	}
	return err
}

// store writes the entries, and reports whether the sink has had them.
func (j *Journal) store(entries []*record.Entry, batch []*commit) (passed bool, err error) {
	if err := j.committer.writing.take(j.ctx); err != nil {
		return false, j.failure(err)
	}
	defer j.committer.writing.release()
	records := make([]Record, len(entries))
	for i, e := range entries {
		records[i] = Stored(e)
	}
	// A report of loss goes first, since what was lost may be a revocation.
	var x position.Extent
	err = j.testify(j.ctx)
	if err == nil {
		x, err = j.write(j.ctx, records)
	}
	j.noteAppend(err)
	if err != nil {
		return false, j.failure(err)
	}
	for _, c := range batch {
		c.stored.Store(true)
	}
	now := j.now()
	for i, e := range entries {
		e.Seq, e.ReceivedAt = records[i].Seq, now
	}
	return !j.ledger.owes() && j.passOn(entries, x), nil
}

// passOn gives the sink entries that were just stored, without reading them back.
// It reports false if that takes a read, because other records come first.
func (j *Journal) passOn(entries []*record.Entry, x position.Extent) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if x.Epoch != j.followed.Epoch || entries[0].Seq > j.followed.Head+1 {
		return false
	}
	j.advance(entries, x)
	return true
}
