package stream

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
)

// A detachObstacle is a reason why a stream could not be detached. Each is logged once.
type detachObstacle string

const (
	obstacleSystem     detachObstacle = "the system is not Linux"
	obstacleCustom     detachObstacle = "the stream comes from Hub.OpenStream, as those of package prep do"
	obstacleSelectors  detachObstacle = "the selectors are too costly to match on the shared workers"
	obstacleProtocol   detachObstacle = "the connection is not HTTP/1"
	obstacleTLS        detachObstacle = "the connection uses TLS"
	obstacleEncoding   detachObstacle = "middleware encodes the body; mount the hub outside it"
	obstacleHijack     detachObstacle = "the ResponseWriter cannot be hijacked; a middleware's writer needs an Unwrap or Hijack method"
	obstacleListener   detachObstacle = "the listener wraps its connections, so each stream keeps two goroutines"
	obstacleDescriptor detachObstacle = "the socket could not be duplicated or polled; check the limit on open files"
)

// warnNotDetached logs an obstacle the first time that it is met, if streams are meant to be detached.
func (m *Manager) warnNotDetached(obstacle detachObstacle, attributes ...any) {
	if !m.Detach {
		return
	}
	if _, warned := m.warnedObstacles.LoadOrStore(obstacle, true); !warned {
		m.Log.With(attributes...).Warn("mercure: a stream could not be detached, and is served with more memory", "cause", string(obstacle))
	}
}

// knownObstacle returns the obstacle that shows before anything is written, or "" if there is none.
func (s *Stream) knownObstacle(r *http.Request) detachObstacle {
	switch {
	case s.manager.sockets == nil:
		return obstacleSystem
	case s.subscriber.Costly():
		return obstacleSelectors
	case r.ProtoMajor != 1:
		return obstacleProtocol
	case r.TLS != nil:
		return obstacleTLS
	}
	return ""
}

// detach sends the headers and tries to take the connection from net/http. If it reports false, the caller
// serves the stream in the handler, with the same ResponseWriter.
func (s *Stream) detach(w http.ResponseWriter, r *http.Request) bool {
	m := s.manager
	if obstacle := s.knownObstacle(r); obstacle != "" {
		m.warnNotDetached(obstacle)
		return false
	}
	// The headers go through the middleware, which may add its own or start to
	// encode the body only now.
	h := w.Header()
	h.Set("Connection", "close")
	chunked := r.ProtoMinor > 0
	encoded := h.Get("Transfer-Encoding") != ""
	// The first bytes go with the headers, so that a stream never opens without its cursor.
	_, err := w.Write(s.pendingBytes)
	s.pendingBytes = nil
	if err != nil || http.NewResponseController(w).Flush() != nil {
		return false // the client has left, so there is no stream to warn of
	}
	if encoded || h.Get("Content-Encoding") != "" {
		m.warnNotDetached(obstacleEncoding)
		return false
	}
	conn, err := hijack(w)
	if err != nil {
		m.warnNotDetached(obstacleHijack, "writer", fmt.Sprintf("%T", w), "error", err)
		return false
	}
	if adopted := m.sockets.adopt(s, conn, chunked); !adopted {
		s.warnNotAdopted(conn)
		s.serveConn(conn, chunked)
	}
	return true
}

// hijack takes the connection of a reply whose first bytes have been flushed.
//
// gin refuses that once a body has begun, although net/http allows it, so hijack then asks the writer
// that gin wraps. Any other refusal stands, since the middleware may need to see the whole body.
func hijack(w http.ResponseWriter) (conn net.Conn, err error) {
	defer func() {
		if cause := recover(); cause != nil { // some wrappers assume that what they wrap can hijack
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	for {
		conn, _, err = http.NewResponseController(w).Hijack()
		if !isGinRefusal(err) {
			return conn, err
		}
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return nil, fmt.Errorf("%T needs an Unwrap method: %w", w, err)
		}
		w = wrapper.Unwrap()
	}
}

// isGinRefusal recognizes gin's error by its text, because gin does not export it. The tests in the
// interop module fail if the text changes.
func isGinRefusal(err error) bool {
	return err != nil && strings.Contains(err.Error(), "gin: response body already written")
}

// warnNotAdopted logs why the pool did not take a connection.
func (s *Stream) warnNotAdopted(conn net.Conn) {
	m := s.manager
	switch conn.(type) {
	case *net.TCPConn, *net.UnixConn:
		if m.isOpen(s) { // a pool that has closed refuses every socket
			m.warnNotDetached(obstacleDescriptor)
		}
	default:
		m.warnNotDetached(obstacleListener, "connection", fmt.Sprintf("%T", conn))
	}
}

// serveConn serves a connection that turned out not to be a plain socket, such
// as one from a wrapping listener.
func (s *Stream) serveConn(conn net.Conn, chunked bool) {
	if timeout := s.manager.WriteTimeout; timeout > 0 {
		if _, err := setUserTimeout(conn, timeout); err != nil {
			s.manager.warnHiddenSocket(err)
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, conn)
	}()
	s.writeLoop(ctx, connSink{conn, chunked})
	if chunked && s.ended {
		_, _ = io.WriteString(conn, lastChunk)
	}
	_ = conn.Close()
	<-ctx.Done()
}

type connSink struct {
	net.Conn
	chunked bool
}

func (c connSink) send(p []byte) error {
	if c.chunked {
		p = appendChunk(nil, p)
	}
	_, err := c.Write(p)
	return err
}

const lastChunk = "0\r\n\r\n"

func appendChunk(b, p []byte) []byte {
	b = append(strconv.AppendInt(b, int64(len(p)), 16), "\r\n"...)
	return append(append(b, p...), "\r\n"...)
}
