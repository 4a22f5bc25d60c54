package prep

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/transport/respwriter"
)

// serveStream answers a GET that asks for notifications.
func (n *Notifier) serveStream(w http.ResponseWriter, r *http.Request, next http.Handler, resource string, neg negotiation) {
	out := &readReply{ResponseWriter: w, negotiated: neg, hasCursor: r.Header["Last-Event-Id"] != nil}
	if neg.status == http.StatusOK {
		// The stream's place in the log is taken before the handler reads the
		// resource, so a change in between is notified.
		var err error
		out.stream, out.resumed, err = n.open(w, r, resource)
		if err != nil {
			out.negotiated.status = statusOf(err)
		}
	}
	if out.negotiated.status != http.StatusOK {
		respwriter.Serve(w, r, next, out.decline)
		return
	}
	defer out.stream.Close()

	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	out.request, out.cancel = r, cancel
	out.encoded = w.Header()["Content-Encoding"] != nil
	defer out.stopTimer()
	reply := &respwriter.Writer{ResponseWriter: out}
	reply.BeforeCommit = func(status int) {
		if !allowsStream(status) {
			out.decline(status)
			reply.ResponseWriter = w // the rest of the reply passes through unchanged
		}
	}
	next.ServeHTTP(reply.WithInterfacesOf(w), forRepresentation(ctx, r))
	if reply.Hijacked || reply.Status != 0 && !allowsStream(reply.Status) {
		return
	}
	if complete := out.finish(); !complete {
		return // write no delimiter, so that a truncated representation cannot look complete
	}
	f := newFramer(neg, resource, out.outer, out.inner)
	if out.private {
		f.onDeltas = n.warnOfSharedDeltas
	}
	out.stream.Serve(f.framing())
}

// forRepresentation returns the request that makes a handler write the first part.
func forRepresentation(ctx context.Context, r *http.Request) *http.Request {
	r = r.Clone(ctx)
	r.Header.Del("Accept-Encoding") // a client decodes a reply, and not a part of one

	// A browser adds these for the plain reply that it has cached. A 304 would give that
	// to the page in place of a stream.
	r.Header.Del("If-None-Match")
	r.Header.Del("If-Modified-Since")
	return r
}

// open opens the hub's stream. resumed reports whether the client continues from where it was, and so
// needs no representation.
func (n *Notifier) open(w http.ResponseWriter, r *http.Request, resource string) (s *mercure.Stream, resumed bool, err error) {
	topic := n.topic(resource)
	topics := []mercure.Selector{mercure.Exact(topic)}
	f := mercure.Filter{Topics: topics, Grant: &mercure.Grant{Subscribe: topics, Expires: time.Now().Add(n.expiry)}}
	if n.subject != nil {
		f.Grant.Subject = n.subject(r)
	}
	lastEventID := r.Header.Get("Last-Event-ID")
	if strings.HasSuffix(lastEventID, idSuffix(topic)) {
		f.After = lastEventID
		if s, err = n.hub.OpenStream(w, r, f); err != nil || !s.Missed() {
			return s, true, err
		}
		s.Close()
		f.After = ""
	}
	s, err = n.hub.OpenStream(w, r, f)
	return s, lastEventID == "*", err
}

func statusOf(err error) int {
	switch {
	case errors.Is(err, mercure.ErrTooMany):
		return http.StatusTooManyRequests
	case errors.Is(err, mercure.ErrUnavailable), errors.Is(err, mercure.ErrClosed):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}
