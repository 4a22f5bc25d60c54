package history

import (
	"context"
	"errors"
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
	// maxPageReads is how many pages may be read at once, so that a large number of readers cannot
	// starve publishers of store connections.
	maxPageReads = 3
	// sweepInterval is the minimum time that an unused page stays in the cache.
	sweepInterval = 30 * time.Second
	// maxUnreadable is how many unreadable records the fetcher remembers.
	maxUnreadable = 64
)

// errWait means that the reader has to wait for the store, and will be woken.
var errWait = errors.New("the next record has yet to be read")

// A fetcher reads pages from the store on behalf of readers, and tracks the readers that are
// waiting.
type fetcher struct {
	readSlots chan struct{} // a semaphore of size maxPageReads
	failing   atomic.Bool   // the last read of the store failed

	mu      sync.Mutex
	closed  bool
	cache   pageCache
	sweeper *time.Timer          // nil while the cache is empty
	loads   map[uint64]*pageLoad // the reads in progress, keyed by pageLoad.after
	// indexWaiters are the readers that are waiting for the index to reach their position.
	indexWaiters readerSet
	// unreadable holds the sequence numbers of the records most recently found to be unreadable in
	// a page.
	unreadable []uint64
}

// A readerSet is a set of readers that are waiting for the same thing.
type readerSet map[*Reader]struct{}

// A pageLoad is one read of the store. It is canceled when no reader is waiting for it any more.
type pageLoad struct {
	after   uint64 // the read starts after this sequence number
	readers readerSet
	cancel  context.CancelFunc
}

// A readRequest says what a reader is waiting for, and then holds the result.
type readRequest struct {
	// seq is the sequence number of the record that the reader needs. While the reader is waiting
	// for the index, seq is its position.
	seq  uint64
	load *pageLoad // the read that the reader is waiting for, if any
	// answered is true once record holds what the store has for seq. Each reader gets its own copy,
	// so it makes progress even if the page is evicted from the cache at once.
	answered bool
	record   journal.Record
}

// closedRequest is a sentinel: the request of every reader that has been closed.
var closedRequest = new(readRequest)

func (f *fetcher) init(sizes tuning.Sizes) {
	f.readSlots = make(chan struct{}, maxPageReads)
	f.loads = map[uint64]*pageLoad{}
	f.indexWaiters = readerSet{}
	f.cache.pageRecords = uint64(sizes.Page.Records)
	f.cache.maxBytes = sizes.CacheBytes
}

// fetch returns a record that is older than the tail, or the zero Record if the store no longer has
// it. If the record has yet to be read, fetch returns errWait, and the reader is woken later.
func (h *History) fetch(r *Reader, seq uint64) (journal.Record, error) {
	f := &h.fetcher
	f.mu.Lock()
	defer f.mu.Unlock()
	if req := r.request; req != nil && req.seq == seq && req.load != nil {
		return journal.Record{}, errWait
	} else if req != nil && req.seq == seq && req.answered {
		r.request = nil
		return req.record, nil
	}
	f.cancelRequest(r)
	if stored, ok := f.cache.get(seq); ok {
		return stored, nil
	}
	if f.closed || r.request == closedRequest {
		return journal.Record{}, fault.HubClosed
	}
	r.request = &readRequest{seq: seq}
	if start := f.cache.pageStart(seq); f.cache.pages[start] == nil {
		h.joinLoad(r, start)
	} else {
		h.joinLoad(r, seq-1) // an earlier read returned only part of this page
	}
	return journal.Record{}, errWait
}

// joinLoad makes a reader wait for the read that starts after a sequence number, and starts that
// read if necessary. The caller holds fetcher.mu.
func (h *History) joinLoad(r *Reader, after uint64) {
	f := &h.fetcher
	l := f.loads[after]
	if l == nil {
		ctx, cancel := context.WithCancel(h.ctx)
		l = &pageLoad{after: after, readers: readerSet{}, cancel: cancel}
		f.loads[after] = l
		h.wg.Go(func() { h.runLoad(ctx, l) })
	}
	l.readers[r] = struct{}{}
	r.request.load = l
}

