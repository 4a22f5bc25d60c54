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

// read reads this history's log, and takes in what the store has dropped. If the
// store has another log, that is an error until the journal has replaced the history.
func (h *History) read(ctx context.Context, after uint64, most tuning.Limit) (journal.Page, error) {
	log := h.current.Load().log
	page, err := h.journal.Read(ctx, after, most)
	if err == nil && !page.Extent.Continues(log) {
		err = errOtherLog
	}
	if err != nil {
		return journal.Page{}, err
	}
	h.change(func(s *snapshot) { s.noteDropped(page.Extent) })
	return page, nil
}

// persist reads until that works or ctx ends.
func (h *History) persist(ctx context.Context, read func() (journal.Page, error)) (journal.Page, error) {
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

// A step is the index of the records after from, up to where the last step began.
type step struct {
	from     uint64
	segments []*segment // oldest first
}

// buildAhead is how many steps may be read while an earlier one still is, so that
// the store and this node work at the same time.
const buildAhead = 2

// build grows the index back to the start of the log. It goes newest first, as most
// readers are only a little behind.
func (h *History) build() {
	var reading []chan step
	for through := h.current.Load().index.from; through > 0 || len(reading) > 0; {
		if through > 0 && len(reading) <= buildAhead {
			from, until, done := h.stepStart(through), through, make(chan step, 1)
			h.wg.Go(func() { done <- step{from, h.indexRange(from, until)} })
			reading, through = append(reading, done), from
			continue
		}
		next := <-reading[0]
		if h.ctx.Err() != nil {
			return // and the step may be incomplete
		}
		h.prepend(next)
		reading = reading[1:]
	}
	close(h.built)
}

// stepStart returns where the step that ends with a sequence number begins. Where a
// lane has been dropped, the other may have a few records far apart, which only
// reading forward can find. So that is all one step.
func (h *History) stepStart(through uint64) uint64 {
	s, size := h.current.Load(), uint64(h.sizes.BuildRecords)
	from := (through - 1) / size * size
	if from <= max(s.floor(record.UpdateClass), s.floor(record.PresenceClass)) {
		return 0
	}
	return from
}

func (h *History) indexRange(after, through uint64) (made []*segment) {
	for after < through {
		page, err := h.persist(h.ctx, func() (journal.Page, error) { return h.read(h.ctx, after, h.sizes.Read) })
		if err != nil {
			return nil
		}
		page = page.Until(through)
		h.fetcher.offer(page) // those who wait for the index are about to want it
		made, after = append(made, h.hasher.segments(h.journal.Scan(page))...), page.Through
	}
	return made
}

func (h *History) prepend(next step) {
	for _, seg := range slices.Backward(next.segments) {
		h.change(func(s *snapshot) {
			grown := *s.index
			grown.lanes[seg.lane] = grown.lanes[seg.lane].withOlder(seg, s.floor(seg.lane), h.sizes.SegmentKeys)
			s.index = &grown
		})
	}
	h.change(func(s *snapshot) {
		grown := *s.index
		grown.from = next.from
		s.index = &grown
	})
	h.fetcher.indexReaches(next.from)
}
