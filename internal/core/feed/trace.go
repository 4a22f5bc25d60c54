package feed

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// DispatchStats says what became of an update on this node. A bundle counts once.
type DispatchStats struct {
	Entry *record.Entry
	// Of the subscribers whose selectors match it, Reached may read it and Withheld may not.
	Reached, Withheld int
	// uncounted is how many costly subscribers were left out, and spent is the cost of matching the others.
	uncounted, spent int
}

// countingBudget is the most matching that is done per update to count costly subscribers. It takes under
// a millisecond.
const countingBudget = 1024

// count is called once for each subscriber that the index finds. The caller holds Feed.mu.
func (stats *DispatchStats) count(s *Subscriber) {
	e := stats.Entry
	if !s.state.isOpen() {
		return
	}
	if s.Costly() {
		cost := int(s.cost) * len(e.Topics)
		if stats.spent+cost > countingBudget {
			stats.uncounted++
			return
		}
		stats.spent += cost
		if !s.interest.Selectors.MatchesAny(e.Topics) {
			return
		}
	}
	if s.interest.MayRead(e) {
		stats.Reached++
	} else {
		stats.Withheld++
	}
}

// tracers are the functions that are given the statistics.
type tracers struct {
	mu   sync.Mutex // orders changes of list, which is replaced and never altered
	list atomic.Pointer[[]*func(DispatchStats)]
}

func (t *tracers) load() []*func(DispatchStats) {
	if list := t.list.Load(); list != nil {
		return *list
	}
	return nil
}

// Trace calls a function with each update's statistics, in order. Publishers wait for it.
func (f *Feed) Trace(trace func(DispatchStats)) (stop func()) {
	t := &f.tracers
	t.mu.Lock()
	defer t.mu.Unlock()
	t.list.Store(new(append(slices.Clone(t.load()), &trace)))
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.list.Store(new(slices.DeleteFunc(slices.Clone(t.load()), func(other *func(DispatchStats)) bool { return other == &trace })))
	}
}

func (f *Feed) debugging() bool {
	return f.config.Log != nil && f.config.Log.Enabled(context.Background(), slog.LevelDebug)
}

func (f *Feed) traced() bool { return len(f.tracers.load()) > 0 || f.debugging() }

func (f *Feed) report(all []DispatchStats) {
	debugging := f.debugging()
	for _, t := range all {
		e := t.Entry
		if e == nil || !e.IsUpdate() {
			continue
		}
		if debugging {
			f.config.Log.Debug("mercure: update dispatched", "id", e.ID, "topics", fault.List(append([]string{e.Topic}, e.Alternates...)),
				"type", e.Type, "private", e.Private, "reached", t.Reached, "withheld", t.Withheld, "uncounted", t.uncounted)
		}
		for _, trace := range f.tracers.load() {
			(*trace)(t)
		}
	}
}
