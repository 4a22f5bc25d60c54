package stream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/feed"
	"github.com/mercure/mercure/internal/peer"
)

// CheckWriter refuses a writer that would hold a stream's bytes back.
func CheckWriter(w http.ResponseWriter) error {
	for {
		switch wrapper := w.(type) {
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

// Serve writes first and then the stream, and closes it. With fresh, the
// status has not been written yet, and Serve may return while the stream goes on.
func (s *Stream) Serve(w http.ResponseWriter, r *http.Request, framer Framer, first []byte, fresh bool) {
	m, out := s.manager, &responseSink{ResponseController: http.NewResponseController(w), w: w}
	s.framer, s.rest = framer, first

	// The server's timeouts are meant for ordinary replies.
	_ = out.SetReadDeadline(time.Time{})
	if err := out.SetWriteDeadline(time.Time{}); errors.Is(err, http.ErrNotSupported) {
		m.warnNoDeadlines.Do(func() {
			m.Log.Warn("mercure: middleware hides the connection's deadlines, so Server.WriteTimeout will cut streams and stalled writes cannot be interrupted; give its writer an Unwrap method",
				"writer", fmt.Sprintf("%T", w))
		})
	}
	if fresh && m.sockets != nil && !s.Sub.Costly() && s.detach(w, r) {
		return
	}
	if conn := peer.From(r.Context()); conn != nil && m.WriteTimeout > 0 {
		if err := conn.Hold(m.WriteTimeout); err != nil {
			m.warnHiddenSocket(err)
		} else {
			defer conn.Release()
		}
	}
	if _, ok := r.Context().Deadline(); ok {
		m.warnTimeout.Do(func() {
			m.Log.Warn("mercure: a timeout middleware covers the hub, so streams end early and clients must resume; mount the hub outside it")
		})
	}
	s.pump(r.Context(), out)
}

func (m *Manager) warnHiddenSocket(err error) {
	m.warnHidden.Do(func() {
		m.Log.Warn("mercure: a client that vanishes is dropped only when the kernel gives up; give the listener's connections a NetConn method", "error", err)
	})
}

// start begins heartbeats and the watch on writes.
func (s *Stream) start(cutOff func(time.Time) error) {
	now := s.manager.now()
	s.lastWrite.Store(int64(now))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.serving, s.cutOff = true, cutOff; !s.released {
		s.schedule(now)
	}
}

// pump is the writer that blocks: it runs on the handler's goroutine.
func (s *Stream) pump(ctx context.Context, out sink) {
	s.start(out.SetWriteDeadline)
	defer s.finishPump(out)
	// Waiting on the context too would make every wake-up a select, which costs
	// a tenth of a delivery.
	defer context.AfterFunc(ctx, func() {
		if errors.Is(ctx.Err(), context.DeadlineExceeded) {
			s.Sub.End(feed.Deadline)
		}
		s.Sub.End(feed.Gone)
	})()
	for {
		var b batch
		now := s.manager.now()
		next := s.fill(&b, now)
		if len(b.bytes) > 0 {
			s.lastWrite.Store(int64(now))
			s.writing.Store(true)
			err := out.send(b.bytes)
			s.writing.Store(false)
			if b.release(); err != nil {
				return
			}
		}
		switch next {
		case done:
			return
		case cold:
			s.fetch(ctx)
		case idle:
			<-s.wake
		case more:
		}
	}
}

// finishPump makes sure that nothing touches the writer once the handler has
// returned, and that the server's own last write cannot block for ever.
func (s *Stream) finishPump(out sink) {
	s.mu.Lock()
	s.cutOff = nil
	s.mu.Unlock()
	if reason := s.Sub.Reason(); s.manager.WriteTimeout > 0 && reason != feed.Closed && reason != feed.WriteTimeout {
		_ = out.SetWriteDeadline(time.Now().Add(s.manager.WriteTimeout))
	}
	s.Close()
}
