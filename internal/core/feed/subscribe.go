package feed

import (
	"context"
	"math"
	"time"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// maxSharedCost is the most pattern matching (see match.Set.Cost) that dispatch
// does for one subscriber, about what a few socket writes cost. One that asks
// for more is shown the whole log and filters it on its own goroutine.
const maxSharedCost = 48

// A Query is what a subscriber asks for.
type Query struct {
	Selectors, Grant match.Set
	// Restricted holds public updates to the grant as well.
	Restricted bool
	// Cursor is where to start: empty for now, else an id, a cursor or earliest.
	Cursor  string
	Subject string
	// HistoryOnly ends the subscription where the log stood when it began.
	HistoryOnly bool
	// Latest asks for current values, which the feed must have. Ready then asks for
	// ErrReady, and Interval is the least time from one batch of updates to the next.
	Latest, Ready bool
	Interval      time.Duration
	// Revocations is what [Feed.Revocations] said before the grant was checked.
	Revocations uint64
}

// Interest returns what decides which updates a query gets.
func (f *Feed) Interest(q Query) history.Interest {
	return history.NewInterest(q.Selectors, q.Grant, q.Restricted, f.config.PresencePath)
}

// Subscribe places a subscriber in the log. missed reports a gap: the cursor is
// unknown, or something that concerns the subscriber has been lost since.
func (f *Feed) Subscribe(ctx context.Context, q Query, waker history.Waker) (s *Subscriber, missed bool, err error) {
	return f.subscribe(ctx, q, waker, nil)
}

func (f *Feed) subscribe(ctx context.Context, q Query, waker history.Waker, bundle *Bundle) (s *Subscriber, missed bool, err error) {
	interest := f.Interest(q)
	var from position.Position
	if q.Cursor != "" {
		from, err = f.locate(ctx, interest, q.Cursor)
		if err != nil {
			return nil, false, err
		}
	}
	s, err = f.add(q, interest, waker, bundle)
	if err != nil {
		return nil, false, err
	}
	s.taken.last = s.reader.At()
	if q.HistoryOnly {
		s.lastTaken = Finished
	}
	switch {
	case position.IsEarliest(q.Cursor):
		s.reader.Rewind()
	case q.Cursor != "":
		missed = s.reader.Resume(from)
	}
	if q.Latest {
		if missed || q.Cursor == "" || position.IsEarliest(q.Cursor) {
			from.SnapshotFrom = 1 // all of them
		}
		s.startLatest(q, from.SnapshotFrom)
	}
	return s, missed, nil
}

// locate asks the new history too, if the log is replaced while it is asking.
func (f *Feed) locate(ctx context.Context, interest history.Interest, cursor string) (position.Position, error) {
	const tries = 3
	for range tries {
		v := f.view.Load()
		p, err := v.Locate(ctx, &interest, cursor)
		if err == nil && p == (position.Position{}) && v.values != nil && position.IsID(cursor) {
			// A value outlives its record. An id that a publisher chose for one which the
			// subscriber cannot see is not the id that it has.
			p, err = v.values.Find(ctx, cursor, func(e *record.Entry) bool {
				return e.GeneratedID || interest.NeedsNoGrant(e) || interest.Concerns(e)
			})
		}
		if f.view.Load() == v {
			return p, err
		}
	}
	return position.Position{}, nil // which is a gap
}

var wildcard = []*match.Selector{{Spec: match.Wildcard}}

// add returns a subscriber at the head, which will be marked for all that follows.
func (f *Feed) add(q Query, interest history.Interest, waker history.Waker, bundle *Bundle) (*Subscriber, error) {
	s, selectors := &Subscriber{feed: f, subject: q.Subject, bundle: bundle, replayOnly: q.HistoryOnly}, q.Selectors.List
	s.cost = uint16(min(interest.Cost(), math.MaxUint16))
	switch {
	case s.cost > maxSharedCost:
		s.costly, selectors = true, wildcard
	case bundle != nil && bundle.cost > maxSharedCost:
		// As wildcards, all the members would be marked for every update.
		s.costly, selectors = true, nil
		for _, selector := range q.Selectors.List {
			selectors = append(selectors, selector.Widened())
		}
	}
	s.slots = make([]match.Slot[*Subscriber], len(selectors))

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil, fault.HubClosed
	}
	s.view = f.view.Load()
	s.reader = s.view.Reader(interest, waker, s.view.dispatched.Load())
	f.subs[s] = struct{}{}
	for i, selector := range selectors {
		f.index.Add(selector, s, &s.slots[i])
	}
	if s.subject == "" {
		return s, nil
	}
	s.reason.Store(uint32(f.revocations.since(q.Revocations, s.subject)))
	s.nextOfSubject, f.subjects[s.subject] = f.subjects[s.subject], s
	if s.nextOfSubject != nil {
		s.nextOfSubject.prevOfSubject = s
	}
	return s, nil
}

// Close removes the subscriber from the feed, once it has ended. It may be called again.
func (s *Subscriber) Close() {
	s.reader.Close()
	if s.latest != nil {
		s.closeLatest()
	}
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
