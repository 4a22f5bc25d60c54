package mercure_test

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

type grantCheck func(mercure.Grant) (mercure.Grant, error)

// checked serves a hub whose grant check can be changed.
func checked(t *testing.T, options ...mercure.Option) (*site, func(grantCheck)) {
	var current atomic.Pointer[grantCheck]
	current.Store(new(grantCheck(func(g mercure.Grant) (mercure.Grant, error) { return g, nil })))
	options = append(options, mercure.WithGrantCheck(func(_ context.Context, g mercure.Grant) (mercure.Grant, error) { return (*current.Load())(g) }))
	return start(t, options...), func(f grantCheck) { current.Store(&f) }
}

func without(topic string) grantCheck {
	return func(g mercure.Grant) (mercure.Grant, error) {
		taken := func(s mercure.Selector) bool { return s == mercure.Exact(topic) }
		g.Subscribe, g.Publish = slices.DeleteFunc(g.Subscribe, taken), slices.DeleteFunc(g.Publish, taken)
		return g, nil
	}
}

func TestAGrantCheckAndRevokeChangeRightsAtOnce(t *testing.T) {
	s, decide := checked(t, open()...)
	ann := bearer(sign(`{"sub":"ann","mercure":{"subscribe":["/p/1","/p/2"],"publish":["/p/1"]}}`))
	stream := s.Listen("?topic=*&cursor_events=1", ann)
	s.post("topic=/p/1&private=on&data=before", ann).Expect(t, 200, "") // and her token is now cached

	decide(without("/p/1"))
	check(t, s.hub.Revoke(t.Context(), "ann"))
	s.send(mercure.Update{Topic: "/p/1", Data: "after", Private: true})
	s.send(mercure.Update{Topic: "/p/2", Data: "still hers", Private: true})
	stream.Expect("before")
	s.Listen("?topic=*&lastEventID="+stream.ExpectEnd(), ann).Expect("still hers")
	s.post("topic=/p/1&private=on", ann).Expect(t, 403, "")
	s.post("topic=/anything", ann).Expect(t, 403, "") // as an empty list in the token would allow

	decide(without("/other"))
	s.post("topic=/p/1&private=on", ann).Expect(t, 200, "")
	s.post("topic=/anything", claim(`{"publish":[]}`)).Expect(t, 200, "")
}

func TestAStreamWithMoreRightsGoesOnFromWhereItWas(t *testing.T) {
	s, decide := checked(t, open()...)
	decide(without("/p/1"))
	ann := bearer(must(s.hub.Token(mercure.Grant{Subject: "ann", Subscribe: []mercure.Selector{mercure.Template("/p/1")}})))
	stream := s.Listen("?topic=*&cursor_events=1", ann)
	s.send(mercure.Update{Topic: "/p/1", Data: "earlier", Private: true})
	s.send(mercure.Update{Topic: "/users/ann", Data: "joined"})
	stream.Expect("joined") // so the check knew the template as Exact

	decide(without("/other"))
	check(t, s.hub.Revoke(t.Context(), "ann"))
	s.send(mercure.Update{Topic: "/p/1", Data: "later", Private: true})
	s.Listen("?topic=*&lastEventID="+stream.ExpectEnd(), ann).Expect("later")
	s.Listen("?topic=/p/1&lastEventID=earliest", ann).Expect("earlier", "later")
}

func TestAGrantChecksErrorsMeanWhatTheAuthorizersDo(t *testing.T) {
	fail := func(err error) grantCheck { return func(g mercure.Grant) (mercure.Grant, error) { return g, err } }
	give := func(g mercure.Grant) grantCheck { return func(mercure.Grant) (mercure.Grant, error) { return g, nil } }
	s, decide := checked(t, open()[0])
	both := claim(`{"publish":["*"],"subscribe":["*"]}`)
	for _, c := range []struct {
		check  grantCheck
		status int
		text   string
	}{
		{fail(mercure.ErrUnauthorized), 401, "no longer accepts"},
		{fail(mercure.ErrForbidden), 403, "refused"},
		{fail(errors.New("the database is down")), 500, "the grant check failed\n"},
		{give(mercure.Grant{Expires: time.Unix(1, 0)}), 401, "expired"},
		{give(mercure.Grant{Subscribe: []mercure.Selector{{}}}), 500, "not valid"},
	} {
		decide(c.check)
		s.get("?topic=a", both).Expect(t, c.status, c.text)
		s.post("topic=a", both).Expect(t, c.status, c.text)
	}

	s, decide = checked(t, open()...)
	decide(fail(mercure.ErrUnauthorized))
	visitor := s.Listen("?topic=a", both)
	s.send(mercure.Update{Topic: "a", Data: "private", Private: true})
	s.say("a", "public")
	visitor.Expect("public")
}

func TestACheckedGrantKeepsItsTokensLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(mercure.WithPresence(), mercure.WithGrantCheck(func(_ context.Context, g mercure.Grant) (mercure.Grant, error) {
			if g.Subject == "bob" {
				return mercure.Grant{Expires: time.Now().Add(time.Hour)}, nil
			}
			return mercure.Grant{Payload: g.Payload}, nil
		}))...)
		var streams []*testkit.Stream
		for _, user := range []string{"ann", "bob"} {
			token := must(s.hub.Token(mercure.Grant{Subject: user, Payload: json.RawMessage(`{"n":1}`), Expires: time.Now().Add(time.Minute)}))
			streams = append(streams, s.Listen("?topic=a", bearer(token)))
		}
		synctest.Wait()
		list, _, err := s.hub.Presence(t.Context())
		slices.SortFunc(list, func(a, b mercure.Presence) int { return strings.Compare(a.Subject, b.Subject) })
		if check(t, err); len(list) != 2 || list[0].Subject != "ann" || string(list[0].Payload) != `{"n":1}` || list[1].Payload != nil {
			t.Errorf("the subscribers are %+v", list)
		}
		began := time.Now()
		for _, stream := range streams {
			go rest(stream)
		}
		time.Sleep(time.Minute + time.Second)
		if n := s.hub.Stats().Streams; n != 0 {
			t.Errorf("%d streams outlive their tokens by %v", n, time.Since(began)-time.Minute)
		}
	})
}

func TestARevokedStreamGetsWhatCameBeforeAndNothingAfter(t *testing.T) {
	s := start(t, open()...)
	ann := bearer(sign(`{"sub":"ann"}`))
	for round := range 100 {
		topic := "/" + strconv.Itoa(round)
		plain, paced := s.Listen("?cursor_events=1&topic="+topic, ann), s.Listen("?cursor_events=1&latest_interval=60000&topic="+topic, ann)
		b := s.bundle([]*member{{topic: topic, mode: "all"}, {topic: "*", mode: "all"}}, ann)
		s.say(topic, "first")
		s.send(mercure.Update{Topic: topic, Data: "why", Retain: true})
		check(t, s.hub.Revoke(t.Context(), "ann"))
		s.send(mercure.Update{Topic: topic, Data: "after", Retain: true})
		for _, stream := range []*testkit.Stream{plain, paced} {
			stream.Expect("first", "why")
			back := s.Listen("?topic="+topic+"&lastEventID="+stream.ExpectEnd(), ann)
			back.Expect("after")
			back.Close()
		}
		b.untilEnd("first why", "first why")
		b = s.bundle(b.members, ann)
		b.until("after", "first why after", "first why after")
		b.Close()
	}
}

func TestARevokedSubscriberHasASecondToRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := newHub(t)
		sub := must(hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, Grant: &mercure.Grant{Subject: "ann"}}))
		for _, data := range []string{"1", "2"} {
			must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: data}))
		}
		check(t, hub.Revoke(t.Context(), "ann"))
		must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "3"}))
		time.Sleep(900 * time.Millisecond)
		if u, err := next(sub); u.Data != "1" {
			t.Errorf("within the second it got %q, %v", u.Data, err)
		}
		time.Sleep(200 * time.Millisecond)
		if u, err := next(sub); !errors.Is(err, mercure.ErrUnauthorized) {
			t.Errorf("after it, it got %q, %v", u.Data, err)
		}
		if got := replay(t, hub, after(sub.Cursor(), mercure.All())); got != "2 3" {
			t.Errorf("from its cursor come %q", got)
		}
	})
}

// A heldBackStore makes its node read several records at once, as one that is a little behind does.
type heldBackStore struct {
	mercure.ValueStore
	gate sync.RWMutex
}

func (s *heldBackStore) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	s.gate.RLock()
	defer s.gate.RUnlock()
	return s.ValueStore.Read(ctx, r)
}

func TestAValueIsNotSkippedForOneThatFollowsTheRevocation(t *testing.T) {
	store := &heldBackStore{ValueStore: mercure.NewMemoryStore(mercure.Retention{}).(mercure.ValueStore)}
	a, b := newHub(t, mercure.WithStore(store.ValueStore)), newHub(t, mercure.WithStore(store))
	for range 500 { // so that dispatch takes a while to come to the revocation
		must(b.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("busy")}}))
	}
	for round := range 10 {
		topic := "/" + strconv.Itoa(round)
		sub := must(b.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact(topic)}, Latest: true, Grant: &mercure.Grant{Subject: "ann"}}))
		got := make(chan []string)
		go func() {
			var data []string
			for u, err := range sub.Updates() {
				if errors.Is(err, mercure.ErrUnauthorized) {
					u.Data = "revoked"
				}
				data = append(data, u.Data)
			}
			got <- data
		}()
		store.gate.Lock()
		must(a.PublishAll(t.Context(), mercure.Update{Topic: topic, Data: "first"}, mercure.Update{Topic: topic, Data: "why", Retain: true}))
		must(a.PublishAll(t.Context(), slices.Repeat([]mercure.Update{{Topic: "busy"}}, 100)...))
		check(t, a.Revoke(t.Context(), "ann"))
		must(a.Publish(t.Context(), mercure.Update{Topic: topic, Data: "after", Retain: true}))
		store.gate.Unlock()
		if data := <-got; !slices.Equal(data, []string{"first", "why", "revoked"}) {
			t.Fatalf("it got %q", data)
		}
	}
}
