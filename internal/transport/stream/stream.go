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

// never is a time that the clock does not reach.
const never = 100 * 365 * 24 * time.Hour

// A Stream is a subscriber together with its timer and the means to wake its writer. Its times are on the
// manager's clock.
type Stream struct {
	// The fields that every delivery touches come first, to share cache lines.

	source  source
	manager *Manager
	wake    chan struct{}          // signals a blocking writer to check for output again
	socket  atomic.Pointer[socket] // set once the stream is detached, and then woken in place of wake
	writeActivity
	writerState

	// deadline is when the stream ends, and deadlineReason is why.
	// Without a deadline they are never and 0.
	deadline       time.Duration
	deadlineReason feed.Reason

	// Missed says that the stream starts with a gap.
	Missed bool
	// OnClose, if set before the stream is served, is called when it ends.
	OnClose func()

	// number numbers the manager's HTTP streams from 1. It is 0 for an in-process subscriber.
	number   uint64
	openedAt time.Duration

	// The manager groups streams by these fields, for its limits and for shutdown.
	subject string
	address netip.Addr
	server  *http.Server

	lifecycle
}

// A source is a *feed.Subscriber or a *feed.Bundle.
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

// subscriber returns the subscriber of a stream that is not a bundle.
func (s *Stream) subscriber() *feed.Subscriber { return s.source.(*feed.Subscriber) }

// writeActivity is the state that a stream's writer and its timer share, without a lock.
type writeActivity struct {
	lastWrite    atomic.Int64 // when a write last began or made progress
	writing      atomic.Bool  // the client has yet to take the last write
	heartbeatDue atomic.Bool  // set by the timer, and cleared by the writer
}

// writerState is the state that only the stream's writer uses.
type writerState struct {
	framer       Framer // nil for a bundle
	bundle       *bundleWriter
	pendingBytes []byte // what remains to be written of the current frame
	// pendingUpdate is an update whose shared frame must follow pendingBytes, which then holds the fields
	// that are specific to this stream.
	pendingUpdate *record.Entry
	sendTopics    bool // the client asked for topic fields
	ended         bool // the final frame has been produced
}

// lifecycle records whether a stream has started and ended. mu guards it, and also the assignment of
// Stream.source.
type lifecycle struct {
	mu               sync.Mutex
	timer            *time.Timer           // nil until something is due
	setWriteDeadline func(time.Time) error // nil while the writer's deadline may not be set
	pendingStop      feed.Reason           // a stop that was requested before source was set
	serving          bool                  // a writer has started
	closed           bool                  // Close has been called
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
		s.deadline, s.deadlineReason = m.now()+min(time.Until(expires), never), feed.Expired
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
	stopping := s.pendingStop
	s.resetTimer(m.now())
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
		s.deadline, s.deadlineReason = end, feed.Lifetime
	}
}

// Wake implements history.Waker.
func (s *Stream) Wake() {
	if sock := s.socket.Load(); sock != nil {
		sock.schedule()
		return
	}
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Deadline returns when the stream will end at the latest, or the zero Time.
func (s *Stream) Deadline() time.Time {
	if s.deadlineReason == 0 {
		return time.Time{}
	}
	return s.manager.startTime.Add(s.deadline - 1)
}

// stop ends the stream with the reason feed.Shutdown or feed.Closed.
func (s *Stream) stop(reason feed.Reason) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.source == nil:
		s.pendingStop = reason
	case reason == feed.Shutdown:
		s.source.Finish(reason)
	default:
		s.source.End(reason)
		if s.setWriteDeadline != nil {
			// This is long enough for a clean end, if the client is reading.
			_ = s.setWriteDeadline(time.Now().Add(250 * time.Millisecond))
		}
	}
}

// resetTimer sets the stream's only timer. Writes never touch the timer: they record the time, which is
// checked when the timer fires. The caller holds s.mu.
func (s *Stream) resetTimer(now time.Duration) {
	m, next := s.manager, never
	if s.deadline > now {
		next = s.deadline
	} else {
		s.source.End(s.deadlineReason)
	}
	if s.serving {
		last := time.Duration(s.lastWrite.Load())
		if m.Heartbeat > 0 {
			if last+m.Heartbeat <= now {
				s.heartbeatDue.Store(true)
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
		s.timer = time.AfterFunc(next-now, s.onTimer)
	default:
		s.timer.Reset(next - now)
	}
}

func (s *Stream) onTimer() {
	s.mu.Lock()
	now, timeout := s.manager.now(), s.manager.WriteTimeout
	stalled := timeout > 0 && s.writing.Load() && now-time.Duration(s.lastWrite.Load()) >= timeout
	switch {
	case s.closed:
	case !stalled:
		s.resetTimer(now)
	default:
		s.source.End(feed.WriteTimeout)
		if s.setWriteDeadline != nil {
			_ = s.setWriteDeadline(time.Unix(1, 0))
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
	alreadyClosed := s.closed
	s.closed = true
	if s.timer != nil {
		s.timer.Stop()
	}
	s.mu.Unlock()
	if alreadyClosed {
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

// checkDeadline ends the stream if its deadline has passed, so that nothing is sent after an expiry even
// if the timer fires late.
func (s *Stream) checkDeadline(now time.Duration) {
	if now >= s.deadline {
		s.source.End(s.deadlineReason)
	}
}

func (m *Manager) recordDeliveries(n int, oldest time.Time) {
	m.Deliveries.Add(uint64(n))
	if m.Delivered != nil {
		m.Delivered(n, time.Since(oldest))
	}
}
