package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/client"
	"github.com/mercure/mercure/encrypt"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
)

// Every host name leads to the test's own server, over pipes.
const hubURL = "http://hub.test" + mercure.Path

var (
	all   = []mercure.Selector{mercure.All()}
	topic = client.Filter{Topics: []mercure.Selector{mercure.Exact("a")}}
)

func must[T any](value T, err error) T { return testkit.Must(value, err) }

func newHub(t *testing.T, options ...mercure.Option) *mercure.Hub {
	hub := must(mercure.New(append(options, mercure.WithSecret(testkit.Secret), mercure.WithAnonymous(), mercure.WithURL(hubURL))...))
	t.Cleanup(func() { _ = hub.Close() })
	return hub
}

func connect(t *testing.T, handler http.Handler, options ...client.Option) *client.Client {
	pipes := testkit.ServePipes(t, &http.Server{Handler: handler})
	return must(client.New(hubURL, append(options, client.WithHTTPClient(pipes.HTTP))...))
}

func withFullAccess(hub *mercure.Hub) client.Option {
	return client.WithTokenSource(func(context.Context) (string, error) { return hub.Token(mercure.Grant{Subscribe: all, Publish: all}) })
}

func publishPrivate(t *testing.T, p mercure.Publisher, data ...string) {
	for _, d := range data {
		must(p.Publish(t.Context(), mercure.Update{Topic: "a", Data: d, Private: true}))
	}
}

// eventChecker returns a function that checks the next events: their data, or errors.
func eventChecker(t *testing.T, events iter.Seq2[client.Event, error]) func(want ...string) {
	next, stop := iter.Pull2(events)
	t.Cleanup(stop)
	return func(want ...string) {
		t.Helper()
		for _, w := range want {
			if e, err, _ := next(); err == nil && e.Data != w || err != nil && !strings.Contains(err.Error(), w) {
				t.Fatalf("got %+v, %v, want %q", e, err, w)
			}
		}
	}
}

func TestEveryGeneration(t *testing.T) {
	for _, p := range []mercure.Protocol{mercure.Draft04, mercure.Draft05, mercure.Draft07, mercure.Draft08} {
		synctest.Test(t, func(t *testing.T) {
			hub := newHub(t, mercure.WithProtocol(p))
			c := connect(t, hub, withFullAccess(hub))
			u := mercure.Update{Topic: "b", Alternates: []string{"a"}, Data: "x&y\né", Private: true, ID: "1", Type: "t", Retry: time.Second}
			if id := must(c.Publish(t.Context(), u)); id != "1" {
				t.Errorf("the id is %q", id)
			}
			for e, err := range c.Subscribe(t.Context(), client.Filter{Topics: topic.Topics, After: "earliest"}) {
				if e != (client.Event{ID: "1", Type: "t", Data: u.Data}) {
					t.Errorf("%v: got %+v, %v", p, e, err)
				}
				break
			}
			for got, err := range must(hub.Subscribe(t.Context(), mercure.Filter{Topics: all, After: "earliest", Grant: &mercure.Grant{Subscribe: all}, HistoryOnly: true})).Updates() {
				if err != nil || !reflect.DeepEqual(got, u) {
					t.Errorf("the hub has %+v", got)
				}
			}
		})
	}
}

func TestSubscriberResumesRefreshesItsTokenAndReportsGaps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := newHub(t, mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 2})))
		s := topic
		s.OnOpen = sync.OnceFunc(func() {
			time.AfterFunc(time.Hour+time.Millisecond, func() { publishPrivate(t, hub, "while its token was expired") })
		})
		expect := eventChecker(t, connect(t, hub, withFullAccess(hub)).Subscribe(t.Context(), s))
		expect("while its token was expired")
		time.Sleep(2 * time.Hour)
		publishPrivate(t, hub, "lost", "1", "2")
		expect("may have been missed", "1", "2")
	})
}

