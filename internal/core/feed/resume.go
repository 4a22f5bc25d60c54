package feed

import (
	"context"
	"slices"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
)

// startFirstPass puts each member where its cursor says, and begins a pass for all of them. from has the
// positions of the cursors, and is nil if there is none. It returns the members that start with a gap.
func (s *Subscriber) startFirstPass(ctx context.Context, asked []Member, from []position.Position) (gaps []int, err error) {
	head := s.pass.through
	for i := range s.inboxes {
		s.inboxes[i].inPass = true
	}
	s.pass.active, s.pass.first = true, true
	var resuming []*member
	for number := range s.members {
		m := &s.members[number]
		switch cursor := asked[number].Cursor; {
		case cursor == "":
			m.at = head
			m.requestAllValues()
		case position.IsEarliest(cursor):
			m.ignoreLossThrough = head
			m.requestAllValues()
		case from[number].Seq > head || !s.view.Contains(from[number]):
			gaps = append(gaps, number)
			m.requestAllValues()
		default:
			m.resume(from[number])
			if m.latest && s.historyOnly && m.snapshotFrom == 0 {
				m.snapshotFrom = m.at + 1 // so that it holds the values of this moment, whatever the history drops
			}
			resuming = append(resuming, m)
		}
	}

	if from == nil {
		s.reader.Seek(head, nil)
	} else {
		members := slices.Values(resuming)
		loss, err := s.view.LossSince(ctx, &s.interest, s.sinceOf(members), earliestStart(members, head), head)
		if err != nil {
			return nil, err
		}
		gaps = append(gaps, s.applyLossOnResume(resuming, loss)...)
		s.postponeInboxes(asked)
		s.seekPerMember()
		s.reader.SkipLoss(loss)
	}

	// The first batch of values is taken now, so that it is of the moment of subscribing, and so that a
	// gap that it reveals is known before the reply's headers are sent.
	s.startValues(false)
	for s.pass.values != nil {
		result := s.loadValues()
		if result.Kind != Gap {
			break
		}
		gaps = append(gaps, result.Members...)
	}
	for _, number := range gaps {
		s.members[number].ignoreLossThrough = head
	}
	slices.Sort(gaps)
	return gaps, nil
}

// resume puts a member at a position in the log.
func (m *member) resume(from position.Position) {
	m.at = from.Seq
	if m.latest {
		m.snapshotFrom = from.SnapshotFrom
		m.readyDue = true
	}
}

// applyLossOnResume returns the members for which a loss is a gap. A member that has a hole ahead of it
// starts after the hole, so that it does not get the same gap each time it reconnects.
func (s *Subscriber) applyLossOnResume(members []*member, loss *history.Loss) (gaps []int) {
	for _, m := range members {
		lost := loss.Of(s.selectorsOf(m))
		if lost.Hole > m.at {
			m.at = lost.Hole
			m.requestAllValues()
			gaps = append(gaps, int(m.number))
		} else if m.applyLoss(loss, lost) == hasGap {
			gaps = append(gaps, int(m.number))
		}
	}
	return gaps
}
