// Package endpoint turns a subscriber's HTTP request into a stream.
package endpoint

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/presence"
	"github.com/mercure/mercure/internal/transport/draft"
	"github.com/mercure/mercure/internal/transport/stream"
)

// A SubscribeHandler handles requests to subscribe. Its fields do not change once it is in use.
type SubscribeHandler struct {
	Rules    draft.Rules
	Compiler *match.Compiler
	MaxBody  int
	// MaxSelectorBytes bounds the total length of a request's selectors.
	MaxSelectorBytes int
	// Restricted says that public updates need a grant too.
	Restricted bool
	// Authenticate returns the rights of a request.
	Authenticate func(*http.Request) (*token.Rights, error)
	// RequireValues returns nil if the store keeps current values, or else an error that starts with the
	// given text.
	RequireValues func(refusal string) error

	Feed    *feed.Feed
	Streams *stream.Manager
	Tracker *presence.Tracker // nil without presence
	Errors  *ErrorWriter
}

// A Request is a subscriber's request that has passed every check except the limits on streams.
type Request struct {
	draft.Subscription
	Rights *token.Rights
	Query  feed.Query // the zero value for a probe

	clientID string                   // empty unless the request names a client
	presence []*presence.Subscription // to announce once the stream is open
}

// Query returns what the feed needs to know of a subscriber with these rights.
func (h *SubscribeHandler) Query(selectors match.Set, members []feed.Member, rights *token.Rights) feed.Query {
	return feed.Query{
		Selectors: selectors, Members: members, Subject: rights.Subject, Revocations: h.Feed.Revocations(),
		Grant: rights.Subscribe, Restricted: h.Restricted && rights != token.Anonymous,
	}
}

// Parse authenticates and checks a request, without opening a stream.
func (h *SubscribeHandler) Parse(r *http.Request) (req Request, err error) {
	revocations, received := h.Feed.Revocations(), time.Now()
	req.Rights, err = h.Authenticate(r)
	if err != nil {
		return req, err
	}
	req.Subscription, err = h.Rules.ReadSubscription(r, h.MaxBody, h.Compiler.MaxSelectors)
	if err != nil || req.Probe {
		return req, err
	}
	selectors, err := h.compile(req.Selectors)
	if err != nil {
		return req, err
	}
	if req.WantsValues() {
		if err := h.RequireValues(`"latest" cannot be served`); err != nil {
			return req, err
		}
	}
	if req.Client.Secret != "" {
		req.clientID = presence.ClientID(req.Client.Secret, req.Rights.Subject)
	}
	if h.Tracker != nil {
		req.presence, err = h.Tracker.Prepare(req.Rights, selectors, req.clientID, req.Client.Generation)
		if err != nil {
			return req, err
		}
	}
	req.Query = h.Query(selectors, membersOf(req.Subscription, selectors, received), req.Rights)
	req.Query.Revocations = revocations
	req.Query.Ready = true
	if req.Members != nil {
		return req, h.Feed.Check(req.Query)
	}
	return req, nil
}

func (h *SubscribeHandler) compile(specs []match.Spec) (match.Set, error) {
	length := 0
	for _, spec := range specs {
		length += len(spec.Text)
	}
	if length > h.MaxSelectorBytes {
		return match.Set{}, fault.OverLimit.New(fmt.Sprintf(
			"the total length of the selectors is over the limit of %d bytes; that grows with Limits.Selectors and Limits.TopicBytes", h.MaxSelectorBytes))
	}
	return h.Compiler.Compile(specs)
}

// membersOf returns the subscriptions of a request, whose selectors have been compiled.
func membersOf(requested draft.Subscription, selectors match.Set, received time.Time) []feed.Member {
	if requested.Members == nil {
		return []feed.Member{{Cursor: requested.Cursor, Latest: requested.Latest.On, Interval: requested.Latest.Interval}}
	}
	indexes := selectors.Indexes(requested.Selectors)
	members := make([]feed.Member, len(requested.Members))
	for number, m := range requested.Members {
		members[number] = feed.Member{Cursor: m.Cursor, Latest: m.Latest.On, Interval: m.Latest.Interval, Continues: m.Continues, Wait: m.Wait}
		if m.HasAge {
			members[number].Since = received.Add(-m.Age)
		}
		for _, i := range m.Selectors {
			members[number].Selectors = append(members[number].Selectors, indexes[i])
		}
	}
	return members
}

