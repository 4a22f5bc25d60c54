package prep

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/mercure/mercure/internal/transport/respwriter"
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

// A write is a request that may change a resource, while its handler runs.
type write struct {
	turns  *turns
	reply  respwriter.Writer
	change Notification
	turn   *turn // held from when the status says that there will be a notification
}

func (n *Notifier) serveWrite(w http.ResponseWriter, r *http.Request, next http.Handler, resource string) {
	wr := &write{turns: &n.turns, change: Notification{Resource: resource, Method: r.Method}}
	wr.reply = respwriter.Writer{ResponseWriter: w, Before: wr.takeTurn, Flushed: wr.giveWay}
	inner := r.WithContext(context.WithValue(r.Context(), changeKey{}, &wr.change))

	// This is deferred because a panic does not take back a success that has been reported.
	defer func() {
		r.MultipartForm = inner.MultipartForm // net/http removes an upload's files only if its own request has them
		if !triggers(r.Method, wr.reply.Status) {
			n.turns.leave(wr.turn)
			return
		}
		wr.takeTurn(wr.reply.Status)
		wr.describe(w.Header())
		if wr.change.Deltas != nil && personal(w.Header()) {
			n.warnOfSharing(resource)
		}
		n.notifyAfterReply(r, wr.change, wr.turn)
	}()
	next.ServeHTTP(wr.reply.Like(w), inner)
	wr.reply.Returned()
}

func (w *write) takeTurn(status int) {
	if w.turn == nil && triggers(w.change.Method, status) {
		w.turn = w.turns.take(w.change.Resource)
	}
}

// giveWay lets later writes be notified first while this one streams its reply. Its own
// client cannot see the end of that reply until the handler returns, so the order of one
// client's writes is kept.
func (w *write) giveWay() {
	whole := w.reply.Status == http.StatusNoContent || w.reply.Header().Get("Content-Length") == strconv.FormatInt(w.reply.Written, 10)
	if whole {
		w.takeTurn(w.reply.Status)
		return
	}
	w.turns.leave(w.turn)
	w.turn = nil
}

// describe completes the notification from the reply's header.
func (w *write) describe(h http.Header) {
	w.change.Date = time.Now()
	if w.change.Method == http.MethodPost {
		w.change.ContentLocation = cmp.Or(h.Get("Location"), h.Get("Content-Location"))
	}
	if w.change.ContentLocation == "" { // or else the reply's ETag is the other resource's
		w.change.ETag = h.Get("ETag")
	}
}
