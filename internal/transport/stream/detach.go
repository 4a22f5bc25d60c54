package stream

import (
	"context"
	"io"
	"net"
	"net/http"
	"strconv"
)

// detach sends the headers and tries to take the connection from net/http. If it reports false, the caller
// serves the stream in the handler, with the same ResponseWriter.
func (s *Stream) detach(w http.ResponseWriter, r *http.Request) bool {
	if r.ProtoMajor != 1 || r.TLS != nil {
		return false
	}
	// The headers go through the middleware, which may add its own or start to
	// encode the body only now.
	h, control := w.Header(), http.NewResponseController(w)
	h.Set("Connection", "close")
	chunked := r.ProtoMinor > 0
	encoded := h.Get("Transfer-Encoding") != ""
	// The first bytes go with the headers, so that a stream never opens without its cursor.
	_, err := w.Write(s.pendingBytes)
	s.pendingBytes = nil
	if err != nil || control.Flush() != nil || encoded || h.Get("Content-Encoding") != "" {
		return false
	}
	conn := hijack(control)
	if conn == nil {
		return false
	}
	if !s.manager.sockets.adopt(s, conn, chunked) {
		s.serveConn(conn, chunked)
	}
	return true
}

func hijack(control *http.ResponseController) net.Conn {
	defer func() { _ = recover() }() // some wrappers assume that what they wrap can hijack
	conn, _, err := control.Hijack()
	if err != nil {
		return nil
	}
	return conn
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