// cancelRequest ends a reader's wait, and cancels its read if no other reader is waiting for it.
// The caller holds f.mu.
func (f *fetcher) cancelRequest(r *Reader) {
	if r.request == nil || r.request == closedRequest {
		return
	}
	delete(f.indexWaiters, r)
	if l := r.request.load; l != nil {
		delete(l.readers, r)
		if len(l.readers) == 0 {
			l.cancel()
			delete(f.loads, l.after)
		}
	}
	r.request = nil
}

func (f *fetcher) closeReader(r *Reader) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cancelRequest(r)
	r.request = closedRequest
}

// runLoad reads a page, gives each waiting reader its record, and wakes it. A reader whose record
// the read did not reach joins another read.
func (h *History) runLoad(ctx context.Context, l *pageLoad) {
	defer l.cancel()
	f := &h.fetcher
	end := f.cache.pageStart(l.after+1) + f.cache.pageRecords
	page, err := h.readWithRetry(ctx, func() (journal.Page, error) {
		select {
		case f.readSlots <- struct{}{}:
			defer func() { <-f.readSlots }()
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
		return // no reader is waiting any more, or the history is closing
	}
	page = page.Until(end)
	f.cachePage(page)
	delete(f.loads, l.after)
	for r := range l.readers {
		req := r.request
		if !covers(page, req.seq) {
			h.joinLoad(r, req.seq-1)
			continue
		}
		req.load, req.answered, req.record = nil, true, recordIn(page, req.seq)
		r.waker.Wake()
	}
}

// cacheIfRoom caches a page that no reader has asked for, unless the cache is nearly full.
func (f *fetcher) cacheIfRoom(page journal.Page) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.cache.bytes < f.cache.maxBytes-f.cache.maxBytes/16 {
		f.cachePage(page)
	}
}

// cachePage puts a page in the cache. The caller holds f.mu.
func (f *fetcher) cachePage(page journal.Page) {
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

// awaitIndex arranges for a reader to be woken when the index reaches back to its position. It
// always returns an error: errWait, or fault.HubClosed.
func (h *History) awaitIndex(r *Reader) error {
	f := &h.fetcher
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cancelRequest(r)
	switch {
	case h.current.Load().index.from <= r.at:
		r.waker.Wake() // the index has reached the position in the meantime
	case f.closed || r.request == closedRequest:
		return fault.HubClosed
	default:
		r.request = &readRequest{seq: r.at}
		f.indexWaiters[r] = struct{}{}
	}
	return errWait
}

// wakeIndexWaiters wakes the readers whose positions are covered by an index that starts after
// from.
func (f *fetcher) wakeIndexWaiters(from uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for r := range f.indexWaiters {
		if r.request.seq >= from {
			f.cancelRequest(r)
			r.waker.Wake()
		}
	}
}

// setFailing records whether the last read failed. When the store begins to fail, it wakes all
// waiting readers, since some may prefer to give up. See [Reader.Stuck].
func (f *fetcher) setFailing(failing bool) {
	wasFailing := f.failing.Swap(failing)
	if failing && !wasFailing {
		f.mu.Lock()
		defer f.mu.Unlock()
		for _, r := range f.waitingReaders() {
			r.waker.Wake()
		}
	}
}

// waitingReaders returns every reader that is waiting. The caller holds f.mu.
func (f *fetcher) waitingReaders() []*Reader {
	all := slices.Collect(maps.Keys(f.indexWaiters))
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
	for _, r := range f.waitingReaders() {
		f.cancelRequest(r)
		r.waker.Wake()
	}
}

func (f *fetcher) noteUnreadable(seq uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !slices.Contains(f.unreadable, seq) {
		f.unreadable = append(f.unreadable[max(len(f.unreadable)+1-maxUnreadable, 0):], seq)
	}
}

// unreadableRecords returns f.unreadable. The elements of the returned slice are never modified.
func (f *fetcher) unreadableRecords() []uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.unreadable
}
