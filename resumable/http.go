package resumable

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/transport/respwriter"
)

const (
	maxWriteBytes = 32 << 10
	// writeTimeout is how long a client may take to accept one write.
	writeTimeout = 30 * time.Second
	// keepAliveInterval is how long an event stream may be silent.
	keepAliveInterval = 15 * time.Second
	// endID is the id of the last event. A client that comes back with it is told to stop.
	endID = "end"
)

// ServeEvents serves a stream of UTF-8 text as server-sent events. An EventSource resumes
// it automatically after a broken connection. The caller must first check that the request
// may read the stream. The response starts at the byte offset in the query parameter
// "offset", or at the beginning if there is none.
//
// The data of each message is the next piece of text, as a JSON string. The last event has
// the type "end", and its data is one of the JSON strings "complete", "canceled",
// "abandoned", "failed" and "not found".
//
// ServeEvents always writes the response itself, so the caller should only log the error.
// The error is nil if the last event was sent.
func (s *Streams) ServeEvents(w http.ResponseWriter, r *http.Request, name string) error {
	lastID := r.Header.Get("Last-Event-ID")
	if lastID == endID {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	w.Header().Set("Content-Type", sse.MediaType)
	offset, streamID, _ := strings.Cut(lastID, "-")
	stream, err := s.openRequest(r, name, offset, streamID)
	switch {
	case errors.Is(err, ErrNotFound), errors.Is(err, ErrAbandoned):
		return startResponse(w).write(endEvent(err))
	case errors.Is(err, mercure.ErrUnavailable), errors.Is(err, mercure.ErrClosed):
		// After any other status than 200, an EventSource would not try again.
		return errors.Join(err, startResponse(w).write([]byte(sse.Comment)))
	case err != nil:
		return refuse(w, err)
	}
	defer stream.Close()
	out := startResponse(w)
	var pending []byte // the start of a character whose other bytes are still to come
	sent := stream.offset
	for block := []byte(sse.Comment); ; {
		if err := out.write(block); err != nil {
			return err
		}
		data, end := stream.next(maxWriteBytes, keepAliveInterval)
		if r.Context().Err() != nil || errors.Is(end, ErrAbandoned) && s.hasFailed() {
			return end // the stream may go on elsewhere, so the client must resume
		}
		pending = append(pending, data...)
		n := len(pending)
		if end == nil {
			n = wholeCharacters(pending)
		}
		block = []byte(sse.Comment)
		if n > 0 {
			sent += int64(n)
			block, pending = sse.Event{ID: fmt.Sprintf("%d-%.8s", sent, stream.id()), Data: quote(string(pending[:n]))}.Append(nil), pending[n:]
		}
		if end != nil {
			return out.write(append(block, endEvent(end)...))
		}
	}
}

func (s *Streams) hasFailed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure != nil
}

func quote(text string) string {
	quoted, _ := json.Marshal(text) // a string can always be encoded
	return string(quoted)
}

// wholeCharacters returns the length of p without a last character that is incomplete.
func wholeCharacters(p []byte) int {
	for i := len(p) - 1; i >= 0 && i > len(p)-utf8.UTFMax; i-- {
		if utf8.RuneStart(p[i]) && !utf8.FullRune(p[i:]) {
			return i
		}
	}
	return len(p)
}

// endEvent returns the last event. It does not reveal the text of a writer's error.
func endEvent(end error) []byte {
	outcome := "failed"
	for name, named := range map[string]error{"complete": io.EOF, "canceled": ErrCanceled, "abandoned": ErrAbandoned, "not found": ErrNotFound} {
		if errors.Is(end, named) {
			outcome = name
		}
	}
	return sse.Event{Type: "end", ID: endID, Data: quote(outcome)}.Append(nil)
}

