package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/encrypt"
	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/transport/draft"
)

// An Event is an update as the client receives it from a stream.
type Event struct {
	// ID is the event's id. Pass it as [Filter.After] to resume after this event.
	ID string
	// Type is the update's type. It is empty for EventSource's default type, "message".
	Type string
	// Data is the update's content.
	Data string

	topics string // each followed by a line feed; not a slice, so that events can be compared
}

// Topics returns the update's topics, if [Filter.TopicFields] was set and the hub supports
// it. For a private update, it returns only the topics that the subscriber's grant covers.
func (e Event) Topics() []string {
	if e.topics == "" {
		return nil
	}
	return strings.Split(strings.TrimSuffix(e.topics, "\n"), "\n")
}

// A Filter says what to subscribe to. [Client.Discover] returns one for each hub that it
// finds.
type Filter struct {
	// Hub is the hub's URL. The default is the URL given to [New].
	Hub string
	// Topics selects the updates to receive. At least one selector is required.
	Topics []mercure.Selector
	// After is an id or a cursor to resume from, or [mercure.Earliest]. By default the
	// subscription starts with the next update.
	After string
	// KeySet is the JWK set that decrypts the updates, or its URL. Leave it empty if the
	// updates are not encrypted.
	KeySet string
	// OnOpen, if set, is called each time the hub accepts a connection.
	OnOpen func()
	// Latest and Interval mean the same as in [mercure.Filter]. Subscribe yields an error
	// if the hub does not support current values.
	Latest   bool
	Interval time.Duration
	// OnReady, if set, is called when all the current values have been received. That
	// happens once per connection.
	OnReady func()
	// TopicFields asks the hub to send the topics of each event. See [Event.Topics].
	TopicFields bool
}

// Subscribe returns an iterator over updates. It connects when the loop begins, and
// disconnects when the loop ends. After a temporary failure, it reconnects and resumes
// automatically.
//
// The iteration continues after [mercure.ErrGap], which means that updates may have been
// missed, and after [ErrDecrypt]. Any other error ends it.
func (c *Client) Subscribe(ctx context.Context, s Filter) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		sub := &subscriber{Client: c, Filter: s, yield: yield, keyring: c.keys}
		sub.lastID = s.After
		err := sub.prepare()
		if err == nil {
			err = c.reconnectLoop(ctx, &sub.session, func() error { return sub.connect(ctx) })
		}
		if err != nil {
			yield(Event{}, err)
		}
	}
}

type subscriber struct {
	*Client
	Filter
	session
	yield        func(Event, error) bool
	variants     []requestVariant // the requests to try, in order; a variant that the hub refuses is removed
	keyring      *encrypt.Keyring
	failedReload time.Time // when a reload of the keys last failed to help decrypt an event
}

// A requestVariant is the subscription request in the form that one draft expects.
type requestVariant struct {
	address      string   // the hub's URL, including the query
	cursorParams []string // the names of the query parameters for the last event id
}

func (s *subscriber) prepare() error {
	hub, err := url.Parse(cmp.Or(s.Hub, s.hub))
	if err != nil {
		return invalid("the hub's URL is not valid")
	}
	if len(s.Topics) == 0 {
		return invalid("there is no topic")
	}
	if err := draft.CheckInterval(s.Interval); err != nil {
		return err
	}
	s.Latest = s.Latest || s.Interval > 0
	protocols := []mercure.Protocol{s.protocol}
	if s.protocol == 0 {
		protocols = []mercure.Protocol{mercure.Draft07, mercure.Draft08}
	}
	var problems []string
	for _, p := range protocols {
		query, problem := s.query(p)
		if problem != "" {
			problems = append(problems, problem)
			continue
		}
		u := *hub
		u.RawQuery, u.Fragment = strings.TrimPrefix(u.RawQuery+"&"+query.Encode(), "&"), ""
		s.variants = append(s.variants, requestVariant{u.String(), s.cursorParams(p)})
	}
	if len(s.variants) == 0 {
		return invalid(strings.Join(problems, ", and ") + " (WithProtocol)")
	}
	if s.lastID == mercure.Earliest && s.protocol == mercure.Draft05 {
		s.lastID = "-1"
	}
	return nil
}

// query writes the topics as a draft does, or says why it cannot.
func (s *subscriber) query(p mercure.Protocol) (query url.Values, problem string) {
	query = url.Values{"cursor_events": {"1"}} // other hub implementations ignore it
	if s.Latest {
		query.Set("latest", "1")
		query.Set("ready_events", "1")
	}
	if s.TopicFields {
		query.Set("topic_fields", "1")
	}
	if s.Interval > 0 {
		query.Set("latest_interval", strconv.FormatInt(s.Interval.Milliseconds(), 10))
	}
	for _, topic := range s.Topics {
		text, _ := topic.MarshalText() // the text form is the only way to learn a selector's kind
		spec, _ := match.ParseSpec(string(text))
		name := spec.Param(p == mercure.Draft08)
		switch {
		case name == "" && spec.Kind == match.Template && spec.Text != "":
			return nil, fmt.Sprintf("%v has URL Patterns in place of templates such as %q", p, spec.Text)
		case name == "":
			return nil, fmt.Sprintf("%v cannot ask for exactly the topic %q", p, spec.Text)
		}
		query.Add(name, spec.Text)
	}
	if s.protocol == 0 && query.Has("topic") && (query.Has("match") || query.Has("match_urlpattern")) {
		return nil, "an older hub would silently pass over some of these kinds of selector"
	}
	return query, ""
}

