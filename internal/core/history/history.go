package history

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/match"
)

// Config configures a History.
type Config struct {
	Journal *journal.Journal
	Base    *match.Base
	Sizes   tuning.Sizes
}

// A History is what one node knows of one log. If the store's log is replaced, the History is
// replaced too, so a reader of the old History never sees the new log.
type History struct {
	journal *journal.Journal
	sizes   tuning.Sizes
	hasher  hasher

	ctx    context.Context // canceled by Close
	cancel context.CancelFunc
	wg     sync.WaitGroup

	// mu serializes the writers of current. Readers never take it.
	mu      sync.Mutex
	current atomic.Pointer[snapshot]
	// dropped remembers, per retention class, the records of retired segments.
	dropped [record.NumClasses]droppedTable

	indexBuilt chan struct{} // closed once the index reaches the start of the log
	lookupSlot chan struct{} // held during Store.Find, so that id lookups never wait behind page reads
	fetcher    fetcher
}

// New returns the history of a log. recent holds all of the log's entries after the sequence number
// base. The older records are indexed in the background.
func New(config Config, base uint64, recent []*record.Entry, extent position.Extent) *History {
	h := &History{
		journal: config.Journal, sizes: config.Sizes, hasher: newHasher(config.Base),
		indexBuilt: make(chan struct{}), lookupSlot: make(chan struct{}, 1),
	}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.fetcher.init(config.Sizes)
	for class := range h.dropped {
		h.dropped[class].size = config.Sizes.DroppedBuckets
	}
	h.current.Store(&snapshot{base: base, index: &index{from: base, through: base}})
	h.Add(recent, extent)
	if base == 0 {
		close(h.indexBuilt)
	} else {
		h.wg.Go(h.buildIndex)
	}
	return h
}

// Close stops all reads of the store, and waits for them to end. Readers may continue with what is
// in memory.
func (h *History) Close() {
	h.cancel()
	h.fetcher.close()
	h.wg.Wait()
}

// Add appends the log's next entries. extent.Head is the sequence number of the last one.
func (h *History) Add(entries []*record.Entry, extent position.Extent) {
	h.updateSnapshot(func(s *snapshot) {
		s.log.Epoch, s.log.Head, s.log.Ancestors = extent.Epoch, extent.Head, extent.Ancestors
		s.noteDropped(extent)
		s.appendEntries(entries)
	})
}

// updateSnapshot applies a change to a copy of the current snapshot, restores the copy's
// invariants, and publishes it.
func (h *History) updateSnapshot(apply func(*snapshot)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := *h.current.Load()
	apply(&s)
	s.trim(h.sizes, func() { h.indexTail(&s) })
	if s.unindexedTopics >= h.sizes.UnindexedTopics {
		h.indexTail(&s)
	}
	h.retireSegments(&s)
	h.current.Store(&s)
}

// indexTail extends the index up to the head of the log.
func (h *History) indexTail(s *snapshot) {
	grown := *s.index
	for _, seg := range h.hasher.buildSegments(slices.Values(s.after(grown.through))) {
		list := grown.byClass[seg.class]
		grown.byClass[seg.class] = list.withNewer(seg, s.droppedThrough(seg.class), h.sizes.SegmentKeys)
	}
	grown.through = s.log.Head
	s.index = &grown
	s.unindexedTopics = 0
}

// retireSegments moves segments from the index to the table of dropped records, once all of their
// records have left both the store and the tail.
func (h *History) retireSegments(s *snapshot) {
	for class := range record.NumClasses {
		unavailable := s.unavailableThrough(class)
		for list := s.index.byClass[class]; len(list) > 0 && list[0].last <= unavailable; list = list[1:] {
			h.dropped[class].addSegment(list[0])
			shrunk := *s.index
			shrunk.byClass[class] = append(segmentList(nil), list[1:]...) // a new array, so that the segment can be freed
			s.index = &shrunk
		}
	}
}

// Position returns the position just after a record that has been added to the history.
func (h *History) Position(seq uint64) position.Position {
	return position.Position{Epoch: h.current.Load().log.Epoch, Seq: seq}
}

// Kept returns how many records follow the last update that the store has dropped.
func (h *History) Kept() uint64 {
	s := h.current.Load()
	return s.log.Head - s.droppedThrough(record.UpdateClass)
}

// Contains reports whether p is a position in the part of the log that has been added so far.
func (h *History) Contains(p position.Position) bool { return h.current.Load().log.Contains(p) }
