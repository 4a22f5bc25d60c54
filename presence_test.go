package mercure_test

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-chi/chi/v5"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

var subscriberID = regexp.MustCompile(`ulid(:|%3A)\w+`)

func TestSubscriptionEventsInEachDraft(t *testing.T) {
	const base = mercure.Path + "/subscriptions/"
	for p, want := range map[mercure.Protocol]string{
		mercure.Draft05: `{"@id":"` + base + `urn%3AID/a%2Fb%20c","@type":"https://mercure.rocks/Subscription","topic":"a/b c","active":true,"payload":{"name":"Ann"}}`,
		mercure.Draft07: `{"@context":"https://mercure.rocks/","id":"` + base + `a%2Fb%20c/urn%3AID","type":"Subscription","topic":"a/b c","subscriber":"urn:ID","active":true,"payload":{"name":"Ann"}}`,
		mercure.Draft08: `{"id":"` + base + `exact/a%2Fb%20c/urn%3AID","type":"subscription","match_type":"exact","match":"a/b c","subscriber":"urn:ID","active":true,"payload":{"name":"Ann"}}`,
	} {
		s := start(t, open(mercure.WithPresence(), mercure.WithProtocol(p), mercure.WithURL(hubURL))...)
		outsider := s.Listen("?match=*")
		watcher := s.Listen("?match_urlpattern="+esc(base+"*a%2Fb%20c*"), bearer(must(s.hub.Token(mercure.Grant{Subscribe: everything}))))
		ann := s.Listen("?match=a/b+c&match=a/b+c", bearer(must(s.hub.Token(mercure.Grant{Subscribe: everything, Payload: map[string]string{"name": "Ann"}}))))
		ann.Close()
		for _, want := range []string{want, strings.Replace(want, "true", "false", 1)} {
			e := watcher.Next()
			if got := subscriberID.ReplaceAllString(e.Data, "ID"); got != want || (e.Type == "mercure") != (p == mercure.Draft08) {
				t.Errorf("%v: got %q %s\nwant %s", p, e.Type, got, want)
			}
		}
		s.say("a", "public")
		outsider.Expect("public")
	}
}

type listing struct {
	ID, Type, Topic, Match, LastEventID string
	Active                              bool
	Payload                             map[string]int
	Subscriptions                       []listing
}

func TestSubscriptionAPIOnBothRouters(t *testing.T) {
	onChi := func(hub http.Handler) http.Handler { r := chi.NewRouter(); r.Mount(mercure.Path, hub); return r }
	for _, router := range []func(http.Handler) http.Handler{mount, onChi} {
		s := wrapped(t, router, open(mercure.WithPresence(), mercure.WithProtocol(mercure.Draft07))...)
		s.get("/subscriptions", reader).Expect(t, 200, `"subscriptions":[]`)
		s.Listen("?topic=" + esc("https://example.com//a/../{id}") + "&topic=b")
		const collection = "/subscriptions/https%3A%2F%2Fexample.com%2F%2Fa%2F..%2F%7Bid%7D"
		only := bearer(granted(`"` + mercure.Path + collection + `{/subscriber}"`))

		reply := s.get(collection, only).Expect(t, 200, "")
		list := decode[listing](t, reply.Body)
		if list.ID != mercure.Path+collection || list.Type != "Subscriptions" || len(list.Subscriptions) != 1 || list.LastEventID == "" {
			t.Fatalf("got %s", reply.Body)
		}
		expectHeader(t, reply.Header, "Content-Type", "application/ld+json")
		s.get(strings.TrimPrefix(list.Subscriptions[0].ID, mercure.Path), only).Expect(t, 200, `"active":true,"lastEventID"`)
		s.get(collection, only, "If-None-Match: "+reply.Header.Get("ETag")).Expect(t, 304, "")
		s.get(collection+"/nobody", only).Expect(t, 404, "no such subscription")
		s.get("/subscriptions/a/b/c", reader).Expect(t, 404, "escaped")
		s.get("/subscriptions", only).Expect(t, 403, "")
		s.get("/subscriptions").Expect(t, 401, "")
		s.Do("POST", "/subscriptions", "topic=a", publisher).Expect(t, 405, "")
		if n := len(decode[listing](t, s.get("/subscriptions", reader).Body).Subscriptions); n != 2 {
			t.Errorf("%d subscriptions in all", n)
		}
	}
}

