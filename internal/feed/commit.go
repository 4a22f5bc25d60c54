package feed

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/record"
)

// A batch stops growing at this size.
const (
	batchRecords = 512
	batchBytes   = 4 << 20
)

// A commit is one caller's entries on their way to the store.
type commit struct {
	entries []*record.Entry
	stored  atomic.Bool
	err     error
	done    chan struct{}
}

// Append stores the entries, all or none, and normally returns once this node
// has dispatched them. That holds publishers to the pace of the index, so the
// log never runs away from the node that writes it.
func (f *Feed) Append(ctx context.Context, entries ...*record.Entry) error {
	if f.ctx.Err() != nil {
		return ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if f.config.Local {
		f.commitMu.Lock()
		defer f.commitMu.Unlock()
		return f.commit(f.ctx, entries, func() {})
	}
	c := &commit{entries: entries, done: make(chan struct{})}
	select {
	case f.commits <- c:
	case <-ctx.Done():
		return f.failure(ctx.Err())
	case <-f.ctx.Done():
		return ErrClosed
	}
	select {
	case <-c.done:
		return c.err
	case <-ctx.Done():
		if c.stored.Load() {
			return nil
		}
		return f.failure(ctx.Err())
	}
}

// commitBatches gives the store one batch at a time, so callers that arrive
// during a sync or a round trip share the next. No caller's context reaches
// the store, so none can cancel another's update.
func (f *Feed) commitBatches() {
	for {
		select {
		case first := <-f.commits:
			batch, entries := f.gather(first)
			ctx, cancel := context.WithTimeout(f.ctx, storeTimeout)
			err := f.commit(ctx, entries, func() {
				for _, c := range batch {
					c.stored.Store(true)
				}
			})
			cancel()
			for _, c := range batch {
				c.err = err
				close(c.done)
			}
		case <-f.ctx.Done():
			return
		}
	}
}

func (f *Feed) gather(c *commit) (batch []*commit, entries []*record.Entry) {
	for bytes := 0; c != nil; {
		batch, entries = append(batch, c), append(entries, c.entries...)
		for _, e := range c.entries {
			bytes += len(e.Raw)
		}
		if len(entries) >= batchRecords || bytes >= batchBytes {
			break
		}
		if c = f.waiting(); c == nil {
			runtime.Gosched() // the callers of the last batch may be about to come back
			c = f.waiting()
		}
	}
	return batch, entries
}

func (f *Feed) waiting() *commit {
	select {
	case c := <-f.commits:
		return c
	default:
		return nil
	}
}

// Stored returns an entry in the form that a store takes.
func Stored(e *record.Entry) Record {
	return Record{ID: e.ID, Data: e.Raw, Presence: e.Presence()}
}

func (f *Feed) commit(ctx context.Context, entries []*record.Entry, stored func()) error {
	records := make([]Record, len(entries))
	for i, e := range entries {
		records[i] = Stored(e)
	}
	x, err := f.config.Store.Append(ctx, records)
	if err != nil {
		return f.failure(err)
	}
	stored()
	now := f.now()
	for i, e := range entries {
		e.Seq, e.Seen = records[i].Seq, now
	}
	f.mu.Lock()
	next := x.Epoch == f.tail.Load().Epoch
	if next {
		f.acked = x.position()
		next = f.advance(entries, x, false)
	}
	f.mu.Unlock()
	if !next {
		// Other nodes' records come first. If this fails, the follower goes on trying.
		_ = f.Sync(ctx)
	}
	return nil
}

func (f *Feed) now() time.Time {
	if f.config.Timed {
		return time.Now()
	}
	return time.Time{}
}
