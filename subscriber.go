package mercure

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/presence"
	"github.com/mercure/mercure/internal/transport/draft"
	"github.com/mercure/mercure/internal/transport/explain"
	"github.com/mercure/mercure/internal/transport/stream"
)

func (h *Hub) compile(topics []Selector) (match.Set, error) {
	if len(topics) == 0 {
		return match.Set{}, fault.Invalid.New("there is no topic to subscribe to")
	}
	return h.compiler.Compile(specs(topics))
}

// A Filter describes a subscription, for [Hub.Subscribe] and [Hub.OpenStream].
type Filter struct {
	// Topics selects the updates to receive. At least one selector is required.
	Topics []Selector
	// After is a cursor or an update's id to resume from, or [Earliest] for the whole
	// history. By default the subscription starts with the next update.
	After string
	// Grant gives the subscription the rights of a client with that grant. The subscription
	// then also ends when the grant expires or its subject is revoked. Without a grant it
	// receives only public updates.
	Grant *Grant
	// HistoryOnly ends the subscription after the updates that were in the log when it
	// began, instead of waiting for new ones.
	HistoryOnly bool
	// Latest starts the subscription with the current value of each matching topic (see
	// [Update.Retain]), in the log's order. The values are sent again after [ErrGap]. If
	// After is set, the subscription resumes from there instead. It skips retained updates
	// that newer ones have replaced, and no other updates. To read only the current values,
	// combine Latest with HistoryOnly.
	Latest bool
	// Interval is the minimum time between two batches of updates, up to an hour. A topic
	// whose value changes several times in that period is delivered once, with its newest
	// value. A positive Interval implies Latest.
	Interval time.Duration
}

func (h *Hub) open(ctx context.Context, f Filter, r *http.Request) (*stream.Stream, feed.Query, error) {
	if err := h.requireHistory("subscribing"); err != nil {
		return nil, feed.Query{}, err
	}
	rights := token.Anonymous
	selectors, err := h.compile(f.Topics)
	if err == nil && f.Grant != nil {
		rights, err = h.rights(*f.Grant)
	}
	if err == nil {
		err = draft.CheckInterval(f.Interval)
	}
	latest := f.Latest || f.Interval > 0
	if err == nil && latest {
		err = h.requireValues("Filter.Latest cannot be served")
	}
	if err == nil && f.HistoryOnly {
		err = h.journal.Sync(ctx)
	}
	if err != nil {
		return nil, feed.Query{}, err
	}
	q := h.subscribe.Query(selectors, []feed.Member{{Cursor: f.After, Latest: latest, Interval: f.Interval}}, rights)
	q.HistoryOnly = f.HistoryOnly
	s, err := h.streams.Open(ctx, q, rights.Expires, r)
	return s, q, err
}

// Subscribe starts a subscription for Go code in this process. The subscription receives
// every matching update that is published after Subscribe returns. It ends when ctx does,
// or when [Subscription.Close] is called. Unlike an HTTP stream, it does not count toward
// the limits on streams, and does not appear in presence.
func (h *Hub) Subscribe(ctx context.Context, f Filter) (*Subscription, error) {
	s, q, err := h.open(ctx, f, nil)
	if err != nil {
		return nil, err
	}
	return &Subscription{stream.NewReader(ctx, s, q)}, nil
}

// A Subscription reads updates from the hub's log. It keeps a position and no queue, so a
// slow reader uses no extra memory and delays nobody. Close may be called from any
// goroutine. The other methods must not be called concurrently.
type Subscription struct{ reader *stream.Reader }

// Updates returns an iterator that yields updates in order, and blocks until the next one
// is available. The iteration continues after [ErrGap]. Any other error ends it:
//
//   - the context's error;
//   - [ErrClosed], if the hub has closed;
//   - [ErrUnauthorized], if the grant has expired or its subject was revoked (see
//     [Hub.Revoke]), or if the grant has a Subject and this node may have missed a
//     revocation.
//
// The iteration ends without an error after Close, or at the end of the history with
// [Filter.HistoryOnly]. Breaking out of the loop does not close the subscription, and a new
// loop continues from the same position.
func (s *Subscription) Updates() iter.Seq2[Update, error] {
	return func(yield func(Update, error) bool) {
		for {
			e, err := s.reader.Next()
			if e == nil && err == nil || !yield(publicUpdate(e), err) || err != nil && !errors.Is(err, ErrGap) {
				return
			}
		}
	}
}