func (s *subscriber) cursorParams(p mercure.Protocol) []string {
	switch {
	case p == mercure.Draft08:
		return []string{"last_event_id"}
	case s.protocol == 0:
		return []string{"Last-Event-ID", "lastEventID"}
	case p == mercure.Draft07:
		return []string{"lastEventID"}
	}
	return []string{"Last-Event-ID"}
}

func (s *subscriber) open(ctx context.Context) (*http.Response, error) {
	address, header := s.variants[0].address, http.Header{"Accept": {sse.MediaType}}
	if strings.ContainsFunc(s.lastID, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		s.lastID = url.PathEscape(s.lastID) // no header can hold it, so let the hub report a gap
	}
	// The drafts want a discovered id in the query, and later ids in the header. We always send both.
	if s.lastID != "" {
		header.Set("Last-Event-ID", s.lastID)
		for _, name := range s.variants[0].cursorParams {
			address += "&" + name + "=" + url.QueryEscape(s.lastID)
		}
	}
	resp, err := s.do(ctx, http.MethodGet, address, "", header, true)
	if errors.Is(err, mercure.ErrInvalid) && len(s.variants) > 1 && !s.opened {
		first := err
		s.variants = s.variants[1:]
		resp, err = s.open(ctx)
		if errors.Is(err, mercure.ErrInvalid) {
			err = first
		}
	}
	return resp, err
}

// missed reports whether updates may have been missed before a new connection.
func (s *subscriber) missed(h http.Header) bool {
	if s.lastID == "" || position.IsEarliest(s.lastID) {
		return s.opened // an earlier connection gave no id to resume from, and the hub may keep no history
	}
	return cmp.Or(h.Get("Mercure-Last-Event-ID"), h.Get("Last-Event-ID"), s.lastID) != s.lastID
}

func (s *subscriber) connect(ctx context.Context) error {
	if s.keyring == nil && s.KeySet != "" {
		if err := s.loadKeys(ctx); err != nil {
			return err
		}
	}
	resp, err := s.open(ctx)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	switch {
	case resp.StatusCode == http.StatusNoContent && s.opened:
		return errDone // as for EventSource
	case resp.StatusCode == http.StatusNoContent:
		return invalid("the reply is 204 No Content, not an event stream")
	}
	if got := mediaType(resp.Header.Get("Content-Type")); got != sse.MediaType {
		return invalid(fmt.Sprintf("the reply is %q, not an event stream", got))
	}
	if s.Latest && resp.Header.Get(draft.LatestHeader) == "" {
		return invalid("the hub does not know of current values (Filter.Latest)")
	}
	if s.OnOpen != nil {
		s.OnOpen()
	}
	if s.missed(resp.Header) {
		if s.Latest {
			s.lastID = "" // the caller starts afresh, so even a node that has the old id must send all
		}
		if !s.yield(Event{}, mercure.ErrGap) {
			return errDone
		}
	}
	s.markAccepted()
	return s.read(ctx, resp)
}

// read yields the events of one connection. It always returns an error.
func (s *subscriber) read(ctx context.Context, resp *http.Response) error {
	events := sse.NewReader(resp.Body, s.maxBytes)
	events.LastID, events.Retry = s.lastID, s.retry
	for {
		e, err := events.Next()
		if errors.Is(err, sse.ErrTooLarge) {
			return s.tooLarge()
		}
		s.retry = events.Retry
		if s.Latest && e.Type == draft.ReservedType && e.Data == draft.ReadyData {
			s.lastID = events.LastID
			if s.OnReady != nil {
				s.OnReady()
			}
			continue
		}
		var decryptErr error
		removal := s.Latest && e.Data == "" // a removal has empty data, which cannot be encrypted
		if err == nil && s.keyring != nil && !removal {
			e.Data, decryptErr, err = s.decrypt(ctx, e.Data)
			if err != nil {
				return err // the event comes again, once the keys can be fetched
			}
		}
		s.lastID = events.LastID
		if err != nil {
			return err
		}
		event := Event{ID: e.ID, Type: e.Type, Data: e.Data}
		if s.TopicFields {
			event.topics = string(events.Topics)
		}
		if !s.yield(event, decryptErr) {
			return errDone
		}
	}
}

func mediaType(contentType string) string {
	name, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(name))
}
