package history

import (
	"context"
	"errors"
	"slices"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/ctxsync"
)

var errOtherLog = errors.New("the store no longer has the log that this node followed")

// read reads a page of this history's log, and notes what the store has dropped. If the store now
// has a different log, read fails until the journal has replaced the history.
func (h *History) read(ctx context.Context, after uint64, limit tuning.Limit) (journal.Page, error) {
	log := h.current.Load().log
	page, err := h.journal.Read(ctx, after, limit)
	if err == nil && !page.Extent.Continues(log) {
		err = errOtherLog
	}
	if err != nil {
		return journal.Page{}, err
	}
	h.updateSnapshot(func(s *snapshot) { s.noteDropped(page.Extent) })
	return page, nil
}

// readWithRetry calls read, with backoff, until it succeeds or ctx ends.
func (h *History) readWithRetry(ctx context.Context, read func() (journal.Page, error)) (journal.Page, error) {
	for failures := 1; ; failures++ {
		page, err := read()
		if ctx.Err() != nil {
			return page, ctx.Err()
		}
		h.fetcher.setFailing(err != nil)
		if err == nil {
			return page, nil
		}
		if err := ctxsync.Sleep(ctx, ctxsync.Backoff(failures)); err != nil {
			return page, err
		}
	}
}

// A buildStep is the index of the records after the sequence number from, up to where the previous
// (newer) step began.
type buildStep struct {
	from     uint64
	segments []*segment // oldest first
}

// buildReadAhead is how many more steps may be read while an earlier one is still being read, so
// that the store and this node work at the same time.
const buildReadAhead = 2

// buildIndex extends the index back to the start of the log. It indexes the newest records first,
// as most readers are only a little behind.
func (h *History) buildIndex() {
	var inFlight []chan buildStep
	for through := h.current.Load().index.from; through > 0 || len(inFlight) > 0; {
		if through > 0 && len(inFlight) <= buildReadAhead {
			from, until := h.stepStart(through), through
			done := make(chan buildStep, 1)
			h.wg.Go(func() { done <- buildStep{from, h.indexRange(from, until)} })
			inFlight = append(inFlight, done)
			through = from
			continue
		}
		next := <-inFlight[0]
		if h.ctx.Err() != nil {
			return // the step may be incomplete
		}
		h.prependStep(next)
		inFlight = inFlight[1:]
	}
	close(h.indexBuilt)
}

// stepStart returns the sequence number after which the step that ends at through begins. In the
// part of the log where the store has dropped one retention class, the other class may have a few
// records far apart, which only reading forward can find. So all of that part is a single step.
func (h *History) stepStart(through uint64) uint64 {
	s := h.current.Load()
	size := uint64(h.sizes.BuildRecords)
	from := (through - 1) / size * size
	if from <= max(s.droppedThrough(record.UpdateClass), s.droppedThrough(record.PresenceClass)) {
		return 0
	}
	return from
}

// indexRange reads and indexes the records in the range (after, through]. It returns nil if the
// history is closed first.
func (h *History) indexRange(after, through uint64) (built []*segment) {
	for after < through {
		page, err := h.readWithRetry(h.ctx, func() (journal.Page, error) { return h.read(h.ctx, after, h.sizes.Read) })
		if err != nil {
			return nil
		}
		page = page.Until(through)
		h.fetcher.cacheIfRoom(page) // readers that are waiting for the index will need this page next
		built = append(built, h.hasher.buildSegments(h.journal.Scan(page))...)
		after = page.Through
	}
	return built
}

// prependStep adds a step to the old end of the index, and wakes the readers that were waiting for
// it.
func (h *History) prependStep(next buildStep) {
	for _, seg := range slices.Backward(next.segments) {
		h.updateSnapshot(func(s *snapshot) {
			grown := *s.index
			list := grown.byClass[seg.class]
			grown.byClass[seg.class] = list.withOlder(seg, s.droppedThrough(seg.class), h.sizes.SegmentKeys)
			s.index = &grown
		})
	}
	h.updateSnapshot(func(s *snapshot) {
		grown := *s.index
		grown.from = next.from
		s.index = &grown
	})
	h.fetcher.wakeIndexWaiters(next.from)
}