func TestReconnectionDelays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stream := func(text string, hang bool) http.HandlerFunc {
			return func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
				_, _ = io.WriteString(w, text)
				if hang {
					_ = http.NewResponseController(w).Flush()
					<-r.Context().Done()
				}
			}
		}
		refuse := func(status int, wait string) http.HandlerFunc {
			return func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Retry-After", wait)
				w.WriteHeader(status)
			}
		}
		steps := []struct {
			minWait, maxWait int64 // milliseconds since the step before
			cursor           string
			serve            http.HandlerFunc
		}{
			{0, 0, "", refuse(502, "")},
			{1000, 1500, "", refuse(503, "")},
			{2000, 3000, "", refuse(500, "")},
			{3000, 4500, "", refuse(429, "60")},
			{60_000, 90_000, "", stream(":\n", false)},
			{3000, 4500, "", stream("retry: 7000\nid: 1\ndata: one\n\nid: 2\ndata: cut", false)},
			{7000, 10_500, "1", stream("", true)},
			{97_000, 100_500, "1", refuse(403, "")},
		}
		last, step := time.Now(), 0
		c := connect(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s, waited := steps[step], time.Since(last).Milliseconds()
			if waited < s.minWait || waited > s.maxWait || r.Header.Get("Last-Event-ID") != s.cursor {
				t.Errorf("request %d came after %v with %v", step, waited, r.Header)
			}
			last, step = time.Now(), step+1
			s.serve(w, r)
		}), client.WithBackoff(time.Second, 3*time.Second))
		eventChecker(t, c.Subscribe(t.Context(), topic))("may have been missed", "one", "403", "")
	})
}

func TestTypedErrors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := newHub(t, mercure.WithLimits(mercure.Limits{UpdateBytes: 100, PublishRate: 0.1, PublishBurst: 3}))
		limited := connect(t, hub, client.WithToken(must(hub.Token(mercure.Grant{Publish: topic.Topics}))+"\n"), client.WithMaxBytes(50))
		for _, c := range []struct {
			client *client.Client
			u      mercure.Update
			want   error
		}{
			{connect(t, hub, client.WithToken("junk")), mercure.Update{Topic: "a"}, mercure.ErrUnauthorized},
			{limited, mercure.Update{Topic: "a", Targets: []string{"ann"}}, mercure.ErrInvalid},
			{limited, mercure.Update{Topic: "b"}, mercure.ErrForbidden},
			{limited, mercure.Update{Topic: "*"}, mercure.ErrInvalid},
			{limited, mercure.Update{Topic: "a", Data: strings.Repeat("x", 100)}, mercure.ErrTooLarge},
			{limited, mercure.Update{Topic: "a"}, mercure.ErrTooMany},
		} {
			_, err := c.client.Publish(t.Context(), c.u)
			if refused, _ := errors.AsType[*client.Error](err); !errors.Is(err, c.want) || errors.Is(err, mercure.ErrTooMany) && refused.RetryAfter != 10*time.Second {
				t.Errorf("%+v gave %v, want %v", c.u, err, c.want)
			}
		}
		must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: strings.Repeat("x", 51)}))
		eventChecker(t, limited.Subscribe(t.Context(), client.Filter{Topics: all, After: "earliest"}))("WithMaxBytes")
		eventChecker(t, limited.Subscribe(t.Context(), client.Filter{}))("no topic")
		eventChecker(t, limited.Subscribe(t.Context(), client.Filter{Topics: all, Hub: "ftp://hub.test"}))("not an http")
	})
	for _, options := range [][]client.Option{{client.WithToken("x")}, {client.WithTokenOrigins("example.com")}, {client.WithBackoff(2, 1)}} {
		if _, err := client.New("", options...); err == nil {
			t.Error("a wrong option was taken")
		}
	}
}

func TestMultiGivesEveryHubOneID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		local, remote, closed := newHub(t), newHub(t), newHub(t)
		_ = closed.Close()
		id, err := client.Multi(local, closed, connect(t, remote, withFullAccess(remote))).Publish(t.Context(), mercure.Update{Topic: "a"})
		if !errors.Is(err, mercure.ErrClosed) {
			t.Errorf("got %v", err)
		}
		for _, hub := range []*mercure.Hub{local, remote} {
			for _, err := range must(hub.Subscribe(t.Context(), mercure.Filter{Topics: all, After: id, HistoryOnly: true})).Updates() {
				t.Errorf("a hub does not know the id: %v", err)
			}
		}
	})
}

