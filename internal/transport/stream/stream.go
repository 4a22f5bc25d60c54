package stream

import (
	"context"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/record"
)

// A Stream is a subscriber together with its timer and the means to wake its writer. Its times are on the
// manager's clock.
type Stream struct {
	// The fields that every delivery touches come first, to share cache lines.

	subscriber *feed.Subscriber
	manager    *Manager
	// Wake signals whichever of these is set. A writer sets its own before it first asks for output, so it
	// needs no earlier wake-up.
	wake   atomic.Pointer[chan struct{}] // for a writer that blocks
	socket atomic.Pointer[socket]        // once the stream is detached
	writeActivity
	writerState

	// deadline is when the stream ends, and deadlineReason is why.
	// Without a deadline they are never and 0.
	deadline       time.Duration
	deadlineReason feed.Reason

	// StartsWithGap says that the stream starts with a gap.
	StartsWithGap bool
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

// writeActivity is the state that a stream's writer and its timer share, without a lock.
type writeActivity struct {
	lastWrite    atomic.Int64 // when a write last began or made progress
	writing      atomic.Bool  // the client has yet to take the last write
	heartbeatDue atomic.Bool  // set by the timer, and cleared by the writer
	interrupted  atomic.Bool  // Interrupt has started its timer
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
// Stream.subscriber.
type lifecycle struct {
	mu               sync.Mutex
	timer            *time.Timer           // nil until something is due
	setWriteDeadline func(time.Time) error // nil while the writer's deadline may not be set
	pendingStop      feed.Reason           // a stop that was requested before subscriber was set
	serving          bool                  // a writer has started
	aborted          bool                  // the write deadline is in the past, and must stay there
	closed           bool                  // Close has been called
}

// Open starts a subscriber that ends at expires, if that is not zero. With a
// request it is an HTTP stream, to which the limits apply. It must be closed.
func (m *Manager) Open(ctx context.Context, q feed.Query, expires time.Time, r *http.Request) (*Stream, error) {
	s, _, err := m.open(ctx, q, expires, r, nil)
	return s, err
}

// open also returns the members that start with a gap. bundle is nil for a plain stream.
func (m *Manager) open(ctx context.Context, q feed.Query, expires time.Time, r *http.Request, bundle *bundleWriter) (_ *Stream, gaps []int, _ error) {
	s := &Stream{manager: m, subject: q.Subject, deadline: never}
	s.bundle = bundle
	if !expires.IsZero() {
		s.deadline, s.deadlineReason = m.now()+min(time.Until(expires), never), feed.Expired
	}
	if r != nil {
		s.limitLifetime()
		s.limitPoll()
		if err := m.admit(s, r); err != nil {
			return nil, nil, err
		}
	}
	subscriber, gaps, err := m.Feed.Subscribe(ctx, q, s)
	if err != nil {
		m.remove(s)
		return nil, nil, err
	}
	m.Gaps.Add(uint64(len(gaps)))
	s.StartsWithGap = len(gaps) > 0
	s.mu.Lock()
	s.subscriber = subscriber
	stopping := s.pendingStop
	s.resetTimer(m.now())
	s.mu.Unlock()
	if r != nil {
		s.logOpen(r.Context())
	}
	if stopping != 0 {
		s.stop(stopping)
	}
	return s, gaps, nil
}

// Wake implements feed.Listener.
func (s *Stream) Wake() {
	if sock := s.socket.Load(); sock != nil {
		sock.schedule()
		return
	}
	if wake := s.wake.Load(); wake != nil {
		select {
		case *wake <- struct{}{}:
		default:
		}
	}
}

// wakeChannel returns the channel that Wake signals from now on. Only the stream's writer calls it.
func (s *Stream) wakeChannel() <-chan struct{} {
	if s.wake.Load() == nil {
		s.wake.Store(new(make(chan struct{}, 1)))
	}
	return *s.wake.Load()
}

// stop ends the stream with the reason feed.Shutdown, feed.Closed or feed.Replaced.
func (s *Stream) stop(reason feed.Reason) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.subscriber == nil:
		s.pendingStop = reason
	case reason == feed.Shutdown:
		s.subscriber.Drain(reason)
	default:
		s.subscriber.End(reason)
		if s.setWriteDeadline != nil {
			_ = s.setWriteDeadline(time.Now().Add(endGrace))
		}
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
	s.subscriber.Close()
	if s.OnClose != nil {
		s.OnClose()
	}
	s.logEnd()
	s.manager.remove(s)
}

func (m *Manager) recordDeliveries(n int, oldest time.Time) {
	m.Deliveries.Add(uint64(n))
	if m.Delivered != nil {
		m.Delivered(n, time.Since(oldest))
	}
}
