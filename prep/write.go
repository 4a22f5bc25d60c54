package prep

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"strconv"
	"time"
)

// triggers is the draft's table of the writes that notify.
func triggers(method string, status int) bool {
	switch method {
	case http.MethodPut, http.MethodPatch, http.MethodDelete:
		return status == http.StatusOK || status == http.StatusNoContent
	case http.MethodPost:
		return status == http.StatusOK || status == http.StatusCreated || status == http.StatusNoContent || status == http.StatusResetContent
	}
	return false
}

type changeKey struct{}

// SetDelta gives the change that a write made, in a media type, for listeners
// that ask for deltas. The handler calls it before it returns, once for each
// type that it has. Outside the middleware it does nothing.
//
// Deltas stay in the hub's history. Whoever may read the resource and has an
// earlier Event-ID of it can replay them.
func SetDelta(r *http.Request, mediaType string, delta []byte) {
	if change, ok := r.Context().Value(changeKey{}).(*Notification); ok {
		if change.Deltas == nil {
			change.Deltas = map[string][]byte{}
		}
		change.Deltas[mediaType] = bytes.Clone(delta)
	}
}

func (n *Notifier) serveWrite(w http.ResponseWriter, r *http.Request, next http.Handler, resource string) {
	change := &Notification{Resource: resource, Method: r.Method}
	out := &writeReply{ResponseWriter: w, change: change, turns: &n.turns}
	inner := r.WithContext(context.WithValue(r.Context(), changeKey{}, change))
	defer func() {
		// net/http removes an upload's files only if its own request has them.
		if r.MultipartForm = inner.MultipartForm; out.turn != nil {
			out.turn.end()
		}
	}()
	next.ServeHTTP(out, inner)
	if out.WriteHeader(http.StatusOK); out.turn == nil {
		return
	}
	h := w.Header()
	other := cmp.Or(h.Get("Location"), h.Get("Content-Location"))
	if r.Method == http.MethodPost {
		change.ContentLocation = other
	}
	if change.ContentLocation == "" { // or else the reply's ETag is the other resource's
		change.ETag = h.Get("ETag")
	}
	out.finish()
	out.turn.wait()

	// The change is made, so listeners must hear of it even if the writer has left.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), 10*time.Second)
	defer cancel()
	if _, err := n.Notify(ctx, *change); err != nil {
		n.log.ErrorContext(ctx, "prep: a write's notification could not be published", "method", r.Method, "path", r.URL.Path, "error", err)
	}
}

// smallReply is how much net/http itself holds back in order to set a length.
const smallReply = 2048

// writeReply sends the reply to a write before its notification. A flush alone
// would make even a small reply chunked, and so unfinished until we return, so
// it gives a small one its length first.
type writeReply struct {
	http.ResponseWriter
	change *Notification
	turns  *turns
	turn   *turn // taken once the status says that there will be a notification
	status int
	held   []byte
	sent   bool // the status has been passed on
}

func (w *writeReply) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *writeReply) WriteHeader(status int) {
	switch {
	case status < 200 && status != http.StatusSwitchingProtocols:
		w.ResponseWriter.WriteHeader(status)
	case w.status == 0:
		if w.status = status; triggers(w.change.Method, status) {
			w.turn = w.turns.take(w.change.Resource)
		}
		if w.turn == nil || status == http.StatusNoContent || w.Header()["Trailer"] != nil {
			w.release()
		}
	}
}

func (w *writeReply) Write(p []byte) (int, error) {
	if w.WriteHeader(http.StatusOK); !w.sent && len(w.held)+len(p) <= smallReply {
		w.held = append(w.held, p...)
		return len(p), nil
	}
	w.release()
	return w.ResponseWriter.Write(p)
}

func (w *writeReply) release() {
	if w.sent {
		return
	}
	w.sent = true
	if w.ResponseWriter.WriteHeader(w.status); len(w.held) > 0 {
		_, _ = w.ResponseWriter.Write(w.held) // the next write or flush meets the same error
	}
}

func (w *writeReply) Flush() { _ = w.FlushError() }

func (w *writeReply) FlushError() error {
	w.WriteHeader(http.StatusOK)
	w.release()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *writeReply) finish() {
	if h := w.Header(); !w.sent && h["Content-Length"] == nil && h["Transfer-Encoding"] == nil {
		h.Set("Content-Length", strconv.Itoa(len(w.held)))
	}
	w.Flush()
}
