package feed

import (
	"slices"
	"time"

	"github.com/mercure/mercure/internal/core/position"
)

// This file has what lets a client replace one stream with another, on any node, as if it had kept the first.
// See Member.Continues and Member.Since.

// maxContinuation is the age beyond which an ephemeral update is not sent, even to a member that claims to have been connected.
const maxContinuation = 30 * time.Second

// applySince moves the positions of the members that have a Since up to that moment. The caller holds Feed.mu.
func (v *view) applySince(asked []Member, from []position.Position) {
	for number, m := range asked {
		if m.Since.IsZero() || m.Cursor == "" {
			continue
		}
		start := from[number]
		head, known := v.timeline.headAt(m.Since)
		if known && (head > start.Seq || !v.Contains(start)) {
			start = v.Position(head)
		}
		start.SnapshotFrom = 1 // the member is new, so it has none of the current values
		from[number] = start
	}
}

// startEphemeral sets where each member's ephemeral updates start. If some members continue, it returns the
// latest of their positions. The caller holds Feed.mu.
func (s *Subscriber) startEphemeral(asked []Member, from []position.Position) (continuesFrom uint64, continues bool) {
	head := s.pass.through
	s.ephemeral.after = head
	oldest, _ := s.view.timeline.headAt(time.Now().Add(-maxContinuation))
	for number, m := range asked {
		after := head
		if m.Continues && m.Cursor != "" && s.view.Contains(from[number]) {
			after = max(from[number].Seq, oldest)
			continuesFrom, continues = max(continuesFrom, from[number].Seq), true
			s.ephemeral.through.Store(head) // nothing up to there was marked
		}
		s.members[number].ephemeralAfter = after
		s.ephemeral.after = min(s.ephemeral.after, after)
	}
	return continuesFrom, continues
}

// firstWait returns how long the throttle of an inbox stays closed at first.
func (p inboxPlan) firstWait(asked []Member) time.Duration {
	wait := p.interval
	for _, number := range p.members {
		if asked[number].Continues {
			wait = min(wait, asked[number].Wait)
		}
	}
	return wait
}

// postponeInboxes takes an inbox out of the first pass if all of its members are only waiting for their next batch.
func (s *Subscriber) postponeInboxes(asked []Member) {
	if !slices.ContainsFunc(asked, func(m Member) bool { return m.Wait > 0 }) {
		return
	}
	for i := range s.inboxes {
		s.inboxes[i].postponed = s.inboxes[i].throttle != nil
	}
	for number := range s.members {
		m := &s.members[number]
		isWaiting := asked[number].Continues && asked[number].Wait > 0 && m.snapshotFrom == 0
		m.inbox.postponed = m.inbox.postponed && isWaiting
	}
	for number := range s.members {
		m := &s.members[number]
		if in := m.inbox; in.postponed {
			m.readyDue = false
			if in.inPass || m.at < in.at {
				in.at = m.at
			}
			in.inPass = false
		}
	}
}
