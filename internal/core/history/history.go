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

// A History is what one node knows of one log. If the store's log is replaced, so
// is the History, and a reader of the old one never sees the new log.
type History struct {
	journal *journal.Journal
	sizes   tuning.Sizes
	hasher  hasher

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu      sync.Mutex // orders changes of current; readers never take it
	current atomic.Pointer[snapshot]
	dropped [record.NumClasses]table

	built     chan struct{} // closed once the index reaches the start of the log
	lookingUp chan struct{} // held for a Find, which never waits behind pages
	fetcher   fetcher
}

// New returns the history of a log, of which recent is all after the sequence
// number base. It indexes the rest in the background.
func New(config Config, base uint64, recent []*record.Entry, x position.Extent) *History {
	h := &History{
		journal: config.Journal, sizes: config.Sizes, hasher: newHasher(config.Base),
		built: make(chan struct{}), lookingUp: make(chan struct{}, 1),
	}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.fetcher.init(config.Sizes)
	for lane := range h.dropped {
		h.dropped[lane].size = config.Sizes.DroppedBuckets
	}
	h.current.Store(&snapshot{base: base, index: &index{from: base, through: base}})
	h.Add(recent, x)
	if base == 0 {
		close(h.built)
	} else {
		h.wg.Go(h.build)
	}
	return h
}

// Close stops all reading of the store, and waits for that. Readers may go on with
// what is in memory.
func (h *History) Close() {
	h.cancel()
	h.fetcher.close()
	h.wg.Wait()
}

// Add takes the log's next entries, of which x.Head is the last.
func (h *History) Add(entries []*record.Entry, x position.Extent) {
	h.change(func(s *snapshot) {
		s.log.Epoch, s.log.Head, s.log.Ancestors = x.Epoch, x.Head, x.Ancestors
		s.noteDropped(x)
		s.grow(entries)
	})
}

// change replaces the snapshot, and restores its invariants.
func (h *History) change(apply func(*snapshot)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := *h.current.Load()
	apply(&s)
	s.trim(h.sizes, func() { h.indexTail(&s) })
	if s.unindexed >= h.sizes.Unindexed {
		h.indexTail(&s)
	}
	h.retire(&s)
	h.current.Store(&s)
}

// indexTail makes the index reach the head.
func (h *History) indexTail(s *snapshot) {
	grown := *s.index
	for _, seg := range h.hasher.segments(slices.Values(s.after(grown.through))) {
		grown.lanes[seg.lane] = grown.lanes[seg.lane].withNewer(seg, s.floor(seg.lane), h.sizes.SegmentKeys)
	}
	grown.through = s.log.Head
	s.index, s.unindexed = &grown, 0
}

// retire moves segments from the index to the table, once none of their records
// can be had.
func (h *History) retire(s *snapshot) {
	for lane := range record.NumClasses {
		for list := s.index.lanes[lane]; len(list) > 0 && list[0].last <= s.gone(lane); list = list[1:] {
			h.dropped[lane].absorb(list[0])
			shrunk := *s.index
			shrunk.lanes[lane] = append(segments(nil), list[1:]...) // a new array, so that the segment can be freed
			s.index = &shrunk
		}
	}
}

// Position returns the place after a record that the history has had.
func (h *History) Position(seq uint64) position.Position {
	return position.Position{Epoch: h.current.Load().log.Epoch, Seq: seq}
}

// Kept returns how many records follow the last update that the store has dropped.
func (h *History) Kept() uint64 {
	s := h.current.Load()
	return s.log.Head - s.floor(record.UpdateClass)
}

// Contains reports whether p is a place in the log so far.
func (h *History) Contains(p position.Position) bool { return h.current.Load().log.Contains(p) }
