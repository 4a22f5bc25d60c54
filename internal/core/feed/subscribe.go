package feed

import (
	"context"
	"math"
	"slices"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// maxDispatchCost is the most pattern matching (see match.Set.Cost) that dispatch does for one subscriber.
// It is about what a few socket writes cost.
const maxDispatchCost = 48

// Subscribe places a subscriber in the log. gaps has the numbers of the members that start with a gap,
// because the cursor is unknown, or something that concerns the member has been lost since.
func (f *Feed) Subscribe(ctx context.Context, q Query, listener Listener) (s *Subscriber, gaps []int, err error) {
	plans, err := f.planInboxes(q)
	if err != nil {
		return nil, nil, err
	}
	s = f.newSubscriber(q, plans, listener)
	var from []position.Position // nil if no member has a cursor
	if slices.ContainsFunc(q.Members, func(m Member) bool { return m.Cursor != "" }) {
		from, err = f.locate(ctx, &s.interest, q.Members)
		if err != nil {
			return nil, nil, err
		}
	}
	if err := f.add(s, plans, q, from); err != nil {
		return nil, nil, err
	}
	for i, plan := range plans {
		if plan.interval > 0 {
			s.inboxes[i].throttle = newThrottle(plan.interval, plan.firstWait(q.Members), listener.Wake)
		}
	}
	gaps, err = s.startFirstPass(ctx, q.Members, from)
	if err != nil {
		s.Close()
		return nil, nil, err
	}
	return s, gaps, nil
}

func (f *Feed) newSubscriber(q Query, plans []inboxPlan, listener Listener) *Subscriber {
	s := allocateSubscriber(len(plans), len(q.Members))
	s.listener = listener
	s.interest = f.Interest(q)
	s.cost = int32(min(s.interest.Cost(), math.MaxInt32))
	s.subject = q.Subject
	s.historyOnly = q.HistoryOnly
	s.announceReady = q.Ready
	for i, plan := range plans {
		in := &s.inboxes[i]
		in.subscriber = s
		for _, number := range plan.members {
			asked := q.Members[number]
			s.members[number] = member{
				inbox: in, number: int32(number), latest: asked.Latest, watchesPresence: s.interest.WatchesPresence(asked.Selectors),
			}
			s.hasLatest = s.hasLatest || asked.Latest
		}
	}
	if len(s.members) > 1 {
		s.routes = newRoutes(q)
	}
	return s
}

// allocateSubscriber makes one allocation for a subscriber with one member. That is most of what an idle
// detached stream takes, and small objects that live long would keep spans of the heap from being freed.
func allocateSubscriber(inboxes, members int) *Subscriber {
	if members > 1 {
		return &Subscriber{inboxes: make([]inbox, inboxes), members: make([]member, members)}
	}
	whole := new(struct {
		Subscriber
		inbox  [1]inbox
		member [1]member
	})
	whole.inboxes, whole.members = whole.inbox[:], whole.member[:]
	return &whole.Subscriber
}

// locate returns the position of each member's cursor. If the log is replaced meanwhile, it asks the new
// history too.
func (f *Feed) locate(ctx context.Context, interest *history.Interest, members []Member) ([]position.Position, error) {
	cursors := make([]history.Cursor, len(members))
	for i, m := range members {
		cursors[i] = history.Cursor{Text: m.Cursor, Selectors: m.Selectors}
	}
	const tries = 3
	for range tries {
		v := f.view.Load()
		positions, err := v.Locate(ctx, interest, cursors)
		if err == nil && v.values != nil {
			err = v.locateValues(ctx, interest, cursors, positions)
		}
		if f.view.Load() == v {
			return positions, err
		}
	}
	return make([]position.Position, len(members)), nil // each of which is a gap
}

// locateValues fills in the positions of ids that only current values have, since a value outlives its record.
func (v *view) locateValues(ctx context.Context, interest *history.Interest, cursors []history.Cursor, positions []position.Position) error {
	found := map[string]position.Position{}
	for i, cursor := range cursors {
		if cursor.Text == "" || !position.IsID(cursor.Text) || positions[i] != (position.Position{}) {
			continue
		}
		if _, asked := found[cursor.Text]; !asked {
			e, err := v.values.Find(ctx, cursor.Text)
			if err != nil {
				return err
			}
			found[cursor.Text] = position.Position{}
			// If a publisher chose the id for a value that the subscriber cannot see, the subscriber has it
			// from another update.
			if e != nil && (e.GeneratedID || interest.NeedsNoGrant(e) || interest.Concerns(e)) {
				found[cursor.Text] = v.Position(e.Seq)
			}
		}
		positions[i] = found[cursor.Text]
	}
	return nil
}

// add registers a subscriber, so that it is marked for all that follows the head. Its first pass ends there.
// from has the positions of its cursors, which add moves on for the members that have a Since.
func (f *Feed) add(s *Subscriber, plans []inboxPlan, q Query, from []position.Position) error {
	indexed := make([][]*match.Selector, len(plans)) // by inbox
	for i, plan := range plans {
		switch {
		case s.historyOnly:
		case s.Costly():
			indexed[i] = match.Prefixes(plan.selectors)
		default:
			indexed[i] = plan.selectors
		}
		s.inboxes[i].slots = make([]match.Slot[*inbox], len(indexed[i]))
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return fault.HubClosed
	}
	s.view = f.view.Load()
	s.reader = s.view.Reader(&s.interest, s.listener)
	s.pass.through = s.view.dispatched.Load()
	s.view.applySince(q.Members, from)
	continuesFrom, continues := s.startEphemeral(q.Members, from)
	f.subscribers[s] = struct{}{}
	for i, selectors := range indexed {
		in := &s.inboxes[i]
		for j, selector := range selectors {
			f.index.Add(selector, in, &in.slots[j])
		}
	}
	if s.subject == "" {
		return nil
	}
	if reason := f.revocations.since(q.Revocations, s.subject); reason != 0 {
		s.End(reason)
	}
	if continues && f.revocations.lastSeqOf(s.subject) > continuesFrom {
		s.End(Revoked) // as the stream that it replaces has been, so that the client gets new credentials
	}
	s.nextOfSubject, f.subjects[s.subject] = f.subjects[s.subject], s
	if s.nextOfSubject != nil {
		s.nextOfSubject.prevOfSubject = s
	}
	return nil
}

// remove undoes add. It does nothing the second time.
func (f *Feed) remove(s *Subscriber) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, ok := f.subscribers[s]; !ok {
		return
	}
	delete(f.subscribers, s)
	for i := range s.inboxes {
		slots := s.inboxes[i].slots
		for j := range slots {
			f.index.Remove(&slots[j])
		}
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
