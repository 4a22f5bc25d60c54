package history

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/fault"
)

const (
	// pageSlots is how many pages are read at once, so that a crowd of readers cannot
	// starve publishers of connections.
	pageSlots = 3
	// sweepInterval is how long a page that nobody uses stays in the cache, at least.
	sweepInterval = 30 * time.Second
	maxSpoiled    = 64
)

// A fetcher has the readers that wait, and the pages that are read for them.
type fetcher struct {
	slots   chan struct{}
	failing atomic.Bool // the last read of the store failed

	mu      sync.Mutex
	closed  bool
	cache   cache
	sweeper *time.Timer      // nil while the cache is empty
	loads   map[uint64]*load // by the sequence number that they read after
	// unindexed are the readers that wait for the index.
	unindexed queue
	// spoiled are the records that were last found unreadable in a page.
	spoiled []uint64
}

// A queue is readers that wait for the same thing.
type queue map[*Reader]struct{}

// A load is one read, which lasts for as long as anyone waits for it.
type load struct {
	after   uint64
	readers queue
	cancel  context.CancelFunc
}

// A ticket is what a reader waits for, or has been handed.
type ticket struct {
	// seq is the record that it wants, or while it waits for the index, its position.
	seq  uint64
	load *load // that it is waiting for, if any
	// answered says that record is what the store has for seq. A reader gets its own
	// copy, so it goes on however soon the page leaves the cache.
	answered bool
	record   journal.Record
}

// withdrawn is the ticket of every reader that has been closed.
var withdrawn = new(ticket)

func (f *fetcher) init(z tuning.Sizes) {
	f.slots, f.loads, f.unindexed = make(chan struct{}, pageSlots), map[uint64]*load{}, queue{}
	f.cache.pageRecords, f.cache.maxBytes = uint64(z.Page.Records), z.CacheBytes
}

// fetch returns a record from before the tail, or the zero Record if the store no
// longer has it.
func (h *History) fetch(r *Reader, seq uint64) (journal.Record, error) {
	f := &h.fetcher
	f.mu.Lock()
	defer f.mu.Unlock()
	if t := r.ticket; t != nil && t.seq == seq && t.load != nil {
		return journal.Record{}, ErrWait
	} else if t != nil && t.seq == seq && t.answered {
		r.ticket = nil
		return t.record, nil
	}
	f.leave(r)
	if stored, ok := f.cache.get(seq); ok {
		return stored, nil
	}
	if f.closed || r.ticket == withdrawn {
		return journal.Record{}, fault.HubClosed
	}
	r.ticket = &ticket{seq: seq}
	if start := f.cache.start(seq); f.cache.pages[start] == nil {
		h.join(r, start)
	} else {
		h.join(r, seq-1) // the page is known not to come in one read
	}
	return journal.Record{}, ErrWait
}

// join has a reader wait for the read after a sequence number. fetcher.mu is held.
func (h *History) join(r *Reader, after uint64) {
	f := &h.fetcher
	l := f.loads[after]
	if l == nil {
		ctx, cancel := context.WithCancel(h.ctx)
		l = &load{after: after, readers: queue{}, cancel: cancel}
		f.loads[after] = l
		h.wg.Go(func() { h.load(ctx, l) })
	}
	l.readers[r], r.ticket.load = struct{}{}, l
}

// leave ends a reader's wait, and any read that nobody else waits for. f.mu is held.
func (f *fetcher) leave(r *Reader) {
	if r.ticket == nil || r.ticket == withdrawn {
		return
	}
	delete(f.unindexed, r)
	if l := r.ticket.load; l != nil {
		delete(l.readers, r)
		if len(l.readers) == 0 {
			l.cancel()
			delete(f.loads, l.after)
		}
	}
	r.ticket = nil
}

func (f *fetcher) withdraw(r *Reader) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.leave(r)
	r.ticket = withdrawn
}

func (h *History) load(ctx context.Context, l *load) {
	defer l.cancel()
	f := &h.fetcher
	end := f.cache.start(l.after+1) + f.cache.pageRecords
	page, err := h.persist(ctx, func() (journal.Page, error) {
		select {
		case f.slots <- struct{}{}:
			defer func() { <-f.slots }()
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return journal.Page{}, ctx.Err()
		}
		return h.read(ctx, l.after, tuning.Limit{Records: int(end - l.after), Bytes: h.sizes.Page.Bytes})
	})

	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil || ctx.Err() != nil {
		return // nobody waits, or the history is closing
	}
	page = page.Until(end)
	f.keep(page)
	delete(f.loads, l.after)
	for r := range l.readers {
		t := r.ticket
		if !covers(page, t.seq) {
			h.join(r, t.seq-1)
			continue
		}
		t.load, t.answered, t.record = nil, true, recordIn(page, t.seq)
		r.Waker.Wake()
	}
}

// offer keeps a page that nobody has asked for, if there is room.
func (f *fetcher) offer(page journal.Page) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.cache.bytes < f.cache.maxBytes-f.cache.maxBytes/16 {
		f.keep(page)
	}
}

// keep puts a page in the cache. f.mu is held.
func (f *fetcher) keep(page journal.Page) {
	if f.closed {
		return
	}
	f.cache.put(page)
	if f.sweeper == nil {
		f.sweeper = time.AfterFunc(sweepInterval, f.sweep)
	}
}

func (f *fetcher) sweep() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cache.sweep()
	if f.cache.bytes == 0 || f.closed {
		f.sweeper = nil
	} else {
		f.sweeper.Reset(sweepInterval)
	}
}

// awaitIndex has a reader woken when the index reaches back to its position. It
// always returns an error.
func (h *History) awaitIndex(r *Reader) error {
	f := &h.fetcher
	f.mu.Lock()
	defer f.mu.Unlock()
	f.leave(r)
	switch {
	case h.current.Load().index.from <= r.at:
		r.Waker.Wake() // it has just done so
	case f.closed || r.ticket == withdrawn:
		return fault.HubClosed
	default:
		r.ticket, f.unindexed[r] = &ticket{seq: r.at}, struct{}{}
	}
	return ErrWait
}

func (f *fetcher) indexReaches(from uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for r := range f.unindexed {
		if r.ticket.seq >= from {
			f.leave(r)
			r.Waker.Wake()
		}
	}
}

// setFailing wakes all who wait as the store begins to fail, since some may prefer
// to give up. See [Reader.Stuck].
func (f *fetcher) setFailing(failing bool) {
	if was := f.failing.Swap(failing); failing && !was {
		f.mu.Lock()
		defer f.mu.Unlock()
		for _, r := range f.waiting() {
			r.Waker.Wake()
		}
	}
}

// waiting returns every reader that waits. f.mu is held.
func (f *fetcher) waiting() []*Reader {
	all := slices.Collect(maps.Keys(f.unindexed))
	for _, l := range f.loads {
		all = slices.AppendSeq(all, maps.Keys(l.readers))
	}
	return all
}

func (f *fetcher) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed = true
	if f.sweeper != nil {
		f.sweeper.Stop()
	}
	for _, r := range f.waiting() {
		f.leave(r)
		r.Waker.Wake()
	}
}

func (f *fetcher) noteSpoiled(seq uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !slices.Contains(f.spoiled, seq) {
		f.spoiled = append(f.spoiled[max(len(f.spoiled)+1-maxSpoiled, 0):], seq)
	}
}

// spoiledRecords returns a slice that will not be changed.
func (f *fetcher) spoiledRecords() []uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.spoiled
}