func TestTokenGoesOnlyToNamedOrigins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var requests []string
		c := connect(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			requests = append(requests, strings.TrimSpace(r.Method+" "+r.Host+" "+r.Header.Get("Authorization")))
			switch r.Host {
			case "app.test":
				w.Header().Set("Link", `<http://found.test/hub>; rel=mercure; key-set="http://keys.test/"`)
			case "hub.test":
				http.Redirect(w, r, "http://hub.test:81/", http.StatusTemporaryRedirect)
			case "hub.test:81":
				http.Redirect(w, r, "http://sub.hub.test/", http.StatusTemporaryRedirect)
			default:
				w.WriteHeader(http.StatusNotFound)
			}
		}), client.WithToken("t"), client.WithTokenOrigins("http://app.test"))
		found := must(c.Discover(t.Context(), client.Request{URL: "http://app.test/"})).Hubs[0].Filter
		eventChecker(t, c.Subscribe(t.Context(), found))("404")
		found.KeySet = ""
		eventChecker(t, c.Subscribe(t.Context(), found))("404")
		eventChecker(t, c.Subscribe(t.Context(), topic))("404")
		if _, err := c.Publish(t.Context(), mercure.Update{Topic: "a"}); err == nil {
			t.Error("a redirected update passed for published")
		}
		want := []string{"GET app.test Bearer t", "GET keys.test", "GET found.test", "GET hub.test Bearer t", "GET hub.test:81", "GET sub.hub.test", "POST hub.test Bearer t"}
		if !reflect.DeepEqual(requests, want) {
			t.Errorf("the requests were %q", requests)
		}
	})
}

func TestDiscoverThenDecryptAcrossARotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub, mux := newHub(t), http.NewServeMux()
		keys := must(encrypt.NewKeyring(encrypt.Key{ID: "1", Secret: testkit.Secret}))
		mux.Handle(mercure.Path, hub)
		mux.Handle(mercure.Path+"/keys", keys.Handler(hub, "/books/1"))
		mux.Handle("/books/1", hub.DiscoverMiddleware(mercure.LinkKeySet(mercure.Path+"/keys"), mercure.LinkHints())(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
		c := connect(t, mux, withFullAccess(hub))
		found := must(c.Discover(t.Context(), client.Request{URL: "http://hub.test/books/1"})).Hubs[0]
		if found.Link.Hints.AuthSchemes[0] != "Bearer" {
			t.Errorf("the link is %+v", found.Link)
		}
		send := func(topic, data string) { must(hub.Publish(t.Context(), mercure.Update{Topic: topic, Data: data})) }
		send("/books/1", must(keys.Encrypt("one")))
		expect := eventChecker(t, c.Subscribe(t.Context(), found.Filter))
		expect("one")
		testkit.Check(t, keys.Rotate(encrypt.Key{ID: "2", Secret: make([]byte, 32)}))
		send("/books/1", "not encrypted")
		send("http://hub.test/books/1", must(keys.Encrypt("two")))
		expect("cannot be decrypted", "two")
	})
}

func TestDiscoverInDocuments(t *testing.T) {
	const atom = `xmlns="http://www.w3.org/2005/Atom"`
	long := "/" + strings.Repeat("a", 50_000) + "/"
	tooMany := "client: the resource has too many links for the length of their base URL: " + mercure.ErrTooLarge.Error()
	for _, c := range []struct{ contentType, header, body, want string }{
		{"text/html", "", `<title><link rel=mercure href=/no></title><BASE href="/b/"><LINK REL="Mercure" href="hub?a&amp;b" last-event-id=7 allow='("GET")'><link rel=self href=1><p><link rel=mercure href=/no>`,
			"http://app.test/b/1 http://app.test/b/hub?a&b 7 text/html [GET];"},
		{"text/html", `</one>; rel=mercure; content-type="a/b", <//two.test>; rel=mercure, </no>; rel=self; anchor="#x"`, `<link rel=mercure href=/no>`,
			"http://app.test/page http://app.test/one  a/b []; http://two.test  text/html [];"},
		{"application/atom+xml", "", `<?xml version="1.0" encoding="ISO-8859-1"?><feed ` + atom + "><title>\xe9</title>" + `<entry><link rel="self" href="/no"/></entry><link rel="self" href="urn:é"/><link rel="https://git.io/mercure" href="/hub"/></feed>`,
			"urn:é http://app.test/hub  application/atom+xml [];"},
		{"text/xml", "", `<rss><channel><link ` + atom + ` rel="mercure" href="/hub"/></channel></rss>`, "http://app.test/page http://app.test/hub  text/xml [];"},
		{"text/plain", "", `<link rel=mercure href=/no>`, client.ErrNoHub.Error()},
		{"text/html", "", `<base href="` + long + `">` + strings.Repeat(`<link rel=mercure href=x>`, 2000), tooMany},
		{"text/xml", "", `<feed ` + atom + ` xml:base="` + long + `">` + strings.Repeat(`<link rel="mercure" href="x" xml:base="y"/>`, 2000), tooMany},
	} {
		r, err := connect(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header()["Content-Type"], w.Header()["Link"] = []string{c.contentType}, []string{c.header}
			_, _ = io.WriteString(w, c.body)
		})).Discover(t.Context(), client.Request{URL: "http://app.test/page#top"})
		got := fmt.Sprint(err)
		if err == nil {
			got = r.Self.Target
			for _, h := range r.Hubs {
				got += fmt.Sprintf(" %s %s %s %v;", h.Filter.Hub, h.Filter.After, h.ContentType, h.Link.Hints.Allow)
			}
		}
		if got != c.want {
			t.Errorf("got  %.500s\nwant %s", got, c.want)
		}
	}
}

