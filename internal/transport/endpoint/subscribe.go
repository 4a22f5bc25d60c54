// Package endpoint turns a subscriber's HTTP request into a stream.
package endpoint

import (
	"errors"
	"net/http"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/presence"
	"github.com/mercure/mercure/internal/transport/draft"
	"github.com/mercure/mercure/internal/transport/stream"
)

// A SubscribeHandler receives subscribers. Its fields do not change once it is in use.
type SubscribeHandler struct {
	Rules    draft.Rules
	Compiler *match.Compiler
	MaxBody  int
	// Restricted holds public updates to the grant as well.
	Restricted bool
	// Authenticate returns the rights of a request.
	Authenticate func(*http.Request) (*token.Rights, error)
	// KeepsValues returns nil if there are current values, or else a refusal that starts with the text.
	KeepsValues func(refusal string) error

	Feed    *feed.Feed
	Streams *stream.Manager
	Tracker *presence.Tracker // nil without presence
	Errors  *ErrorWriter
}

// A Request is a subscriber's, and has passed every check but the limits on streams.
type Request struct {
	draft.Subscription
	Rights *token.Rights
	Query  feed.Query // the zero value for a probe
}

// Query returns what the feed needs to know of a subscriber with these rights.
func (d *SubscribeHandler) Query(selectors match.Set, cursor string, rights *token.Rights) feed.Query {
	return feed.Query{
		Selectors: selectors, Cursor: cursor, Subject: rights.Subject, Revocations: d.Feed.Revocations(),
		Grant: rights.Subscribe, Restricted: d.Restricted && rights != token.Anonymous,
	}
}

// Parse checks a request, and does nothing about it.
func (d *SubscribeHandler) Parse(r *http.Request) (req Request, err error) {
	revocations := d.Feed.Revocations()
	req.Rights, err = d.Authenticate(r)
	if err != nil {
		return req, err
	}
	req.Subscription, err = d.Rules.ReadSubscription(r, d.MaxBody, d.Compiler.MaxSelectors)
	if err != nil || req.Probe {
		return req, err
	}
	selectors, err := d.Compiler.Compile(req.Selectors)
	if err == nil && req.WantsValues() {
		err = d.KeepsValues(`"latest" cannot be served`)
	}
	if err != nil {
		return req, err
	}
	q := d.Query(selectors, req.Cursor, req.Rights)
	q.Revocations = revocations
	q.Latest, q.Ready, q.Interval = req.Latest.On, true, req.Latest.Interval
	req.Query = q
	return req, nil
}

// Serve answers a request, or returns the refusal to answer it with.
func (d *SubscribeHandler) Serve(w http.ResponseWriter, r *http.Request) error {
	s, format, err := d.open(w, r)
	if draft.Native(r) && (errors.Is(err, fault.ErrClosed) || errors.Is(err, fault.ErrUnavailable)) {
		return d.sendAway(w, r, err)
	}
	if s != nil {
		s.ServeEvents(w, r, format)
	}
	return err
}

// open does all that comes before a stream's first byte. It returns no stream for a HEAD
// request or a probe.
func (d *SubscribeHandler) open(w http.ResponseWriter, r *http.Request) (s *stream.Stream, _ draft.Format, err error) {
	req, err := d.Parse(r)
	if err != nil {
		return nil, req.Format, err
	}
	if req.Probe || req.Members != nil {
		w.Header().Set(draft.RightsHeader, req.Rights.ReadingDigest())
	}
	if req.Probe {
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusNoContent)
		return nil, req.Format, nil
	}
	for _, selector := range req.Query.Selectors.List {
		if selector.Suspicious() {
			d.Errors.Log.DebugContext(r.Context(), "mercure: a selector looks like a pattern, but matches only its own text", "selector", fault.Quote(selector.Text))
		}
	}
	err = stream.CheckWriter(w)
	switch {
	case err != nil:
	case r.Method == http.MethodHead:
		draft.SetStreamHeaders(w.Header())
	case req.Members != nil:
		s, err = d.Streams.OpenBundle(r.Context(), req.Query, req.Subscription, req.Rights.Expires, r)
	default:
		s, err = d.Streams.Open(r.Context(), req.Query, req.Rights.Expires, r)
	}
	if s == nil {
		return nil, req.Format, err
	}
	if d.Tracker != nil {
		s.OnClose = d.Tracker.Join(req.Rights, req.Query.Selectors)
	}
	draft.SetStreamHeaders(w.Header())
	req.SetCursorHeaders(w.Header(), s.Missed)
	return s, req.Format, nil
}

// sendAway answers a native EventSource, which gives up for good on a 503 but
// comes back after a stream ends. The page sees the stream open, so one that has
// nothing to resume from is given a cursor.
func (d *SubscribeHandler) sendAway(w http.ResponseWriter, r *http.Request, why error) error {
	asked, err := d.Rules.ReadSubscription(r, d.MaxBody, d.Compiler.MaxSelectors)
	if err != nil {
		return err
	}
	if asked.Members != nil || asked.Probe {
		return why // it only looks native
	}
	var events stream.Events
	at := d.Feed.Position()
	if asked.Cursor == "" {
		events.Cursors = asked.Cursors
	}
	if asked.Latest.On && at.Seq > 0 {
		at.SnapshotFrom = 1 // it has had no value
	}
	d.Errors.Record(r, why)
	draft.SetStreamHeaders(w.Header())
	w.Header().Set("Connection", "close")
	_, _ = w.Write(events.End(at, feed.Closed))
	return nil
}