// Serve answers a request, or returns the refusal to answer it with.
func (h *SubscribeHandler) Serve(w http.ResponseWriter, r *http.Request) error {
	s, format, err := h.open(w, r)
	if draft.IsNativeEventSource(r) && (errors.Is(err, fault.ErrClosed) || errors.Is(err, fault.ErrUnavailable)) {
		return h.askToReconnect(w, r, err)
	}
	if s != nil {
		s.ServeEvents(w, r, format)
	}
	return err
}

// open does all that comes before a stream's first byte. It returns no stream for a HEAD
// request or a probe.
func (h *SubscribeHandler) open(w http.ResponseWriter, r *http.Request) (s *stream.Stream, _ draft.Format, err error) {
	req, err := h.Parse(r)
	if err != nil {
		return nil, req.Format, err
	}
	if req.Probe || req.Members != nil {
		w.Header().Set(draft.RightsHeader, req.Rights.ReadingDigest())
		if !req.Rights.FromSession {
			w.Header().Set(draft.GrantHeader, req.Rights.Fingerprint())
		}
	}
	if req.PresenceOf != "" {
		return nil, req.Format, h.servePeople(w, r, req)
	}
	if req.Probe {
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusNoContent)
		return nil, req.Format, nil
	}
	for _, selector := range req.Query.Selectors.List {
		if selector.Suspicious() {
			h.Errors.Log.DebugContext(r.Context(), "mercure: a selector looks like a pattern, but matches only its own text", "selector", fault.Quote(selector.Text))
		}
	}
	err = stream.CheckWriter(w)
	switch {
	case err != nil:
	case r.Method == http.MethodHead:
		draft.SetStreamHeaders(w.Header())
	case req.Members != nil:
		s, err = h.Streams.OpenBundle(r.Context(), req.Query, req.Rights.Expires, r,
			stream.Handover{ClientID: req.clientID, Generation: req.Client.Generation, Poll: req.Poll})
	default:
		s, err = h.Streams.Open(r.Context(), req.Query, req.Rights.Expires, r)
	}
	if s == nil {
		return nil, req.Format, err
	}
	if h.Tracker != nil {
		s.OnClose = h.Tracker.Join(req.presence, s)
	}
	draft.SetStreamHeaders(w.Header())
	req.SetCursorHeaders(w.Header(), s.StartsWithGap)
	return s, req.Format, nil
}

func (h *SubscribeHandler) servePeople(w http.ResponseWriter, r *http.Request, req Request) error {
	if h.Tracker == nil {
		return fault.Invalid.New("listing people needs the WithPresence option")
	}
	if _, err := h.compile([]match.Spec{h.Tracker.EventSelector(req.PresenceOf, false)}); err != nil {
		return err
	}
	return h.Tracker.ServePeople(w, r, req.PresenceOf, req.Rights)
}

// askToReconnect answers a native EventSource with a stream that ends at once, because an EventSource
// gives up for good on a 503 but reconnects after a stream ends. The page sees the stream open, so a
// client that has nothing to resume from is given a cursor.
func (h *SubscribeHandler) askToReconnect(w http.ResponseWriter, r *http.Request, cause error) error {
	requested, err := h.Rules.ReadSubscription(r, h.MaxBody, h.Compiler.MaxSelectors)
	if err != nil {
		return err
	}
	if requested.Members != nil || requested.Probe {
		return cause // the request only looks like that of a native EventSource
	}
	var events stream.Events
	at := h.Feed.Position()
	if requested.Cursor == "" {
		events.Cursors = requested.Cursors
	}
	if requested.Latest.On && at.Seq > 0 {
		at.SnapshotFrom = 1 // the client has not received any current value yet
	}
	h.Errors.Record(r, cause)
	draft.SetStreamHeaders(w.Header())
	if r.ProtoMajor == 1 { // the header makes a reply malformed in HTTP/2 and HTTP/3
		w.Header().Set("Connection", "close")
	}
	_, _ = w.Write(events.End(at, feed.Closed))
	return nil
}
