package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/encrypt"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/sse"
)

// ErrDecrypt comes with an event whose data could not be decrypted.
var ErrDecrypt = errors.New("client: an update cannot be decrypted")

// An Event is an update as a stream carries it, which is without its topic.
type Event struct {
	ID   string // a later subscription can resume after it
	Type string // empty for EventSource's "message"
	Data string
}

// A Filter says what to subscribe to. [Client.Discover] fills one in.
type Filter struct {
	// Hub is the hub's URL; by default, the client's own.
	Hub string
	// Topics picks the updates. At least one is required.
	Topics []mercure.Selector
	// After is an id to resume from, or [mercure.Earliest]. By default it starts now.
	After string
	// KeySet is the URL of the keys that the updates are encrypted with, if they are.
	KeySet string
	// OnOpen, if set, is called each time the hub accepts a connection.
	OnOpen func()
}

// Subscribe yields updates, from when the loop begins until it ends. It
// reconnects and resumes by itself after any failure that may pass.
//
// It goes on after [mercure.ErrGap], which says that updates may have been
// missed, and after [ErrDecrypt]. Any other error is the last.
func (c *Client) Subscribe(ctx context.Context, s Filter) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		sub := &subscriber{Client: c, Filter: s, yield: yield, keyring: c.keys}
		sub.lastID = s.After
		err := sub.prepare()
		if err == nil {
			err = c.persist(ctx, &sub.session, func() error { return sub.connect(ctx) })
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
	yield   func(Event, error) bool
	urls    []string // the ways to ask, of which the first has not been refused
	opened  bool
	keyring *encrypt.Keyring
	fetched time.Time // when the keys were last fetched in vain
}

func (s *subscriber) prepare() error {
	hub, err := url.Parse(cmp.Or(s.Hub, s.hub))
	if err != nil {
		return invalid("the hub's URL is not valid")
	}
	protocols := []mercure.Protocol{s.protocol}
	if s.protocol == 0 {
		protocols = []mercure.Protocol{mercure.Draft07, mercure.Draft08}
	}
	for _, p := range protocols {
		// Hubs of other makes ignore cursor_events.
		query := url.Values{"cursor_events": {"1"}}
		for _, topic := range s.Topics {
			text, _ := topic.MarshalText() // which is how a selector shows its kind
			spec, _ := match.ParseSpec(string(text))
			query.Add(spec.Param(p == mercure.Draft08), spec.Text)
		}
		// An old hub would pass over the newer parameters of a mix, and say nothing.
		mixed := s.protocol == 0 && query.Has("topic") && (query.Has("match") || query.Has("match_urlpattern"))
		if len(s.Topics) > 0 && !query.Has("") && !mixed {
			u := *hub
			u.RawQuery = strings.TrimPrefix(u.RawQuery+"&"+query.Encode(), "&")
			s.urls = append(s.urls, u.String())
		}
	}
	if len(s.urls) == 0 {
		return invalid("there is no topic, or no one draft can write them all (WithProtocol)")
	}
	if s.lastID == mercure.Earliest && s.protocol == mercure.Draft05 {
		s.lastID = "-1"
	}
	return nil
}

func (s *subscriber) open(ctx context.Context) (*http.Response, error) {
	header := http.Header{"Accept": {sse.MediaType}}
	if strings.ContainsFunc(s.lastID, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		s.lastID = url.PathEscape(s.lastID) // no header can hold it, so let the hub report a gap
	}
	if s.lastID != "" {
		header.Set("Last-Event-ID", s.lastID)
	}
	resp, err := s.do(ctx, http.MethodGet, s.urls[0], "", header, true)
	if errors.Is(err, mercure.ErrInvalid) && len(s.urls) > 1 && !s.opened {
		first := err
		s.urls = s.urls[1:]
		if resp, err = s.open(ctx); errors.Is(err, mercure.ErrInvalid) {
			err = first
		}
	}
	return resp, err
}

// missed reports whether a new connection may not follow on from the last.
func (s *subscriber) missed(h http.Header) bool {
	if s.lastID == "" {
		return s.opened // and never gave us anything to resume from
	}
	from := cmp.Or(h.Get("Mercure-Last-Event-ID"), h.Get("Last-Event-ID"), s.lastID)
	return from != s.lastID && s.lastID != mercure.Earliest && s.lastID != "-1"
}

func (s *subscriber) connect(ctx context.Context) error {
	if s.keyring == nil && s.KeySet != "" {
		if err := s.fetchKeys(ctx); err != nil {
			return err
		}
	}
	resp, err := s.open(ctx)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusNoContent {
		return errDone // as for EventSource
	}
	if got := mediaType(resp.Header.Get("Content-Type")); got != sse.MediaType {
		return invalid(fmt.Sprintf("the reply is %q, not an event stream", got))
	}
	if s.OnOpen != nil {
		s.OnOpen()
	}
	if s.missed(resp.Header) && !s.yield(Event{}, mercure.ErrGap) {
		return errDone
	}
	s.opened = true

	events := sse.NewReader(resp.Body, s.maxBytes)
	events.LastID, events.Retry = s.lastID, s.retry
	for {
		e, err := events.Next()
		if errors.Is(err, sse.ErrTooLarge) {
			return s.tooLarge()
		}
		var problem error
		if s.retry = events.Retry; err == nil && s.keyring != nil {
			e.Data, problem, err = s.decrypt(ctx, e.Data)
			if err != nil {
				return err // the event comes again, once the keys can be fetched
			}
		}
		if s.lastID = events.LastID; err != nil {
			return err
		}
		if !s.yield(Event{e.ID, e.Type, e.Data}, problem) {
			return errDone
		}
	}
}

func (s *subscriber) fetchKeys(ctx context.Context) error {
	resp, err := s.do(ctx, http.MethodGet, s.KeySet, "", http.Header{"Accept": {"application/jwk-set+json, application/json"}}, false)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	set, err := s.readAll(resp.Body)
	if err != nil {
		return err
	}
	if s.keyring, err = encrypt.ParseKeySet(set); err != nil {
		return invalid(err.Error())
	}
	return nil
}

// decrypt fetches the keys again when it meets a new one, at most once a second
// if that did not help.
func (s *subscriber) decrypt(ctx context.Context, sealed string) (data string, problem, err error) {
	data, problem = s.keyring.Decrypt(sealed)
	if errors.Is(problem, encrypt.ErrUnknownKey) && s.keys == nil && time.Since(s.fetched) > time.Second {
		if err := s.fetchKeys(ctx); err != nil {
			return "", nil, err
		}
		if data, problem = s.keyring.Decrypt(sealed); problem != nil {
			s.fetched = time.Now()
		}
	}
	if problem != nil {
		return sealed, fmt.Errorf("%w: %w", ErrDecrypt, problem), nil
	}
	return data, nil, nil
}

func mediaType(contentType string) string {
	name, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(name))
}
