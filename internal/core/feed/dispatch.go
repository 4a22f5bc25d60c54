package feed

import "github.com/mercure/mercure/internal/core/record"

// dispatchState is what dispatch keeps for each subscriber. Feed.mu guards it.
type dispatchState struct {
	// offered is the last update that dispatch considered for the subscriber, and accepted is whether
	// to mark it. The grant is checked once, however many selectors and topics match.
	offered  uint64
	accepted bool
	// firstStaged starts the list of its inboxes that have staged marks.
	firstStaged *inbox
}

// dispatch acts on the log's next entry, and counts in stats unless that is nil. Subscribers do not see
// the marks until commitMarks. The caller holds f.mu.
func (f *Feed) dispatch(e *record.Entry, stats *DispatchStats) {
	if e.IsHole() {
		f.dispatchHole(e)
		return
	}
	if e.Kind == record.Skipped {
		f.restartWatcher(nil) // it may stand for heartbeats and the like
		return
	}
	if e.IsPresence() && !e.Ephemeral && f.config.Watcher != nil {
		f.config.Watcher.Apply(e)
	}
	if e.Kind == record.Revocation {
		f.commitMarks(e.Seq) // so that those who are revoked drain up to exactly here
		f.revoke(e.Note, e.Seq)
	}
	for i := range e.Topics {
		f.index.Match(&e.Topics[i], func(inboxes []*inbox) {
			for _, in := range inboxes {
				if in.staged.last != e.Seq && in.subscriber.accepts(e, stats) {
					f.stageMark(in, e.Seq)
				}
			}
		})
	}
}

// accepts reports whether to mark an update for which the index has found the subscriber.
func (s *Subscriber) accepts(e *record.Entry, stats *DispatchStats) bool {
	if s.offered != e.Seq {
		s.offered = e.Seq
		s.accepted = s.Costly() || s.interest.MayRead(e)
		if s.accepted && e.Ephemeral {
			s.ephemeral.through.Store(e.Seq)
		}
		if stats != nil {
			stats.count(s)
		}
	}
	return s.accepted
}

func (f *Feed) stageMark(in *inbox, seq uint64) {
	if s := in.subscriber; in.staged.count == 0 {
		if s.firstStaged == nil {
			f.staged = append(f.staged, s)
		}
		in.nextStaged, s.firstStaged = s.firstStaged, in
	}
	in.staged.add(marks{first: seq, last: seq, count: 1})
}

// commitMarks hands subscribers the marks that have been staged, for all records up to a sequence number.
// Each gets its marks in one step, so that a batch never has only a part of a commit.
func (f *Feed) commitMarks(through uint64) {
	for _, s := range f.staged {
		if wasIdle := s.takeStaged(through); wasIdle {
			s.listener.Wake()
		}
	}
	clear(f.staged)
	f.staged = f.staged[:0]
	f.view.Load().dispatched.Store(through)
}

// takeStaged makes the subscriber's staged marks pending, and reports whether an inbox had none before.
func (s *Subscriber) takeStaged(through uint64) (wasIdle bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A subscriber that is not open reads nothing newer. If it was reset, the marks are of another log.
	isOpen := s.state.isOpen()
	for in := s.firstStaged; in != nil; in = in.nextStaged {
		if isOpen {
			wasIdle = wasIdle || in.pending.count == 0
			in.pending.add(in.staged)
			s.markedThrough = through
		}
		in.staged = marks{}
	}
	s.firstStaged = nil
	return wasIdle
}

func (f *Feed) dispatchHole(hole *record.Entry) {
	// One unreadable presence record is made up for by its node's next heartbeat.
	if hole.Kind != record.Unreadable {
		f.restartWatcher(nil)
	}
	if !hole.IsPresence() {
		f.revocations.addUnknown()
	}
	for s := range f.subscribers {
		switch {
		case !s.interest.Concerns(hole), s.drainReason() == Revoked:
		case hole.IsPresence(), hole.Kind == record.Unreadable && s.subject == "":
			// The hole cannot hide a revocation of this subscriber, so it is told in its stream.
			for i := range s.inboxes {
				f.stageMark(&s.inboxes[i], hole.Seq)
			}
		default:
			s.End(Reset)
		}
	}
}

// resetAll has every subscriber start again. The caller holds f.mu.
func (f *Feed) resetAll() {
	f.revocations.addUnknown()
	for s := range f.subscribers {
		s.End(Reset)
	}
}

func (f *Feed) restartWatcher(recent []*record.Entry) {
	if f.config.Watcher != nil {
		f.config.Watcher.Restart(recent)
	}
}
