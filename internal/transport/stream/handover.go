package stream

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/transport/draft"
)

const (
	// handoverTimeout is how long a stream goes on after its replacement has opened. Its client normally closes it sooner.
	handoverTimeout = 10 * time.Second
	// maxPollBytes is the amount of data after which a poll ends, even if more is pending.
	maxPollBytes = 256 << 10

	caughtUpData = `{"type":"caught_up"}`
	endData      = `{"type":"end"}`
)

// A Handover makes a bundle one of a series, in which a client opens each stream before it closes the previous one.
// The zero value is for a client that does not do that, and does not know the events that go with it.
type Handover struct {
	ClientID   string
	Generation uint64
	Poll       draft.Poll
}

// handoverState is what a bundle keeps for its Handover.
type handoverState struct {
	Handover
	replaced *time.Timer // will end the stream, if another has taken its place; Manager.mu guards this

	// Only the stream's writer uses these.
	caughtUpDue bool // the client has yet to be told that the stream has caught up
	hasBatch    bool // an update or a gap has been sent
	sentBytes   int  // of updates
}

func (s *Stream) clientID() string {
	if s.bundle == nil {
		return ""
	}
	return s.bundle.ClientID
}

// endPredecessors has the streams that a new one replaces end, in case their client can no longer close them.
func (m *Manager) endPredecessors(s *Stream) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, old := range m.clients[s.clientID()] {
		if old != s && old.bundle.Generation <= s.bundle.Generation {
			old.startReplacedTimer()
		}
	}
}

// MarkReplaced has a client's stream end soon, because the client has a newer one, perhaps on another node.
func (s *Stream) MarkReplaced() {
	s.manager.mu.Lock()
	defer s.manager.mu.Unlock()
	if _, isOpen := s.manager.streams[s]; isOpen {
		s.startReplacedTimer()
	}
}

// startReplacedTimer is called with Manager.mu held.
func (s *Stream) startReplacedTimer() {
	if s.bundle.replaced == nil {
		s.bundle.replaced = time.AfterFunc(handoverTimeout, func() {
			if s.manager.isOpen(s) {
				s.stop(feed.Replaced)
			}
		})
	}
}

// removeFromClient forgets a stream that has ended. The caller holds m.mu.
func (m *Manager) removeFromClient(s *Stream) {
	if s.bundle != nil && s.bundle.replaced != nil {
		s.bundle.replaced.Stop()
	}
	id := s.clientID()
	if others := slices.DeleteFunc(m.clients[id], func(other *Stream) bool { return other == s }); len(others) > 0 {
		m.clients[id] = others
	} else {
		delete(m.clients, id)
	}
}

// limitPoll ends a poll when it has waited for as long as it asked, or for a heartbeat. One that asks for no wait may
// still take that long to read the history.
func (s *Stream) limitPoll() {
	if s.bundle == nil || !s.bundle.Poll.On {
		return
	}
	wait := min(cmp.Or(s.bundle.Poll.Wait, refreshInterval), cmp.Or(s.manager.Heartbeat, refreshInterval))
	if end := s.manager.now() + wait; end < s.deadline {
		s.deadline, s.deadlineReason = end, feed.Finished
	}
}

// pollIsOver reports whether the stream is a poll that has sent enough. idle says that nothing more is ready.
func (w *bundleWriter) pollIsOver(idle bool) bool {
	if !w.Poll.On {
		return false
	}
	return w.sentBytes >= maxPollBytes || idle && w.subscriber.CaughtUp() && (w.hasBatch || w.Poll.Wait == 0)
}

// openData returns the data of the event that opens a bundle.
func (w *bundleWriter) openData(q feed.Query, heartbeat time.Duration) string {
	event := struct {
		Type      string `json:"type"`
		Heartbeat int64  `json:"heartbeat"`
		Version   int    `json:"version,omitempty"`
		// Ungranted has the members for which other credentials might bring more updates.
		Ungranted []int `json:"ungranted,omitempty"`
		// Revoked has the members that start from before a revocation of the subject.
		Revoked []int `json:"revoked,omitempty"`
	}{Type: "open", Heartbeat: heartbeat.Milliseconds()}
	if w.ClientID != "" {
		event.Version = 2
		granted := make([]bool, len(q.Selectors.List))
		for i, selector := range q.Selectors.List {
			granted[i] = q.Grant.Covers(selector)
		}
		revokedAt := w.subscriber.RevokedAt()
		for number, m := range q.Members {
			if w.subscriber.Position(number).Seq < revokedAt {
				event.Revoked = append(event.Revoked, number)
			}
			if slices.ContainsFunc(m.Selectors, func(i int) bool { return !granted[i] }) {
				event.Ungranted = append(event.Ungranted, number)
			}
		}
	}
	data, _ := json.Marshal(event) // these types always encode
	return string(data)
}
