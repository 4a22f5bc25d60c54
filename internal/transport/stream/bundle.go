package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/transport/draft"
)

// A bundleWriter is the state of a stream that carries several subscriptions. Each block
// has "subs" fields, which name the members that it is for and where they would resume.
type bundleWriter struct {
	*feed.Bundle
	lastSent []position.Position // the last position sent for each member
	// refreshedAt is when all members were last asked for their positions. That also happens periodically,
	// because one busy member keeps the stream from ever being idle long enough for a heartbeat.
	refreshedAt  time.Duration
	positionsDue bool // the refreshed positions have yet to be sent to the client
}

// refreshInterval is used in place of the heartbeat interval if heartbeats are off.
const refreshInterval = 20 * time.Second

// OpenBundle is Open for a request with several subscriptions. combined has the selectors of all the
// members, which refer to them by their indexes in requested.Selectors.
func (m *Manager) OpenBundle(ctx context.Context, combined feed.Query, requested draft.Subscription, expires time.Time, r *http.Request) (*Stream, error) {
	pick, queries := combined.Selectors.Picker(requested.Selectors), make([]feed.Query, len(requested.Members))
	for i, member := range requested.Members {
		q := combined
		q.Selectors, q.Cursor = pick(member.Selectors), member.Cursor
		q.Latest, q.Interval = member.Latest.On, member.Latest.Interval
		queries[i] = q
	}
	return m.open(combined.Subject, expires, r, func(s *Stream) (source, error) {
		bundle, missed, err := m.Feed.Bundle(ctx, combined, queries, s)
		if err != nil {
			return nil, err
		}
		m.Gaps.Add(uint64(len(missed)))
		s.Missed = len(missed) > 0
		s.bundle = &bundleWriter{Bundle: bundle, lastSent: make([]position.Position, bundle.Len()), refreshedAt: m.now()}
		s.pendingBytes = s.bundle.open(missed, m.Heartbeat)
		return bundle, nil
	})
}

// open returns the first bytes of the stream. Gaps come first, so that a broken connection cannot leave a
// client with a position after a gap that it has not been told of.
func (w *bundleWriter) open(missed []feed.Place, heartbeat time.Duration) (b []byte) {
	if len(missed) > 0 {
		b = w.appendControlEvent(b, missed, gapData)
	}
	return w.appendControlEvent(b, w.Places(), fmt.Sprintf(`{"type":"open","heartbeat":%d}`, heartbeat.Milliseconds()))
}

func (w *bundleWriter) appendControlEvent(b []byte, places []feed.Place, data string) []byte {
	return append(w.appendPositions(b, places), "event: "+draft.ReservedType+"\ndata: "+data+"\n\n"...)
}

// appendPositions appends fields like "subs: 0,2 CURSOR", one for each run of members at the same
// position.
func (w *bundleWriter) appendPositions(b []byte, places []feed.Place) []byte {
	for i, p := range places {
		if i == 0 || places[i-1].At != p.At {
			b = append(b, "subs: "...)
		}
		b = strconv.AppendInt(b, int64(p.Member), 10)
		if i+1 < len(places) && places[i+1].At == p.At {
			b = append(b, ',')
		} else {
			b = append(b, " "+p.At.Cursor()+"\n"...)
		}
		w.lastSent[p.Member] = p.At
	}
	return b
}

// changedPositions returns a block with no data for the members whose positions have changed, or nil.
func (w *bundleWriter) changedPositions() []byte {
	moved := slices.DeleteFunc(w.Places(), func(p feed.Place) bool { return p.At == w.lastSent[p.Member] })
	if len(moved) == 0 {
		return nil
	}
	return append(w.appendPositions(nil, moved), '\n')
}

// nextBundleFrame is nextFrame for a bundle.
func (s *Stream) nextBundleFrame(now time.Duration) (*record.Entry, nextStep) {
	w := s.bundle
	if s.heartbeatDue.Load() && !w.positionsDue || now-w.refreshedAt >= cmp.Or(s.manager.Heartbeat, refreshInterval) {
		w.Refresh()
		w.refreshedAt, w.positionsDue = now, true
	}
	e, places, err := w.Next()
	switch {
	case e != nil:
		s.pendingBytes, s.pendingUpdate = w.appendPositions(nil, places), e
		if s.sendTopics {
			s.pendingBytes = sse.AppendTopics(s.pendingBytes, w.Interest().Topics(e))
		}
	case errors.Is(err, fault.ErrGap):
		s.manager.Gaps.Add(1)
		s.pendingBytes = w.appendControlEvent(nil, places, gapData)
	case errors.Is(err, feed.ErrReady):
		s.pendingBytes = w.appendControlEvent(nil, places, draft.ReadyData)
	case errors.Is(err, feed.ErrEnded):
		s.pendingBytes = appendRetryDelay(w.changedPositions(), w.Reason())
		s.ended = true
	default:
		if w.positionsDue {
			s.pendingBytes = w.changedPositions()
			w.positionsDue = false
		}
		heartbeat := s.takeHeartbeat()
		if heartbeat && s.pendingBytes == nil {
			s.pendingBytes = heartbeatComment
		}
		return nil, waitForWake
	}
	return e, fillAgain
}
