package stream

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/transport/draft"
)

// A bundleWriter is the state of a stream that carries several subscriptions. Each block
// has "subs" fields, which name the members that it is for and where they would resume.
type bundleWriter struct {
	handoverState
	subscriber *feed.Subscriber
	lastSent   []position.Position // the last position sent for each member
	// refreshedAt is when the positions of all members were last sent. That also happens periodically,
	// because one busy member keeps the stream from ever being idle long enough for a heartbeat.
	refreshedAt time.Duration
}

// refreshInterval is used in place of the heartbeat interval if heartbeats are off.
const refreshInterval = 20 * time.Second

// OpenBundle is Open for a request with "mercure_sub" parameters.
func (m *Manager) OpenBundle(ctx context.Context, q feed.Query, expires time.Time, r *http.Request, handover Handover) (*Stream, error) {
	w := &bundleWriter{lastSent: make([]position.Position, len(q.Members)), refreshedAt: m.now()}
	w.Handover, w.caughtUpDue = handover, handover.ClientID != ""
	s, gaps, err := m.open(ctx, q, expires, r, w)
	if err != nil {
		return nil, err
	}
	m.endPredecessors(s)
	w.subscriber, w.hasBatch = s.subscriber, len(gaps) > 0
	s.pendingBytes = w.open(gaps, w.openData(q, m.Heartbeat))
	return s, nil
}

// open returns the first bytes of the stream. Gaps come first, so that a broken connection cannot leave a
// client with a position after a gap that it has not been told of.
func (w *bundleWriter) open(gaps []int, data string) (b []byte) {
	if len(gaps) > 0 {
		b = w.appendControlEvent(b, gaps, gapData)
	}
	all := make([]int, len(w.lastSent))
	for member := range all {
		all[member] = member
	}
	return w.appendControlEvent(b, all, data)
}

func (w *bundleWriter) appendControlEvent(b []byte, members []int, data string) []byte {
	return append(w.appendPositions(b, members), "event: "+draft.ReservedType+"\ndata: "+data+"\n\n"...)
}

// appendPositions appends fields like "subs: 0,2 CURSOR", one for each run of members at the same
// position.
func (w *bundleWriter) appendPositions(b []byte, members []int) []byte {
	for _, member := range members {
		w.lastSent[member] = w.subscriber.Position(member)
	}
	for i, member := range members {
		at := w.lastSent[member]
		if i == 0 || w.lastSent[members[i-1]] != at {
			b = append(b, "subs: "...)
		}
		b = strconv.AppendInt(b, int64(member), 10)
		if i+1 < len(members) && w.lastSent[members[i+1]] == at {
			b = append(b, ',')
		} else {
			b = append(b, " "+at.Cursor()+"\n"...)
		}
	}
	return b
}

// movedMembers returns the members whose positions have changed since they were last sent.
func (w *bundleWriter) movedMembers() (moved []int) {
	for member, sent := range w.lastSent {
		if w.subscriber.Position(member) != sent {
			moved = append(moved, member)
		}
	}
	return moved
}

// changedPositions returns a block with no data for the members whose positions have changed, or nil.
func (w *bundleWriter) changedPositions() []byte {
	moved := w.movedMembers()
	if len(moved) == 0 {
		return nil
	}
	return append(w.appendPositions(nil, moved), '\n')
}

// nextBundleFrame is nextFrame for a bundle.
func (s *Stream) nextBundleFrame(now time.Duration) (*record.Entry, nextStep) {
	w := s.bundle
	if w.caughtUpDue && s.subscriber.CaughtUp() {
		w.caughtUpDue = false
		s.pendingBytes = w.appendControlEvent(nil, w.movedMembers(), caughtUpData)
		return nil, fillAgain
	}
	if w.pollIsOver(false) {
		s.subscriber.End(feed.Finished)
	}
	result := s.subscriber.Next()
	switch result.Kind {
	case feed.Update:
		s.pendingBytes, s.pendingUpdate = w.appendPositions(nil, result.Members), result.Entry
		w.hasBatch = true
		w.sentBytes += len(result.Entry.Raw)
		if s.sendTopics {
			s.pendingBytes = sse.AppendTopics(s.pendingBytes, s.subscriber.Interest().Topics(result.Entry))
		}
		if result.Entry.Kind == record.PresenceEvent && w.ClientID != "" && s.manager.AppendPerson != nil {
			s.pendingBytes = s.manager.AppendPerson(s.pendingBytes, result.Entry)
		}
	case feed.Gap:
		w.hasBatch = true
		s.manager.Gaps.Add(uint64(len(result.Members)))
		s.pendingBytes = w.appendControlEvent(nil, result.Members, gapData)
	case feed.Ready:
		s.pendingBytes = w.appendControlEvent(nil, result.Members, draft.ReadyData)
	case feed.Ended:
		if reason := s.subscriber.Reason(); reason == feed.Finished {
			s.pendingBytes = w.appendControlEvent(nil, w.movedMembers(), endData)
		} else {
			s.pendingBytes = appendRetryDelay(w.changedPositions(), reason)
		}
		s.ended = true
	case feed.Idle:
		if w.pollIsOver(true) {
			s.subscriber.End(feed.Finished)
			return nil, fillAgain
		}
		if w.caughtUpDue && s.subscriber.CaughtUp() {
			return nil, fillAgain
		}
		heartbeat := s.takeHeartbeat()
		if heartbeat || now-w.refreshedAt >= cmp.Or(s.manager.Heartbeat, refreshInterval) {
			s.pendingBytes = w.changedPositions()
			w.refreshedAt = now
		}
		if heartbeat && s.pendingBytes == nil {
			s.pendingBytes = heartbeatComment
		}
		return nil, waitForWake
	}
	return result.Entry, fillAgain
}
