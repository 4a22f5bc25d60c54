package stream

import (
	"context"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/record"
)

const never = 100 * 365 * 24 * time.Hour

// A Stream is a subscriber with a clock and a place to wait. Times in it are on the
// manager's clock.
type Stream struct {
	// What every delivery touches comes first, to share cache lines.

	source  source
	manager *Manager
	wake    chan struct{}          // has a value if a blocking writer should look again
	socket  atomic.Pointer[socket] // set once it is detached, and woken in place of wake
	pulse
	output

	// deadline is when it ends, for the reason overdue. Without one they are never and 0.
	deadline time.Duration
	overdue  feed.Reason

	// Missed says that the stream starts with a gap.
	Missed bool
	// OnClose, if set before the stream is served, is called when it ends.
	OnClose func()

	// number counts the manager's streams from 1, and is 0 for a subscriber that is not one.
	number uint64
	opened time.Duration

	// What the manager counts it under.
	subject string
	address netip.Addr
	server  *http.Server

	lifecycle
}

// A source is a *feed.Sub, or a *feed.Bundle.
type source interface {
	End(feed.Reason)
	Finish(feed.Reason)
	Reason() feed.Reason
	Costly() bool
	Interest() *history.Interest
	Behind() uint64
	NoteBacklog()
	Close()
}

// sub returns the subscriber of a stream that is not a bundle.
func (s *Stream) sub() *feed.Subscriber { return s.source.(*feed.Subscriber) }

// pulse is what a stream's writer and its timer tell each other, without a lock.
type pulse struct {
	lastWrite atomic.Int64 // when a write last began or made progress
	writing   atomic.Bool  // the client has yet to take the last write
	beat      atomic.Bool  // a heartbeat is due
}

// output is the writer's own.
type output struct {
	framer Framer // nil for a bundle
	bundle *bundleWriter
	rest   []byte // of a frame that did not fit in the last write
	// body is an update whose shared frame is to follow rest, which has fields of this stream's own.
	body   *record.Entry
	topics bool // the client takes topic fields
	ended  bool // the framer has had its last word
}

// lifecycle is how far a stream has come. mu guards it, and the setting of source.
type lifecycle struct {
	mu       sync.Mutex
	timer    *time.Timer           // nil until something is due
	cutOff   func(time.Time) error // sets the write deadline, while that is allowed
	stopping feed.Reason           // asked for before source was set
	serving  bool                  // a writer has started
	released bool                  // Close has been called
}

// Open starts a subscriber that ends at expires, if that is not zero. With a
// request it is an HTTP stream, to which the limits apply. It must be closed.
func (m *Manager) Open(ctx context.Context, q feed.Query, expires time.Time, r *http.Request) (*Stream, error) {
	return m.open(q.Subject, expires, r, func(s *Stream) (source, error) {
		sub, missed, err := m.Feed.Subscribe(ctx, q, s)
		if missed {
			m.Gaps.Add(1)
		}
		s.Missed = missed
		return sub, err
	})
}

func (m *Manager) open(subject string, expires time.Time, r *http.Request, subscribe func(*Stream) (source, error)) (*Stream, error) {
	s := &Stream{manager: m, subject: subject, wake: make(chan struct{}, 1), deadline: never}
	if !expires.IsZero() {
		s.deadline, s.overdue = m.now()+min(time.Until(expires), never), feed.Expired
	}
	if r != nil {
		s.limitLifetime()
		if err := m.admit(s, r); err != nil {
			return nil, err
		}
	}
	src, err := subscribe(s)
	if err != nil {
		m.remove(s)
		return nil, err
	}
	s.mu.Lock()
	s.source = src
	stopping := s.stopping
	s.schedule(m.now())
	s.mu.Unlock()
	if r != nil {
		s.logOpen(r.Context())
	}
	if stopping != 0 {
		s.stop(stopping)
	}
	return s, nil
}

// limitLifetime ends the stream at 80 to 100 percent of the manager's Lifetime,
// unless it expires sooner.
func (s *Stream) limitLifetime() {
	lifetime := min(s.manager.Lifetime, never)
	if lifetime == 0 {
		return
	}
	if end := s.manager.now() + lifetime - rand.N(lifetime/5+1); end < s.deadline {
		s.deadline, s.overdue = end, feed.Lifetime
	}
}

// Wake implements history.Waker.
func (s *Stream) Wake() {
	if k := s.socket.Load(); k != nil {
		k.schedule()
		return
	}
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Deadline returns when the stream will end at the latest, or the zero Time.
func (s *Stream) Deadline() time.Time {
	if s.overdue == 0 {
		return time.Time{}
	}
	return s.manager.born.Add(s.deadline - 1)
}

// stop ends the stream for Shutdown or Closed.
func (s *Stream) stop(reason feed.Reason) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.source == nil:
		s.stopping = reason
	case reason == feed.Shutdown:
		s.source.Finish(reason)
	default:
		s.source.End(reason)
		if s.cutOff != nil {
			_ = s.cutOff(time.Now().Add(250 * time.Millisecond)) // enough for a clean end, if the client is reading
		}
	}
}

// schedule sets the stream's one timer. Writes never touch it: they note the
// time, and the timer looks when it fires. s.mu is held.
func (s *Stream) schedule(now time.Duration) {
	m, next := s.manager, never
	if s.deadline > now {
		next = s.deadline
	} else {
		s.source.End(s.overdue)
	}
	if s.serving {
		last := time.Duration(s.lastWrite.Load())
		if m.Heartbeat > 0 {
			if last+m.Heartbeat <= now {
				s.beat.Store(true)
				s.Wake()
				next = min(next, now+m.Heartbeat)
			} else {
				next = min(next, last+m.Heartbeat)
			}
		}
		if !s.writing.Load() {
			last = now
		}
		if m.WriteTimeout > 0 {
			next = min(next, last+m.WriteTimeout)
		}
	}
	switch {
	case next >= never:
	case s.timer == nil:
		s.timer = time.AfterFunc(next-now, s.tick)
	default:
		s.timer.Reset(next - now)
	}
}

func (s *Stream) tick() {
	s.mu.Lock()
	now, timeout := s.manager.now(), s.manager.WriteTimeout
	stalled := timeout > 0 && s.writing.Load() && now-time.Duration(s.lastWrite.Load()) >= timeout
	switch {
	case s.released:
	case !stalled:
		s.schedule(now)
	default:
		s.source.End(feed.WriteTimeout)
		if s.cutOff != nil {
			_ = s.cutOff(time.Unix(1, 0))
		}
	}
	s.mu.Unlock()
	if stalled {
		s.Close() // even if the write cannot be interrupted
	}
}

// Close takes the stream out of the hub. It may be called again, and from anywhere.
func (s *Stream) Close() {
	s.mu.Lock()
	again := s.released
	s.released = true
	if s.timer != nil {
		s.timer.Stop()
	}
	s.mu.Unlock()
	if again {
		return
	}
	s.source.End(feed.Gone)
	s.source.Close()
	if s.OnClose != nil {
		s.OnClose()
	}
	s.logEnd()
	s.manager.remove(s)
}

// checkDeadline makes sure that a late timer lets nothing out after an expiry.
func (s *Stream) checkDeadline(now time.Duration) {
	if now >= s.deadline {
		s.source.End(s.overdue)
	}
}

func (m *Manager) delivered(n int, oldest time.Time) {
	m.Deliveries.Add(uint64(n))
	if m.Delivered != nil {
		m.Delivered(n, time.Since(oldest))
	}
}
