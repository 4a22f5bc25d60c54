package prep

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"math"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/transport/respwriter"
)

var errExpired = errors.New("prep: the stream has expired (WithExpiry)")

// readReply turns the handler's reply into the first part of a stream.
type readReply struct {
	http.ResponseWriter
	request    *http.Request
	cancel     context.CancelFunc // cancels the handler's context
	negotiated negotiation
	stream     *mercure.Stream
	hasCursor  bool // the request has a Last-Event-ID
	resumed    bool // the stream resumes, so the representation is left out
	encoded    bool // outer middleware set Content-Encoding, so it applies to the whole reply

	begun        bool        // our header is written; that waits for the first bytes, to detect their type
	private      bool        // the handler's reply is for one user
	remaining    int64       // the bytes of the handler's Content-Length that are not yet written
	outer, inner string      // boundaries; there is no outer one around notifications alone
	timer        *time.Timer // sets expired
	expired      atomic.Bool // the stream expired while the handler was still running
}

// allowsStream reports whether the draft allows notifications after a reply with the status.
func allowsStream(status int) bool {
	return status == http.StatusOK || status == http.StatusNoContent || status == http.StatusPartialContent || status == http.StatusIMUsed
}

func (w *readReply) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// WriteHeader forwards only informational statuses. The only final statuses that reach it are those
// that allow a stream, and begin replaces them with 200.
func (w *readReply) WriteHeader(status int) {
	if !w.begun && !respwriter.IsFinalStatus(status) {
		w.ResponseWriter.WriteHeader(status)
	}
}

// decline sets the headers of a reply that has no notifications.
func (w *readReply) decline(status int) {
	eventsStatus := w.negotiated.status
	if !allowsStream(status) {
		eventsStatus = http.StatusPreconditionFailed
	}
	w.vary()
	w.Header().Set("Events", w.negotiated.eventsHeader(eventsStatus))
}

func (w *readReply) vary() {
	addVary(w.Header(), "Accept-Events")
	if w.hasCursor {
		addVary(w.Header(), "Last-Event-ID")
	}
}

func (w *readReply) Write(p []byte) (int, error) {
	switch {
	case w.expired.Load():
		return 0, errExpired
	case len(p) == 0:
		return 0, nil
	}
	w.begin(p)
	if w.resumed {
		return len(p), nil
	}
	w.remaining -= int64(len(p))
	return w.ResponseWriter.Write(p)
}

func (w *readReply) FlushError() error {
	w.begin([]byte{})
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// finish is called after the handler returns, and reports whether notifications may follow.
func (w *readReply) finish() bool {
	w.stopTimer()
	truncated := w.expired.Load()
	w.begin(nil)
	return w.resumed || w.remaining <= 0 && !truncated
}

// begin writes the stream's header, unless it is already written. body is the start of the body, or
// nil if there is none.
func (w *readReply) begin(body []byte) {
	if w.begun {
		return
	}
	w.begun = true
	h := w.Header()
	w.private = isPrivate(h)
	w.vary()
	part := w.takePartHeader(body)
	w.inner = rand.Text()
	if w.resumed && w.negotiated.draft00 {
		h.Set("Content-Type", "multipart/digest; boundary="+w.inner)
	} else {
		w.outer = rand.Text()
		h.Set("Content-Type", "multipart/mixed; boundary="+w.outer)
	}
	expires := int(math.Ceil(max(time.Until(w.stream.Deadline()).Seconds(), 0)))
	h.Set("Events", w.negotiated.eventsHeader(http.StatusOK)+", expires="+strconv.Itoa(expires))
	h.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	h.Set("X-Accel-Buffering", "no")
	h.Set("Cache-Control", "no-store, no-transform")
	for _, name := range []string{"Expires", "CDN-Cache-Control", "Surrogate-Control", "X-Accel-Expires"} {
		h.Del(name) // some caches obey these first
	}
	respwriter.BypassGzipHandler(w.ResponseWriter)
	w.startTimer()

	// Always 200: a 204 can have no body, and clients refuse 206 and 226.
	w.ResponseWriter.WriteHeader(http.StatusOK)
	if w.outer != "" {
		_, _ = io.WriteString(w.ResponseWriter, "--"+w.outer+"\r\n")
		_ = part.Write(w.ResponseWriter)
		_, _ = io.WriteString(w.ResponseWriter, "\r\n")
	}
}

// startTimer stops a handler that is still writing when the stream expires: its context
// ends, and its writes fail.
func (w *readReply) startTimer() {
	deadline := w.stream.Deadline()
	w.timer = time.AfterFunc(time.Until(deadline), func() {
		w.expired.Store(true)
		w.cancel()
	})
	// The write deadline interrupts a blocked write. The extra second leaves time to end the reply.
	if server, ok := w.request.Context().Value(http.ServerContextKey).(*http.Server); ok && server.WriteTimeout <= 0 {
		_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(deadline.Add(time.Second))
	}
}

func (w *readReply) stopTimer() {
	if w.timer != nil {
		w.timer.Stop()
	}
}

// takePartHeader moves what describes the representation out of the reply's header.
func (w *readReply) takePartHeader(body []byte) http.Header {
	h, part := w.Header(), http.Header{}
	names := []string{"Content-Type", "Content-Language", "Content-Range", "Content-Disposition", "Content-Digest", "Im"}
	if !w.encoded {
		names = append(names, "Content-Encoding")
	}
	for _, name := range names {
		if h[name] != nil {
			part[name] = h[name]
		}
		delete(h, name)
	}
	if part["Content-Type"] == nil && len(body) > 0 {
		part.Set("Content-Type", http.DetectContentType(body))
	}
	w.remaining, _ = strconv.ParseInt(h.Get("Content-Length"), 10, 64)
	delete(h, "Content-Length")
	if body == nil && !w.resumed {
		part.Set("Content-Length", "0") // distinguishes an empty representation from an omitted one
	}
	return part
}
