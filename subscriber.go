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

// A Filter says what a subscriber in Go wants.
type Filter struct {
	// Topics picks the updates. At least one is required.
	Topics []Selector
	// After is an update's id or a cursor to resume from, or [Earliest] for all
	// the history. By default the subscriber starts now.
	After string
	// Grant makes the subscriber see just what a client with that grant would,
	// expiry and revoking included. Without one it sees public updates only.
	Grant *Grant
	// HistoryOnly ends the subscription at the point where the log stood when it
	// began.
	HistoryOnly bool
	// Latest starts with the current value of each matching topic (see Update.Retain), in
	// the log's order, and gives them again after [ErrGap]. With After it resumes instead.
	// It skips retained updates that have been replaced, and no others. With HistoryOnly,
	// this reads the current values.
	Latest bool
	// Interval, up to an hour, is the least time from one batch of updates to the next, so
	// that more of them have been replaced. It implies Latest.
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

// Subscribe starts a subscription for Go code in this process, which has every
// matching update published once it returns. It ends with ctx or with
// [Subscription.Close]. It is not a stream: limits on streams and presence do
// not count it.
func (h *Hub) Subscribe(ctx context.Context, f Filter) (*Subscription, error) {
	s, q, err := h.open(ctx, f, nil)
	if err != nil {
		return nil, err
	}
	return &Subscription{stream.NewReader(ctx, s, q)}, nil
}

// A Subscription is a position in the hub's log. It holds no queue, so a slow
// reader costs nothing and holds nobody up. Close may be called from anywhere;
// the other methods are for one goroutine at a time.
type Subscription struct{ reader *stream.Reader }

// Updates yields updates in order, waiting for each. After [ErrGap] it goes on.
// Any other error is the last: the context's, [ErrClosed], or
// [ErrUnauthorized] if the grant expired, was revoked (see [Hub.Revoke]), or has a Subject whose
// revocation this node may have missed. It ends without one after Close, or at
// the end of the history under Filter.HistoryOnly.
//
// Leaving the loop does not close the subscription, and a new loop carries on.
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

// Cursor returns the Filter.After that resumes just after what has been yielded.
func (s *Subscription) Cursor() string { return s.reader.Cursor() }

// Close ends the subscription. It may be called more than once.
func (s *Subscription) Close() { s.reader.Close() }

// OpenStream starts a subscription that will be written to w in another format
// than server-sent events, as package prep does. The hub's limits, heartbeats,
// slow-reader handling and shutdown apply. It checks no credentials and writes
// nothing: the caller sends the headers, then calls [Stream.Serve]. The caller
// must close the stream.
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

// A Stream is an HTTP response that follows the hub's log. See [Hub.OpenStream].
type Stream struct {
	stream *stream.Stream
	w      http.ResponseWriter
	r      *http.Request
}

// Missed reports whether Filter.After was unknown, or an update for the stream may
// have been lost since, so that it starts with a gap.
func (s *Stream) Missed() bool { return s.stream.StartsWithGap }

// Deadline returns when the grant's expiry or [WithStreamLifetime] will end the
// stream, or the zero Time.
func (s *Stream) Deadline() time.Time { return s.stream.Deadline() }

// Serve writes the stream until it ends, which a gap also makes it do. It must
// be called once at most, by the request's handler.
func (s *Stream) Serve(f Framing) {
	framer := stream.CustomFramer{Heartbeat: f.Heartbeat, Last: f.End}
	if f.Update != nil {
		framer.Frame = func(e *record.Entry) ([]byte, bool) { return f.Update(publicUpdate(e)) }
	}
	s.stream.ServeCustom(s.w, s.r, framer, f.Start)
}

// Close ends the stream. It may be called more than once.
func (s *Stream) Close() { s.stream.Close() }

// Framing is the wire format of a [Stream]. Its functions return bytes to send,
// perhaps none, and whether to end the stream after them. They may be nil.
type Framing struct {
	Start     []byte
	Update    func(Update) (frame []byte, last bool)
	Heartbeat func() (frame []byte, last bool)
	End       func() []byte
}

// Explain says whether a stream that was opened with a request would get an update that is
// published now, and why. It decides with the code that delivers, and publishes nothing.
//
// Make the request as the client does, with its URL and its cookie or Authorization header. The
// authorizer and the grant check are called as usual. The answer is for the application's
// developers, and may name topics and errors that the client must not see.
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

// String returns the verdict and its reasons in plain words, one to a line. The wording may change.
func (e Explanation) String() string { return e.text }

// A Presence is one client's subscription to one selector.
type Presence struct {
	Subscriber string // identifies the connection
	Subject    string // from its grant
	Selector   Selector
	Payload    json.RawMessage // from its grant, or nil
}

func publicPresence(s *presence.Subscription) Presence {
	return Presence{s.Subscriber, s.Subject, Selector{match.Spec{Kind: s.Kind, Text: s.Text}}, slices.Clone(s.Payload)}
}

// Presence lists who is subscribed on all nodes: to selectors with the text of
// one of those given, or with none given, to anything. A subscriber to
// subscription events that resumes from the cursor misses no later change. It
// needs [WithPresence].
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

// PresenceSelector returns the selector for the joins and leaves of those who subscribe to a
// topic, in the hub's protocol. Add it to [Grant.Subscribe] to let a page list those people
// with the browser module's presence method. The topic is taken as text, never as a pattern.
func (h *Hub) PresenceSelector(topic string) Selector {
	return Selector{h.presenceFormat().EventSelector(topic, false)}
}

// PresencePrefixSelector is [Hub.PresenceSelector] for every topic that starts with a prefix,
// such as "/rooms/".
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
