package feed

import (
	"iter"
	"math"
)

// A pass is one reading of a range of the log, for the members of the inboxes that have inPass set. It ends
// when the reader is at through, and the members have the current values that they need.
type pass struct {
	through uint64
	// marks are those of the pass's only inbox. They are zero if it has several inboxes, or covers records
	// that were not marked; the reader then searches. As the pass goes on, marks.count is how many are
	// left at most.
	marks marks

	// ephemeralExamined is the newest ephemeral update that the pass has found to be of no concern.
	ephemeralExamined uint64

	values *valueMerge // nil unless a member needs values from the table
	// readyDue says that member.readyDue is set for some member. Such a member has all the values only
	// once the pass has reached readyAt.
	readyAt  uint64
	readyDue bool

	active bool // false between passes
	first  bool // the subscriber has finished no pass yet
	dense  bool // marks.isDense() when the pass began
	// skipped is the work done on updates that no member wanted, since the last pause.
	skipped int32
}

// membersInPass yields the members that are in the pass, in order.
func (s *Subscriber) membersInPass() iter.Seq[*member] {
	return func(yield func(*member) bool) {
		for number := range s.members {
			if m := &s.members[number]; m.inbox.inPass && !yield(m) {
				return
			}
		}
	}
}

// nextMark returns the next marked record after a position, if that is known. If it is known that there
// is none, it returns math.MaxUint64.
func (p *pass) nextMark(at uint64) (seq uint64, known bool) {
	switch {
	case p.marks.last == 0:
		return 0, false
	case at >= p.marks.last:
		return math.MaxUint64, true
	case at < p.marks.first:
		return p.marks.first, true
	case p.marks.count == 1:
		return p.marks.last, true
	case p.dense:
		return at + 1, true
	}
	return 0, false
}

// startPass begins the next pass. If there is nothing to read, an open subscriber goes idle, and a
// draining one ends.
func (s *Subscriber) startPass() Result {
	drainReason := s.takeMarks()
	switch {
	case s.pass.active && len(s.inboxes) == 1:
		s.reader.Seek(s.inboxes[0].at, nil)
	case s.pass.active:
		s.seekPerMember()
	case drainReason != 0:
		s.End(drainReason)
	default:
		return Result{Kind: Idle}
	}
	return again
}

// seekPerMember moves the reader for a pass that lacks some members, or whose members are at different
// positions. Each selector is then read only from where a member needs it.
func (s *Subscriber) seekPerMember() {
	since := s.sinceOf(s.membersInPass())
	if s.routes != nil {
		s.routes.since = since
	}
	s.reader.Seek(earliestStart(s.membersInPass(), s.pass.through), since)
}

// takeMarks puts each inbox that has marks, and is not throttled, into the pass. It returns why the
// subscriber is draining, if it is.
func (s *Subscriber) takeMarks() (drainReason Reason) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := &s.pass
	p.through = s.readableThrough()
	s.backlog = 0
	for i := range s.inboxes {
		in := &s.inboxes[i]
		in.skipUnmarked(p.through)
		hasWork := in.postponed || in.pending.count > 0 && in.at < p.through
		if !hasWork || s.state.isOpen() && !in.throttle.isOpen() {
			continue
		}
		if p.active || in.postponed {
			p.marks = marks{}
		} else {
			p.marks, p.dense = in.pending, in.pending.isDense()
		}
		p.active = true
		in.inPass, in.postponed = true, false
		in.pending = marks{}
	}
	return s.state.drainReason()
}

// extendPass has the pass go on to a record that the history has, or as far towards it as the subscriber
// may read. It reports whether the pass has grown.
func (s *Subscriber) extendPass(through uint64) bool {
	if through <= s.pass.through {
		return false
	}
	// The record may be in a commit that is still being dispatched, and a revocation may come before it.
	s.view.feed.mu.Lock()
	s.mu.Lock()
	through = min(through, s.readableThrough())
	s.mu.Unlock()
	s.view.feed.mu.Unlock()
	if through <= s.pass.through {
		return false
	}
	s.pass.through = through
	s.pass.marks = marks{}
	return true
}

// finishPass is the last step of a pass, once the reader is at its end.
func (s *Subscriber) finishPass() Result {
	if s.pass.readyDue {
		return s.announceValues()
	}
	s.closePass()
	if s.historyOnly {
		reason := Finished
		if s.drainReason() == Revoked {
			reason = Revoked
		}
		s.End(reason)
	}
	return again
}

// closePass moves the inboxes of the pass to its end, and frees what the pass needed.
func (s *Subscriber) closePass() {
	for i := range s.inboxes {
		if in := &s.inboxes[i]; in.inPass {
			in.at = max(in.at, s.pass.through)
			in.inPass = false
		}
	}
	s.reader.Seek(s.pass.through, nil)
	s.pass = pass{}
	if s.routes != nil {
		s.routes.since = nil
	}
}
