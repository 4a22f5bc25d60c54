package feed

import (
	"context"
	"errors"
	"math"
	"strconv"
	"time"

	"github.com/mercure/mercure/internal/record"
	"github.com/mercure/mercure/internal/wait"
)

const (
	pollInterval = time.Second // a read happens this often even if the store signals nothing
	pageRecords  = 1024
	pageBytes    = 256 << 10
	// preload is how much of the log a node loads when it starts, which is when
	// clients of a node that just stopped come to resume.
	preload = 4096
)

// follow brings in what other nodes append.
func (f *Feed) follow() {
	var failures int
	for {
		before := f.tail.Load().position()
		ctx, cancel := context.WithTimeout(f.ctx, pollInterval)
		timedOut := f.config.Store.Wait(ctx, before.Epoch, before.Seq) != nil && ctx.Err() != nil
		cancel()

		// If this node's own commit was the news, there is nothing to read.
		pause := time.Millisecond
		if f.tail.Load().position() == before {
			err := f.Sync(f.ctx)
			switch {
			case f.ctx.Err() != nil:
				return
			case err != nil:
				if failures++; failures == 1 {
					f.config.Log.Error("mercure: the store is down; streams stay open", "error", err)
				}
				pause = min(time.Duration(failures)*20*time.Millisecond, pollInterval/2)
			case failures > 0:
				f.config.Log.Info("mercure: the store is back")
				failures = 0
			case timedOut || f.tail.Load().position() != before:
				continue
			default:
				pause = 10 * time.Millisecond // a store that cries wolf must not make us spin
			}
		}
		if wait.For(f.ctx, pause) != nil {
			return
		}
	}
}

// Sync returns once this node has dispatched all that the store held when it
// was called. Callers that wait together share one read.
func (f *Feed) Sync(ctx context.Context) error {
	if f.ctx.Err() != nil {
		return ErrClosed
	}
	begun := f.pulls.Load()
	select {
	case f.pulling <- struct{}{}:
		defer func() { <-f.pulling }()
	case <-ctx.Done():
		return f.failure(ctx.Err())
	}
	if f.pulls.Load() == begun || f.pullCancelled {
		f.pulls.Add(1)
		pull, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(f.ctx, cancel)()
		f.pullErr = f.pull(pull)
		f.pullCancelled = f.pullErr != nil && ctx.Err() != nil
	}
	if f.pullErr != nil {
		return f.failure(f.pullErr)
	}
	return nil
}

func (f *Feed) pull(ctx context.Context) error {
	for goal := uint64(math.MaxUint64); ; {
		from := f.tail.Load().position()
		if from.Seq >= goal {
			return nil
		}
		entries, x, err := f.read(ctx, from.Seq)
		if err != nil {
			return err
		}
		if err := f.testify(ctx, x); err != nil {
			return err
		}
		goal = min(goal, x.Head)

		f.mu.Lock()
		if x.Epoch != from.Epoch {
			from = f.tail.Load().position() // a commit of the old epoch may have come in since
		}
		follows := x.contains(from) && (len(entries) > 0 || x.Head == from.Seq) && f.advance(entries, x, true)
		f.mu.Unlock()
		if !follows {
			f.config.Log.Warn("mercure: the store no longer has records that this node needs; all subscribers will resume, and be told of any gap")
			return f.restart(ctx)
		}
	}
}

// read returns a page of the log.
func (f *Feed) read(ctx context.Context, seq uint64) ([]*record.Entry, Extent, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	records, x, err := f.config.Store.Read(ctx, seq, pageRecords, pageBytes)
	if err != nil {
		return nil, x, err
	}
	entries, now := make([]*record.Entry, len(records)), f.now()
	for i, r := range records {
		e, err := record.Decode(r.Data)
		if err != nil && r.Seq > f.unreadable.Load() {
			f.unreadable.Store(r.Seq)
			f.config.Log.Error("mercure: a stored record cannot be read, and counts as a gap", "seq", r.Seq, "error", err)
		}
		if e.Kind == record.Loss && r.Seq > f.loss.Load() {
			f.loss.Store(r.Seq)
		}
		e.Seq, e.Seen, entries[i] = r.Seq, now, e
	}
	return entries, x, nil
}

// restart loads the newest part of the log and ends every subscriber, since
// what they were told no longer lines up with the store.
func (f *Feed) restart(ctx context.Context) error {
	_, end, err := f.read(ctx, math.MaxInt64)
	if err != nil {
		return err
	}
	f.unreadable.Store(0)
	f.loss.Store(0)
	start := end.Head - min(end.Head, preload)
	t := &tail{Extent: end, base: start, generation: f.tail.Load().generation + 1}
	for t.Head = start; t.Head < end.Head; {
		entries, x, err := f.read(ctx, t.Head)
		if err != nil {
			return err
		}
		if !x.contains(Position{t.Epoch, max(t.Head, end.Head)}) {
			return errors.New("the log was replaced while it was being read")
		}
		if t = t.extend(entries, x, func(*record.Entry) {}); len(entries) == 0 {
			t.Head = x.Head
		}
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	// Subscribers end first, so one that has not ended never sees the new tail.
	f.resetAll()
	f.ids = map[string]*indexedID{}
	for _, e := range t.entries {
		f.remember(e)
	}
	f.dispatched.Store(t.Head)
	f.tail.Store(t)
	f.restartWatcher(t.entries)
	return nil
}

// testify appends a Loss record if this node has seen or stored more of an epoch
// than survived. Without it, whoever had not yet read that far would carry on
// as if nothing had been lost.
func (f *Feed) testify(ctx context.Context, x Extent) error {
	f.mu.Lock()
	known := f.tail.Load().position()
	if f.acked.Epoch == known.Epoch {
		known.Seq = max(known.Seq, f.acked.Seq)
	}
	f.mu.Unlock()
	if end, continued := x.Ancestors[known.Epoch]; !continued || known.Seq <= end {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	id := CursorPrefix + "-loss-" + strconv.FormatUint(known.Epoch, 10) // so that one witness is enough
	seq, _, err := f.config.Store.Find(ctx, id)
	if err == nil && seq == 0 {
		f.config.Log.Error("mercure: the store has lost records that it had acknowledged; subscribers will be told of a gap")
		_, err = f.config.Store.Append(ctx, []Record{Stored(record.New(record.Loss, record.Update{ID: id}, ""))})
	}
	return err
}