func TestWatch(t *testing.T) {
	for _, protocol := range []string{`"prep"`, "PREP"} {
		synctest.Test(t, func(t *testing.T) {
			hub := newHub(t, mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 2})))
			live := prep.New(hub, prep.WithExpiry(time.Minute))
			resource := live.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "state") }))
			c := connect(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				r.Header.Set("Accept-Events", strings.Replace(r.Header.Get("Accept-Events"), `"prep"`, protocol, 1))
				resource.ServeHTTP(w, r)
			}))
			change := func(methods ...string) {
				for _, method := range methods {
					must(live.Notify(t.Context(), prep.Notification{Resource: "/a", Method: method, Deltas: map[string][]byte{"text/plain": []byte("delta")}}))
				}
			}
			var got []string
			for m, err := range c.Watch(t.Context(), client.Request{URL: "http://app.test/a", Deltas: []string{"a/b", "text/plain"}}) {
				testkit.Check(t, err)
				got = append(got, fmt.Sprint(m.Representation, " ", m.Header.Get("Method"), string(m.Body)))
				switch len(got) {
				case 1:
					change("PUT")
				case 2:
					time.AfterFunc(time.Minute+time.Millisecond, func() { change("PATCH") }) // between two responses
				case 3:
					time.Sleep(time.Hour)
					change("PUT", "PUT", "PUT")
				case 4:
					change("DELETE")
				}
			}
			if want := []string{"true state", "false PUTdelta", "false PATCHdelta", "true state", "false DELETE"}; !reflect.DeepEqual(got, want) {
				t.Errorf("%s: got %q", protocol, got)
			}
		})
	}
}

func TestCurrentValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := newHub(t)
		c := connect(t, hub, withFullAccess(hub))
		retain := func(data ...string) {
			for _, d := range data {
				must(c.Publish(t.Context(), mercure.Update{Topic: "a", Data: d, Retain: true}))
			}
		}
		retain("old", "current")
		f, begin := client.Filter{Topics: all, Interval: time.Second, OnReady: func() { retain("skipped", "next") }}, time.Now()
		eventChecker(t, c.Subscribe(t.Context(), f))("current", "next")
		if time.Since(begin) != time.Second {
			t.Errorf("that took %v", time.Since(begin))
		}
		eventChecker(t, connect(t, respondWith(200, "", "Content-Type", "text/event-stream")).Subscribe(t.Context(), f))("does not know of current values")
	})
}

func TestEventsNameTheirTopicsIfAsked(t *testing.T) {
	hub := newHub(t)
	c := connect(t, hub)
	must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Alternates: []string{"b"}, ID: "1", Data: "x"}))
	first := func(asked bool) client.Event {
		for e, err := range c.Subscribe(t.Context(), client.Filter{Topics: all, After: mercure.Earliest, TopicFields: asked}) {
			return must(e, err)
		}
		return client.Event{}
	}
	if got := first(true).Topics(); !reflect.DeepEqual(got, []string{"a", "b"}) {
		t.Errorf("the topics are %q", got)
	}
	if got := first(false); got != (client.Event{ID: "1", Data: "x"}) || got.Topics() != nil {
		t.Errorf("unasked, the event is %+v", got)
	}
}
