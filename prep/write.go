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

// triggersNotification implements the draft's table of the writes that cause a notification.
func triggersNotification(method string, status int) bool {
	switch method {
	case http.MethodPut, http.MethodPatch, http.MethodDelete:
		return status == http.StatusOK || status == http.StatusNoContent
	case http.MethodPost:
		return status == http.StatusOK || status == http.StatusCreated || status == http.StatusNoContent || status == http.StatusResetContent
	}
	return false
}

type changeKey struct{}

// SetDelta records a description of the change that a write request made, for listeners
// that ask for deltas. The handler calls it before it returns, once for each media type
// that it can provide. Outside the middleware, SetDelta does nothing.
//
// Deltas stay in the hub's history. Anyone who may read the resource and has one of its
// earlier Event-IDs can replay them.
func SetDelta(r *http.Request, mediaType string, delta []byte) {
	if change, ok := r.Context().Value(changeKey{}).(*Notification); ok {
		if change.Deltas == nil {
			change.Deltas = map[string][]byte{}
		}
		change.Deltas[mediaType] = bytes.Clone(delta)
	}
}

// A writeRequest is the state of a request that may change a resource, while its handler runs.
type writeRequest struct {
	tickets *ticketQueues
	reply   respwriter.Writer
	change  Notification
	ticket  *ticket // taken once the status shows that there will be a notification
}

func (n *Notifier) serveWrite(w http.ResponseWriter, r *http.Request, next http.Handler, resource string) {
	wr := &writeRequest{tickets: &n.tickets, change: Notification{Resource: resource, Method: r.Method}}
	wr.reply = respwriter.Writer{ResponseWriter: w, BeforeCommit: wr.takeTicket, Flushed: wr.onFlush}
	inner := r.WithContext(context.WithValue(r.Context(), changeKey{}, &wr.change))

	// This is deferred so that a success that was already reported is notified even if the handler
	// panics.
	defer func() {
		r.MultipartForm = inner.MultipartForm // net/http removes an upload's files only if its own request has them
		if !triggersNotification(r.Method, wr.reply.Status) {
			n.tickets.release(wr.ticket)
			return
		}
		wr.takeTicket(wr.reply.Status)
		wr.completeChange(r, w.Header())
		if wr.change.Deltas != nil && isPrivate(w.Header()) {
			n.warnOfSharedDeltas(resource)
		}
		n.notifyAfterReply(r, wr.change, wr.ticket)
	}()
	next.ServeHTTP(wr.reply.WithInterfacesOf(w), inner)
	wr.reply.HandlerReturned()
}

func (w *writeRequest) takeTicket(status int) {
	if w.ticket == nil && triggersNotification(w.change.Method, status) {
		w.ticket = w.tickets.take(w.change.Resource)
	}
}

// onFlush releases the ticket if the reply is incomplete, so that later writes can be notified while
// this one streams its reply. This write's client cannot see the end of the reply until the handler
// returns, so the order of one client's writes is kept.
func (w *writeRequest) onFlush() {
	replyComplete := w.reply.Status == http.StatusNoContent || w.reply.Header().Get("Content-Length") == strconv.FormatInt(w.reply.Written, 10)
	if replyComplete {
		w.takeTicket(w.reply.Status)
		return
	}
	w.tickets.release(w.ticket)
	w.ticket = nil
}

// completeChange fills in the notification from the reply's header.
func (w *writeRequest) completeChange(r *http.Request, h http.Header) {
	w.change.Date = time.Now()
	w.change.ETag = h.Get("ETag")
	if w.change.Method != http.MethodPost {
		return
	}
	location, contentLocation := h.Get("Location"), h.Get("Content-Location")
	w.change.ContentLocation = cmp.Or(location, contentLocation)

	// The ETag of a 201 describes what was created, and that of any other reply describes its content.
	described := cmp.Or(contentLocation, location)
	if w.reply.Status == http.StatusCreated {
		described = cmp.Or(location, contentLocation)
	}
	if described != "" && !refersToTarget(described, r) {
		w.change.ETag = ""
	}
}