func publicUpdate(e *record.Entry) (u Update) {
	if e != nil {
		u = Update(e.Update)
		u.Alternates, u.Targets = slices.Clone(u.Alternates), slices.Clone(u.Targets)
	}
	return u
}

// Cursor returns the position just after the updates that have been yielded. Pass it as
// [Filter.After] to resume from there.
func (s *Subscription) Cursor() string { return s.reader.Cursor() }

// Close ends the subscription. It may be called more than once.
func (s *Subscription) Close() { s.reader.Close() }

// OpenStream starts a subscription that will be written to w in a format other than
// server-sent events. Package prep is built on it. The hub's limits, heartbeats, handling
// of slow clients and shutdown all apply to the stream.
//
// OpenStream checks no credentials and writes nothing. The caller must authorize the
// request, send the headers, call [Stream.Serve], and close the stream.
func (h *Hub) OpenStream(w http.ResponseWriter, r *http.Request, f Filter) (*Stream, error) {
	var s *stream.Stream
	err := stream.CheckWriter(w)
	if err == nil {
		s, _, err = h.open(r.Context(), f, r)
	}
	if err != nil {
		h.errorWriter.Record(r, err)
		return nil, err
	}
	return &Stream{s, w, r}, nil
}

// A Stream is an HTTP response that carries updates in a custom format. See
// [Hub.OpenStream].
type Stream struct {
	stream *stream.Stream
	w      http.ResponseWriter
	r      *http.Request
}

// Missed reports whether the stream starts with a gap. It does if [Filter.After] is
// unknown, or if an update for the stream may have been lost since that position.
func (s *Stream) Missed() bool { return s.stream.StartsWithGap }

// Deadline returns the time at which the grant's expiry or [WithStreamLifetime] will end
// the stream. It returns the zero Time if neither applies.
func (s *Stream) Deadline() time.Time { return s.stream.Deadline() }

// Serve writes updates to the response, and returns when the stream ends. A gap also ends
// the stream. Call Serve at most once, from the request's handler.
func (s *Stream) Serve(f Framing) {
	framer := stream.CustomFramer{Heartbeat: f.Heartbeat, Last: f.End}
	if f.Update != nil {
		framer.Frame = func(e *record.Entry) ([]byte, bool) { return f.Update(publicUpdate(e)) }
	}
	s.stream.ServeCustom(s.w, s.r, framer, f.Start)
}

// Close ends the stream. It may be called more than once.
func (s *Stream) Close() { s.stream.Close() }

// Framing defines the wire format of a [Stream]. Each function returns the bytes to send,
// which may be empty. If last is true, the stream ends after those bytes. Any field may be
// nil.
type Framing struct {
	// Start is sent first.
	Start []byte
	// Update encodes one update.
	Update func(Update) (frame []byte, last bool)
	// Heartbeat is called when the stream has been silent (see [WithHeartbeat]).
	Heartbeat func() (frame []byte, last bool)
	// End returns the bytes that finish the stream.
	End func() []byte
}

// Explain reports whether a client that subscribes with the given request would receive the
// update if it were published now, and why. It uses the same code as real delivery, and
// publishes nothing.
//
// Build the request as the client does, with its URL and its cookie or Authorization
// header. The hub calls the authorizer and the grant check as usual. The explanation is for
// developers, and may contain topics and errors that the client must not see.
func (h *Hub) Explain(subscription *http.Request, u Update) Explanation {
	e, err := h.prepare(record.Update(u), nil)
	if err != nil {
		return explanationOf(explain.Unpublished(err))
	}
	if err := h.requireHistory("subscribing"); err != nil {
		return Explanation{text: "Not delivered by this hub: " + fault.From(err).Message + "."}
	}
	return explanationOf(explain.Request(&h.subscribe, subscription, e))
}

