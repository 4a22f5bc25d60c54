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
	told []position.Position // the last place sent for each member
	// refreshed is when all members were last asked for their places, which are owed to the
	// client until they have been sent. One busy member leaves no silence for a heartbeat.
	refreshed time.Duration
	owed      bool
}

// refreshInterval stands in for the heartbeat's, if there is none.
const refreshInterval = 20 * time.Second

// OpenBundle is Open for a request with several subscriptions. whole has all their selectors,
// which they name by their indexes in asked.
func (m *Manager) OpenBundle(ctx context.Context, whole feed.Query, asked draft.Subscription, expires time.Time, r *http.Request) (*Stream, error) {
	pick, queries := whole.Selectors.Picker(asked.Selectors), make([]feed.Query, len(asked.Members))
	for i, member := range asked.Members {
		q := whole
		q.Selectors, q.Cursor = pick(member.Selectors), member.Cursor
		q.Latest, q.Interval = member.Latest.On, member.Latest.Interval
		queries[i] = q
	}
	return m.open(whole.Subject, expires, r, func(s *Stream) (source, error) {
		bundle, missed, err := m.Feed.Bundle(ctx, whole, queries, s)
		if err != nil {
			return nil, err
		}
		m.Gaps.Add(uint64(len(missed)))
		s.Missed = len(missed) > 0
		s.bundle = &bundleWriter{Bundle: bundle, told: make([]position.Position, bundle.Len()), refreshed: m.now()}
		s.rest = s.bundle.open(missed, m.Heartbeat)
		return bundle, nil
	})
}

// open returns the first bytes. Gaps come first, so that no cut can leave a client with a
// place after a gap that it has not heard of.
func (w *bundleWriter) open(missed []feed.Place, heartbeat time.Duration) (b []byte) {
	if len(missed) > 0 {
		b = w.appendNotice(b, missed, gapData)
	}
	return w.appendNotice(b, w.Places(), fmt.Sprintf(`{"type":"open","heartbeat":%d}`, heartbeat.Milliseconds()))
}

func (w *bundleWriter) appendNotice(b []byte, places []feed.Place, data string) []byte {
	return append(w.appendPlaces(b, places), "event: "+draft.ReservedType+"\ndata: "+data+"\n\n"...)
}

// appendPlaces appends fields like "subs: 0,2 CURSOR", one for each run of members at one place.
func (w *bundleWriter) appendPlaces(b []byte, places []feed.Place) []byte {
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
		w.told[p.Member] = p.At
	}
	return b
}

// moves returns a block with no data for the members that have moved, or nil.
func (w *bundleWriter) moves() []byte {
	moved := slices.DeleteFunc(w.Places(), func(p feed.Place) bool { return p.At == w.told[p.Member] })
	if len(moved) == 0 {
		return nil
	}
	return append(w.appendPlaces(nil, moved), '\n')
}

// frameBundle is frame for a bundle.
func (s *Stream) frameBundle(now time.Duration) (*record.Entry, progress) {
	w := s.bundle
	if s.beat.Load() && !w.owed || now-w.refreshed >= cmp.Or(s.manager.Heartbeat, refreshInterval) {
		w.Refresh()
		w.refreshed, w.owed = now, true
	}
	e, places, err := w.Next()
	switch {
	case e != nil:
		s.rest, s.body = w.appendPlaces(nil, places), e
		if s.topics {
			s.rest = sse.AppendTopics(s.rest, w.Interest().Topics(e))
		}
	case errors.Is(err, fault.ErrGap):
		s.manager.Gaps.Add(1)
		s.rest = w.appendNotice(nil, places, gapData)
	case errors.Is(err, feed.ErrReady):
		s.rest = w.appendNotice(nil, places, draft.ReadyData)
	case errors.Is(err, feed.ErrEnded):
		s.rest, s.ended = appendDelay(w.moves(), w.Reason()), true
	default:
		if w.owed {
			s.rest, w.owed = w.moves(), false
		}
		heartbeat := s.takeHeartbeat()
		if heartbeat && s.rest == nil {
			s.rest = comment
		}
		return nil, idle
	}
	return e, more
}