func TestSubscriptionAPIOfDraft08(t *testing.T) {
	s := start(t, draft08(mercure.WithPresence())...)
	claims := strings.Replace(details(`["subscribe"]`, `[{"match":"*"}],"payload":{"n":2}`), `{"type":"other","actions":1}`,
		`{"type":"https://mercure.rocks/authorization-detail","actions":["subscribe"],"topics":[{"match":"/b/*","match_type":"urlpattern"}],"payload":{"n":1}}`, 1)
	token := bearer(accessToken(claims))
	s.Listen("?match_urlpattern=/b/:id&match=/c", token)
	for path, want := range map[string]int{"/urlpattern/%2Fb%2F%3Aid": 1, "/exact/%2Fc": 2} {
		reply := s.get("/subscriptions"+path, token).Expect(t, 200, `"type":"subscriptions"`)
		if list := decode[listing](t, reply.Body); len(list.Subscriptions) != 1 || list.Subscriptions[0].Payload["n"] != want || list.LastEventID != "" {
			t.Errorf("got %s", reply.Body)
		}
		expectHeader(t, reply.Header, "Link", "<"+hubURL+`>; rel="mercure"; content-type="application/json"; last-event-id="`+s.hub.Cursor()+`"; type="mercure"`)
	}
	s.get("/subscriptions/regexp/a", token).Expect(t, 400, "match type")
}

func TestListingThenSubscribingMissesNoChange(t *testing.T) {
	s := start(t, open(mercure.WithPresence(), mercure.WithProtocol(mercure.Draft07))...)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for i := range 40 {
				if stream := s.Listen("?topic=room"); i%4 != 0 {
					stream.Close()
				}
			}
		})
	}
	testkit.Eventually(t, "some have joined", func() bool { return s.hub.Stats().Streams > 10 })
	list := decode[listing](t, s.get("/subscriptions/room", reader).Body)
	watcher := s.Listen("?topic=end&topic="+mercure.Path+"/subscriptions/room/{id}&lastEventID="+list.LastEventID, reader)
	wg.Wait()
	s.awaitStreams(41)
	final := decode[listing](t, s.get("/subscriptions/room", reader).Body)
	s.say("end", "end")

	online := map[string]bool{}
	for _, sub := range list.Subscriptions {
		online[sub.ID] = true
	}
	for e := watcher.Next(); e.Data != "end"; e = watcher.Next() {
		if change := decode[listing](t, e.Data); change.Active {
			online[change.ID] = true
		} else {
			delete(online, change.ID)
		}
	}
	if len(online) != 40 || slices.ContainsFunc(final.Subscriptions, func(sub listing) bool { return !online[sub.ID] }) {
		t.Errorf("the watcher has %d subscriptions, the hub %d", len(online), len(final.Subscriptions))
	}
}

func TestJoinStormDoesNotPushUpdatesOut(t *testing.T) {
	s := start(t, open(mercure.WithPresence(), keep(10))...)
	cursor := s.hub.Cursor()
	s.say("a", "kept")
	var query strings.Builder
	for i := range 1000 {
		query.WriteString("&topic=" + strconv.Itoa(i))
	}
	s.get("?" + query.String())
	s.awaitStreams(0)
	_, _, err := s.hub.Presence(t.Context())
	check(t, err)
	stream := s.Listen("?topic=a", reader, "Last-Event-ID: "+cursor)
	expectHeader(t, stream.Header, "Last-Event-ID", cursor)
	stream.Expect("kept")
	// Only someone who could have seen the lost events is told of a gap.
	expectHeader(t, s.get("?topic=*", "Last-Event-ID: "+cursor).Header, "Last-Event-ID", cursor)
	expectHeader(t, s.get("?topic=*", reader, "Last-Event-ID: "+cursor).Header, "Last-Event-ID", "-1")
}

func TestJoinStormOnOneNodeLeavesAnothersStreamsAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, _ := cluster(t, mercure.Retention{Count: 10}, mercure.WithPresence())
		bystander, watcher := b.Listen("?topic=a"), b.Listen("?topic=*&cursor_events", reader)
		synctest.Wait()
		query := "?topic=room"
		for i := range 100 {
			query += "&topic=" + strconv.Itoa(i)
		}
		a.Listen(query, bearer(sign(`{"sub":"ann"}`)))
		var last string
		for block, err := watcher.Block(); err == nil; block, err = watcher.Block() {
			last = block.ID
		}
		expectHeader(t, b.get("?topic=*", reader, "Last-Event-ID: "+last).Header, "Last-Event-ID", "-1")
		if got := subjects(b); got != "ann" {
			t.Errorf("%q are online", got)
		}
		a.say("a", "still here")
		bystander.Expect("still here")
	})
}

func TestHooksCannotBlockDelivery(t *testing.T) {
	calls := make(chan string)
	hook := func(what string) func(context.Context, mercure.Presence) {
		return func(ctx context.Context, p mercure.Presence) {
			select {
			case calls <- what + " " + p.Subject + " " + p.Selector.String() + " " + string(p.Payload):
				panic("the hub goes on after this")
			case <-ctx.Done():
			}
		}
	}
	s := start(t, open(mercure.WithPresenceHooks(hook("join"), hook("leave")))...)
	stream := s.Listen("?topic=a", bearer(sign(`{"sub":"ann","mercure":{"payload":7}}`)))
	s.say("a", "while the hook is stuck")
	stream.Expect("while the hook is stuck")
	stream.Close()
	if join, leave := <-calls, <-calls; join != "join ann a 7" || leave != "leave ann a 7" {
		t.Errorf("the hooks got %q and %q", join, leave)
	}
	if _, _, err := newHub(t).Presence(t.Context()); !errors.Is(err, mercure.ErrInvalid) {
		t.Errorf("without presence: %v", err)
	}
}

