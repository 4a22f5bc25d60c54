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

// A DispatchStats says what became of an update on this node. A bundle counts once.
type DispatchStats struct {
	Entry *record.Entry
	// Of the subscribers whose selectors match it, Reached may read it and Withheld may not.
	Reached, Withheld int
	// uncounted is how many costly subscribers were left out, and spent the cost of those that were not.
	uncounted, spent int
}

// tallyBudget is the most matching that a tally does for costly subscribers: under a millisecond.
const tallyBudget = 1024

// count is called once for each subscriber that the index finds. feed.mu is held.
func (t *DispatchStats) count(s *Subscriber) {
	e := t.Entry
	if s.replayOnly || s.Reason() != 0 {
		return
	}
	if s.costly {
		cost := int(s.cost) * len(e.Topics)
		if t.spent+cost > tallyBudget {
			t.uncounted++
			return
		}
		t.spent += cost
		if !s.reader.Selectors.MatchesAny(e.Topics) {
			return
		}
	}
	if b := s.bundle; b != nil {
		if b.counted == e.Seq {
			return
		}
		b.counted = e.Seq
	}
	if s.mayRead(e) {
		t.Reached++
	} else {
		t.Withheld++
	}
}

// tracers are the functions that are told of tallies.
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

// Trace has a function told of each update's tally, in order and with publishers held up.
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

func (f *Feed) report(tallies []DispatchStats) {
	debugging := f.debugging()
	for _, t := range tallies {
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