// An Explanation says whether a subscriber gets an update. See [Hub.Explain].
type Explanation struct {
	Delivered bool
	text      string
}

func explanationOf(a explain.Answer) Explanation { return Explanation{a.Delivered, a.String()} }

// String returns the result and its reasons in plain English, one per line. The wording may
// change between releases.
func (e Explanation) String() string { return e.text }

// A Presence describes one client's subscription to one selector. A user with several
// connections or selectors has several. Group them by Subject to count people.
type Presence struct {
	// Subscriber identifies the connection.
	Subscriber string
	// Subject is the subject of the client's grant.
	Subject string
	// Selector is what the client subscribed to.
	Selector Selector
	// Payload is the payload of the client's grant, or nil.
	Payload json.RawMessage
}

func publicPresence(s *presence.Subscription) Presence {
	return Presence{s.Subscriber, s.Subject, Selector{match.Spec{Kind: s.Kind, Text: s.Text}}, slices.Clone(s.Payload)}
}

// Presence lists the subscriptions of HTTP clients on all nodes. If selectors are given, it
// lists only subscriptions whose selector has the same text as one of them. For example, a
// subscriber to "/rooms/{id}" is not listed for "/rooms/1".
//
// To follow later changes without missing any, subscribe to subscription events from the
// returned cursor. Presence requires [WithPresence].
func (h *Hub) Presence(ctx context.Context, selectors ...Selector) (list []Presence, cursor string, err error) {
	if err := h.requireHistory("Presence"); err != nil {
		return nil, "", err
	}
	if h.tracker == nil {
		return nil, "", fault.Invalid.New("Presence needs the WithPresence option")
	}
	subs, at, err := h.tracker.List(ctx, func(s *presence.Subscription) bool {
		return len(selectors) == 0 || slices.ContainsFunc(selectors, func(want Selector) bool { return want.String() == s.Text })
	})
	if err != nil {
		return nil, "", err
	}
	for _, s := range subs {
		list = append(list, publicPresence(s))
	}
	return list, at.Cursor(), nil
}

// PresenceSelector returns a selector for the subscription events (joins and leaves) of a
// topic, in the format of the hub's protocol. Add it to [Grant.Subscribe] to let a page
// list that topic's subscribers with the browser module's presence method. The topic is
// treated as literal text, never as a pattern.
func (h *Hub) PresenceSelector(topic string) Selector {
	return Selector{h.presenceFormat().EventSelector(topic, false)}
}

// PresencePrefixSelector is like [Hub.PresenceSelector], for every topic that starts with a
// prefix, such as "/rooms/".
func (h *Hub) PresencePrefixSelector(prefix string) Selector {
	return Selector{h.presenceFormat().EventSelector(prefix, true)}
}

func (h *Hub) presenceFormat() presence.Format {
	return presence.Format{Draft: h.rules.Presence, Path: h.url.Path}
}

func (c *config) presenceHook() presence.Hook {
	if c.join == nil && c.leave == nil {
		return nil
	}
	return func(ctx context.Context, s *presence.Subscription, active bool) {
		hook := c.leave
		if active {
			hook = c.join
		}
		if hook != nil {
			hook(ctx, publicPresence(s))
		}
	}
}

func (h *Hub) servePresence(w http.ResponseWriter, r *http.Request, path string) error {
	rest, ok := strings.CutPrefix(path, presence.PathSegment)
	switch {
	case !ok || rest != "" && rest[0] != '/':
		return fault.NotFound.New("the hub has nothing at this path")
	case h.tracker == nil:
		return fault.NotFound.New("the subscription API is off (WithPresence)")
	}
	rights, err := h.requireSubscriber(r)
	if err != nil {
		return err
	}
	return h.tracker.Serve(w, r, rest, h.address(r), rights)
}
