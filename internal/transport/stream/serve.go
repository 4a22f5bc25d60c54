package stream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/transport/draft"
	"github.com/mercure/mercure/internal/transport/respwriter"
)

// CheckWriter refuses a writer that cannot be flushed, and so would hold a stream's bytes back.
func CheckWriter(w http.ResponseWriter) error {
	for {
		switch wrapper := w.(type) {
		case respwriter.Wrapper:
			w = wrapper.Unwrap()
		case http.Flusher, interface{ FlushError() error }:
			return nil
		case interface{ Unwrap() http.ResponseWriter }:
			w = wrapper.Unwrap()
		default:
			return fault.Internal.Wrap("the response cannot be streamed: a middleware's ResponseWriter needs an Unwrap or Flush method",
				fmt.Errorf("%T has neither", w))
		}
	}
}

// ServeEvents writes a whole reply of server-sent events, and closes the stream. It
// may return while the stream goes on, detached.
func (s *Stream) ServeEvents(w http.ResponseWriter, r *http.Request, format draft.Format) {
	s.sendTopics = format.Topics
	if s.bundle == nil {
		events := &Events{Format: format}
		s.framer, s.pendingBytes = events, events.open(s.subscriber.Position(0), s.StartsWithGap)
	}
	s.manager.clearDeadlines(w)
	respwriter.BypassGzipHandler(w)
	isPoll := s.bundle != nil && s.bundle.Poll.On // its connection is needed for the next poll
	if s.manager.Detach && !isPoll {
		if detached := s.detach(w, r); detached {
			return
		}
	}
	s.serveInHandler(w, r)
}

// ServeCustom writes the bytes in first, and then the stream, to a reply that may have begun. It closes
// the stream.
func (s *Stream) ServeCustom(w http.ResponseWriter, r *http.Request, framer CustomFramer, first []byte) {
	s.framer, s.pendingBytes = framer, first
	s.manager.warnNotDetached(obstacleCustom)
	s.manager.clearDeadlines(w)
	s.serveInHandler(w, r)
}

// clearDeadlines turns off the server's timeouts, which are meant for ordinary replies.
func (m *Manager) clearDeadlines(w http.ResponseWriter) {
	out := http.NewResponseController(w)
	_ = out.SetReadDeadline(time.Time{})
	if err := out.SetWriteDeadline(time.Time{}); errors.Is(err, http.ErrNotSupported) {
		m.warnNoDeadlines.Do(func() {
			m.Log.Warn("mercure: middleware hides the connection's deadlines, so Server.WriteTimeout will cut streams and stalled writes cannot be interrupted; give its writer an Unwrap method",
				"writer", fmt.Sprintf("%T", w))
		})
	}
}

func (s *Stream) serveInHandler(w http.ResponseWriter, r *http.Request) {
	m := s.manager
	if conn := clientConnFrom(r.Context()); conn != nil && m.WriteTimeout > 0 {
		if err := conn.acquireTimeout(m.WriteTimeout); err != nil {
			m.warnHiddenSocket(err)
		} else {
			defer conn.releaseTimeout()
		}
	}
	if _, ok := r.Context().Deadline(); ok {
		m.warnTimeout.Do(func() {
			m.Log.Warn("mercure: a timeout middleware covers the hub, so streams end early and clients must resume; mount the hub outside it")
		})
	}
	s.writeLoop(r.Context(), &responseSink{http.NewResponseController(w), w})
}

func (m *Manager) warnHiddenSocket(err error) {
	m.warnHidden.Do(func() {
		m.Log.Warn("mercure: a client that vanishes is dropped only when the kernel gives up; give the listener's connections a NetConn method", "error", err)
	})
}

// start begins heartbeats and the detection of stalled writes.
func (s *Stream) start(setWriteDeadline func(time.Time) error) {
	now := s.manager.now()
	s.lastWrite.Store(int64(now))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.serving, s.setWriteDeadline = true, setWriteDeadline
	if !s.closed {
		s.resetTimer(now)
	}
}

// writeLoop is the blocking writer. It runs on the handler's goroutine.
func (s *Stream) writeLoop(ctx context.Context, out sink) {
	waiter := newWaiter(ctx, s)
	defer waiter.close()
	s.start(out.SetWriteDeadline)
	defer s.finishWriteLoop(out)
	for {
		var b batch
		now := s.manager.now()
		waiter.beforeFill(now)
		next := s.fill(&b, now)
		if len(b.bytes) > 0 {
			s.lastWrite.Store(int64(now))
			s.writing.Store(true)
			err := out.send(b.bytes)
			s.writing.Store(false)
			b.release()
			if err != nil {
				return
			}
		}
		switch next {
		case closeStream:
			return
		case waitForWake:
			waiter.wait()
		case fillAgain:
		}
	}
}

// finishWriteLoop makes sure that nothing touches the writer once the handler has
// returned, and that the server's own last write cannot block for ever.
func (s *Stream) finishWriteLoop(out sink) {
	s.mu.Lock()
	s.setWriteDeadline = nil
	aborted := s.aborted
	s.mu.Unlock()
	if s.manager.WriteTimeout > 0 && !aborted && s.subscriber.Reason() != feed.Closed {
		_ = out.SetWriteDeadline(time.Now().Add(s.manager.WriteTimeout))
	}
	s.Close()
}