func subjects(s *site) string {
	s.T.Helper()
	list, _, err := s.hub.Presence(s.T.Context(), mercure.Exact("room"))
	check(s.T, err)
	set := map[string]bool{}
	for _, p := range list {
		set[p.Subject] = true
	}
	return strings.Join(slices.Sorted(maps.Keys(set)), " ")
}

func TestPresenceAcrossNodes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		options := []mercure.Option{mercure.WithPresence(), mercure.WithHeartbeat(0)}
		a, b, link := cluster(t, mercure.Retention{}, options...)
		expect := func(s *site, want string, leaves int) {
			t.Helper()
			got := subjects(s)
			n := len(slices.DeleteFunc(kept(t, s.hub, &mercure.Grant{Subscribe: everything}), func(u mercure.Update) bool { return !strings.Contains(u.Data, `"active":false`) }))
			if got != want || n != leaves {
				t.Errorf("%q are online after %d leaves, want %q after %d", got, n, want, leaves)
			}
		}
		a.Listen("?topic=room", bearer(sign(`{"sub":"ann"}`)))
		b.Listen("?topic=room", bearer(sign(`{"sub":"bob"}`)))
		synctest.Wait()
		a.count("filler", 5000) // so that a new node cannot learn of them from the log's end
		c := inBubble(t, new(http.Server), open(append(options, mercure.WithStore(*link.current.Load()))...)...)
		expect(c, "ann bob", 0)
		time.Sleep(time.Minute)
		expect(a, "ann bob", 0)

		// A node that is cut off is taken for dead, and comes back.
		link.down.Store(true)
		time.Sleep(30 * time.Second)
		expect(a, "ann", 1)
		link.down.Store(false)
		time.Sleep(time.Second)
		expect(c, "ann bob", 1)

		check(t, b.hub.Close()) // as if killed: it announces nothing
		time.Sleep(30 * time.Second)
		expect(c, "ann", 2)

		go func() { _ = a.hub.Shutdown(t.Context()) }()
		time.Sleep(31 * time.Second) // its client is not reading, so the last write times out
		expect(c, "", 3)
	})
}

func TestNodesOnATinyHistoryDoNotKeepEachOtherWriting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := lateStore{mercure.NewMemoryStore(mercure.Retention{Count: 1})}
		for range 6 {
			hub := newHub(t, open(mercure.WithStore(store), mercure.WithPresence())...)
			testkit.ServePipes(t, &http.Server{Handler: hub}).Listen(mercure.Path + "?topic=a&topic=b")
		}
		time.Sleep(2 * time.Second)
		_, x, err := store.Read(t.Context(), mercure.Range{})
		if err != nil || x.Head > 1000 {
			t.Errorf("%d records were written: %v", x.Head, err)
		}
	})
}

// An unclearStore fails one append that has an id, as PostgreSQL may when the connection breaks
// during a commit: the records are stored all the same, at once or a little later.
type unclearStore struct {
	mercure.Store
	delay  time.Duration
	failed atomic.Bool
	row    chan struct{} // held by a transaction
}

func (s *unclearStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	s.row <- struct{}{}
	if records[0].ID == "" || s.failed.Swap(true) {
		defer func() { <-s.row }()
		return s.Store.Append(ctx, records)
	}
	records = slices.Clone(records)
	time.AfterFunc(s.delay, func() {
		_, _ = s.Store.Append(context.Background(), records)
		<-s.row
	})
	return mercure.Extent{}, errDown
}

func TestAPresenceEventIsStoredOnceAfterAnUnclearFailure(t *testing.T) {
	for _, delay := range []time.Duration{0, time.Second} {
		synctest.Test(t, func(t *testing.T) {
			store := &unclearStore{Store: mercure.NewMemoryStore(mercure.Retention{}), delay: delay, row: make(chan struct{}, 1)}
			s := inBubble(t, new(http.Server), open(mercure.WithStore(store), mercure.WithPresence())...)
			s.Listen("?topic=room")
			time.Sleep(4 * time.Second)
			if events := kept(t, s.hub, &mercure.Grant{Subscribe: everything}); len(events) != 1 || !store.failed.Load() {
				t.Errorf("with a commit that took %v, the log has %d joins", delay, len(events))
			}
		})
	}
}

func TestAPayloadThatIsNestedTooDeeplyIsLeftOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(mercure.WithPresence())...)
		const depth = 9998 // encoding/json reads 10,000 levels: enough for the token, and not for a presence record
		s.Listen("?topic=room", bearer(sign(`{"sub":"ann","mercure":{"payload":`+strings.Repeat("[", depth)+strings.Repeat("]", depth)+`}}`)))
		s.Listen("?topic=room", bearer(sign(`{"sub":"bob"}`)))
		synctest.Wait()
		if got := subjects(s); got != "ann bob" {
			t.Errorf("%q are online", got)
		}
	})
}
