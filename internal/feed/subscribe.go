package feed

import (
	"context"
	"slices"

	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/record"
)

// maxSharedCost is the most pattern matching (see match.Set.Cost) that dispatch
// does for one subscriber, about what a few socket writes cost. One that asks
// for more is shown the whole log and filters it on its own goroutine.
const maxSharedCost = 48

// An Audience is what someone may read.
type Audience struct {
	Grant match.Set
	// Restricted holds public updates to the grant as well.
	Restricted bool
}

// mayRead is the one place that decides who gets an update, live or replayed.
// One of the subscriber's selectors has matched it.
func (s *Sub) mayRead(e *record.Entry) bool {
	targeted := len(e.Targets) > 0
	if targeted && !slices.ContainsFunc(e.Targets, s.Grant.HasTarget) {
		return false
	}
	open := !e.Private && (targeted || !s.Restricted)
	return open || s.covered || s.Grant.MatchesAny(e.Topics)
}

// A Query is what a subscriber asks for.
type Query struct {
	Selectors match.Set
	Audience
	// Cursor is where to start: empty for now, else an id, a cursor or earliest.
	Cursor  string
	Subject string
	// HistoryOnly ends the subscription where the log stood when it began.
	HistoryOnly bool
	// Revocations is what [Feed.Revocations] said before the grant was checked.
	Revocations uint64
}

// A Waker is told when a subscriber has something to do. Wake must not block.
type Waker interface{ Wake() }

// Subscribe places a subscriber in the log. missed reports that the cursor is
// unknown or too old, so it starts with all that is kept.
func (f *Feed) Subscribe(ctx context.Context, q Query, waker Waker) (s *Sub, missed bool, err error) {
	var (
		from  Position
		found bool
	)
	switch {
	case !IsEarliest(q.Cursor) && q.Cursor != "":
		from, found, err = f.locate(ctx, q.Cursor)
	case q.Cursor != "" && f.config.Local:
		err = f.Sync(ctx) // so that what has aged out is known to have
	}
	if err != nil {
		return nil, false, err
	}
	s = &Sub{
		feed: f, waker: waker, selectors: q.Selectors, Audience: q.Audience, subject: q.Subject,
		covered:  q.Grant.Includes(q.Selectors),
		costly:   q.Selectors.Cost()+q.Grant.Cost() > maxSharedCost,
		presence: q.Selectors.MayMatchUnder(f.config.PresencePath) && q.Grant.MayMatchUnder(f.config.PresencePath),
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil, false, ErrClosed
	}
	t := f.tail.Load()
	s.generation, s.epoch, s.at, s.upto = t.generation, t.Epoch, t.Head, t.Head
	gone := f.floors(t.Extent)
	switch {
	case found && t.contains(from) && !s.lost(from.Seq, gone):
		// It goes on from after a loss, or it would meet it again each time it resumed.
		if s.at = from.Seq; f.loss.Load() <= t.Head {
			s.at = max(from.Seq, f.loss.Load())
		}
		missed = s.at != from.Seq
	case q.Cursor != "":
		missed = !IsEarliest(q.Cursor)
		s.at, s.fromOldest, s.lossesUntil = 0, true, t.Head
		s.forgive(gone)
	}
	if q.HistoryOnly {
		s.lastStretch = Finished
	}
	f.add(s)
	if s.subject != "" && f.revokedSince(q.Revocations, s.subject) {
		s.reason.Store(uint32(Revoked))
	}
	return s, missed, nil
}

// floors counts an unreadable record as dropped, with all before it.
func (f *Feed) floors(x Extent) floors {
	unreadable := f.unreadable.Load()
	return x.floors().merge(floors{unreadable, unreadable})
}

var wildcard = []*match.Selector{{Spec: match.Wildcard}}

func (f *Feed) add(s *Sub) {
	f.subs[s] = struct{}{}
	if s.subject != "" {
		if s.nextOfSubject = f.subjects[s.subject]; s.nextOfSubject != nil {
			s.nextOfSubject.prevOfSubject = s
		}
		f.subjects[s.subject] = s
	}
	selectors := s.selectors.List
	if s.costly {
		selectors = wildcard
	}
	s.slots = make([]match.Slot[*Sub], len(selectors))
	for i, selector := range selectors {
		f.index.Add(selector, s, &s.slots[i])
	}
}

// Close removes the subscriber from the feed. It may be called again.
func (s *Sub) Close() {
	f := s.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, ok := f.subs[s]; !ok {
		return
	}
	delete(f.subs, s)
	for i := range s.slots {
		f.index.Remove(&s.slots[i])
	}
	prev, next := s.prevOfSubject, s.nextOfSubject
	s.prevOfSubject, s.nextOfSubject = nil, nil
	if next != nil {
		next.prevOfSubject = prev
	}
	switch {
	case prev != nil:
		prev.nextOfSubject = next
	case next != nil:
		f.subjects[s.subject] = next
	default:
		delete(f.subjects, s.subject)
	}
}