// ServeBytes serves a stream's raw bytes. The caller must first check that the request may
// read the stream, and should set the Content-Type. The response starts at the byte offset
// in the query parameter "offset", or at the beginning if there is none. If the stream does
// not exist, the status is 204, or 404 if the offset is not zero.
//
// If the stream ends with an error, ServeBytes calls errorBody with that error, and sends
// the result as the end of the response. Use it to report the error in the stream's own
// format. If errorBody is nil, ServeBytes aborts the connection, so that the response does
// not look complete.
//
// ServeBytes always writes the response itself, so the caller should only log the error.
// The error is nil if the stream was complete or was not found.
func (s *Streams) ServeBytes(w http.ResponseWriter, r *http.Request, name string, errorBody func(error) []byte) error {
	stream, err := s.openRequest(r, name, "", "")
	if errors.Is(err, ErrNotFound) {
		w.Header().Set("Cache-Control", "no-store")
		if cmp.Or(r.URL.Query().Get("offset"), "0") != "0" { // an empty reply would look like the rest of the stream
			http.Error(w, "the stream is gone", http.StatusNotFound)
			return nil
		}
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	if err != nil {
		return refuse(w, err)
	}
	defer stream.Close()
	w.Header().Set("Content-Type", cmp.Or(w.Header().Get("Content-Type"), "application/octet-stream"))
	out := startResponse(w)
	for data := []byte(nil); err == nil; data, err = stream.next(maxWriteBytes, 0) {
		if err := out.write(data); err != nil {
			return err
		}
	}
	switch {
	case errors.Is(err, io.EOF):
		return nil
	case errorBody != nil:
		return errors.Join(err, out.write(errorBody(err)))
	case !r.ProtoAtLeast(1, 1) && out.reset():
	case out.controller.SetWriteDeadline(time.Unix(1, 0)) != nil && r.Context().Value(http.ServerContextKey) != nil:
		panic(http.ErrAbortHandler) // the only other way to break it
	}
	return err
}

// openRequest opens a stream at an offset, or if that is empty, at the request's. The stream's id must start with idPrefix.
func (s *Streams) openRequest(r *http.Request, name, offsetText, idPrefix string) (*reader, error) {
	offset, err := strconv.ParseInt(cmp.Or(offsetText, r.URL.Query().Get("offset"), "0"), 10, 64)
	if err != nil {
		return nil, fmt.Errorf("%w: it is not a number", errOffset)
	}
	return s.open(r.Context(), name, offset, idPrefix)
}

func refuse(w http.ResponseWriter, err error) error {
	if errors.Is(err, errOffset) {
		http.Error(w, err.Error(), http.StatusBadRequest)
	} else {
		http.Error(w, "the stream is not available", http.StatusServiceUnavailable)
	}
	return err
}

// A response is a reply that is sent piece by piece, for longer than the server's own timeouts.
type response struct {
	w          http.ResponseWriter
	controller *http.ResponseController
}

func startResponse(w http.ResponseWriter) response {
	w.Header().Set("Cache-Control", "no-store, no-transform")
	w.Header().Set("X-Accel-Buffering", "no")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	respwriter.BypassGzipHandler(w)
	out := response{w, http.NewResponseController(w)}
	_ = out.controller.SetReadDeadline(time.Time{}) // not every writer has deadlines
	return out
}

// reset ends the connection with an error, if it can. In HTTP/1.0, which nginx speaks by default, closing it is the normal end.
func (out response) reset() bool {
	conn, _, err := out.controller.Hijack()
	if err != nil {
		return false
	}
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = wrapper.NetConn()
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
	return true
}

func (out response) write(p []byte) error {
	_ = out.controller.SetWriteDeadline(time.Now().Add(writeTimeout))
	if _, err := out.w.Write(p); err != nil {
		return err
	}
	if err := out.controller.Flush(); err != nil && !errors.Is(err, http.ErrNotSupported) {
		return err
	}
	_ = out.controller.SetWriteDeadline(time.Time{})
	return nil
}
