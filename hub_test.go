package mercure_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func TestWrongOptionsSayWhatToDo(t *testing.T) {
	for want, options := range map[string][]mercure.Option{
		"has 10 bytes, HS256 needs at least 32": {mercure.WithSecret([]byte("0123456789"))},
		"secret is empty":                       {mercure.WithSecret(nil)},
		"at least a millisecond":                {mercure.WithHeartbeat(20)},
		"WithWriteTimeout(-1s)":                 {mercure.WithWriteTimeout(-time.Second)},
		"use Draft04":                           {mercure.WithProtocol(6)},
		"store is nil":                          {mercure.WithStore(nil)},
		"option is nil":                         {nil},
		"negative":                              {mercure.WithLimits(mercure.Limits{Streams: -1})},
		"at most 2048":                          {mercure.WithLimits(mercure.Limits{IDBytes: 3000})},
		"not an origin":                         {mercure.WithOrigins("example.com")},
		"/app\" is not an origin":               {mercure.WithOrigins("https://example.com/app")},
		"pass the hub's URL":                    {mercure.WithURL("https://example.com")},
		"WithURL(\"hub\")":                      {mercure.WithURL("hub")},
		"need an audience":                      open(mercure.WithProtocol(mercure.Draft08)),
		"drop WithQueryToken":                   {mercure.WithProtocol(mercure.Draft08), mercure.WithQueryToken()},
		"would get nothing":                     open(mercure.WithRestrictedReading()),
		"WithCookie":                            {mercure.WithCookie(http.Cookie{Name: "a b"})},
		"MustParsePrefix":                       {mercure.WithTrustedProxies(netip.Prefix{})},
		"exactly one of":                        {mercure.WithKeys(mercure.Key{})},
		"set Key.AllowHTTP":                     {mercure.WithKeys(mercure.Key{URL: "http://keycloak:8080/certs"})},
		"must start with https://":              {mercure.WithKeys(mercure.Key{URL: "http://example.com/keys"})},
	} {
		if _, err := mercure.New(options...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestHubWorksWhereverItIsMounted(t *testing.T) {
	routers := map[string]func(hub http.Handler) http.Handler{
		mercure.Path:     mount,
		"/events":        func(hub http.Handler) http.Handler { return hub },
		"/stripped/live": func(hub http.Handler) http.Handler { return http.StripPrefix("/stripped/live", hub) },
		"/api" + mercure.Path: func(hub http.Handler) http.Handler {
			r := chi.NewRouter()
			r.Route("/api", func(r chi.Router) { r.Mount(mercure.Path, hub) })
			return r
		},
	}
	for path, router := range routers {
		s := wrapped(t, router, open()...)
		s.URL = s.server.URL + path
		stream := s.Listen("?topic=a")
		s.post("topic=a&data=1", publisher).Expect(t, 200, "urn:ulid:")
		stream.Expect("1")
	}
}

func TestOtherMethods(t *testing.T) {
	s := start(t, open()...)
	const allow = "GET, HEAD, POST, QUERY, OPTIONS"
	expectHeader(t, s.Do("PUT", "", "").Expect(t, 405, "GET").Header, "Allow", allow)
	expectHeader(t, s.Do("OPTIONS", "", "").Expect(t, 204, "").Header, "Allow", allow)
	expectHeader(t, s.Do("HEAD", "?topic=a", "").Expect(t, 200, "").Header, "Content-Type", "text/event-stream")
	s.Do("HEAD", "", "").Expect(t, 400, "")
	s.get("/nothing").Expect(t, 404, "nothing at this path")
	s.get("/subscriptions", reader).Expect(t, 404, "WithPresence")
	if n := s.hub.Stats().Streams; n != 0 {
		t.Errorf("%d streams are open", n)
	}
}

func TestServerTimeoutsDoNotCutAnIdleStream(t *testing.T) {
	for _, version := range []int{1, 2} {
		synctest.Test(t, func(t *testing.T) {
			server := &http.Server{ReadTimeout: time.Second, WriteTimeout: time.Second, Protocols: new(http.Protocols)}
			server.Protocols.SetHTTP1(version == 1)
			server.Protocols.SetUnencryptedHTTP2(version == 2)
			s := inBubble(t, server, open()...)
			stream := s.Listen("?topic=a")
			if stream.ProtoMajor != version {
				t.Fatal("the stream is", stream.Proto)
			}
			time.Sleep(3 * time.Second)
			s.say("a", "late")
			stream.Expect("late")
		})
	}
}

func TestHTTP2WithTLS(t *testing.T) {
	s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) {
		s.Config.Handler, s.EnableHTTP2 = hub, true
		s.StartTLS()
	}, open()...)
	stream := s.Listen("?topic=a")
	s.post("topic=a&data=1", publisher)
	if stream.Expect("1"); stream.ProtoMajor != 2 {
		t.Error("the stream is", stream.Proto)
	}
	check(t, s.hub.Shutdown(t.Context()))
	stream.ExpectEnd()
}

type unwrapOnly struct{ http.ResponseWriter }

func (w unwrapOnly) Unwrap() http.ResponseWriter { return w.ResponseWriter }

type flushOnly struct{ http.ResponseWriter }

func (w flushOnly) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }

func wrapWriter(wrap func(http.ResponseWriter) http.ResponseWriter) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(wrap(w), r) })
	}
}

func TestStreamsThroughWrappedWriters(t *testing.T) {
	for warnings, wrap := range []func(http.ResponseWriter) http.ResponseWriter{
		func(w http.ResponseWriter) http.ResponseWriter { return unwrapOnly{w} },
		func(w http.ResponseWriter) http.ResponseWriter { return flushOnly{w} },
	} {
		s := wrapped(t, wrapWriter(wrap), open()...)
		one, two := s.Listen("?topic=a"), s.Listen("?topic=a")
		s.say("a", "1")
		one.Expect("1")
		two.Expect("1")
		if n := s.log.Count("level=WARN"); n != warnings {
			t.Errorf("%d warnings, want %d:\n%s", n, warnings, s.log)
		}
	}
}

func TestWriterThatCannotFlushGetsAPrompt500(t *testing.T) {
	s := wrapped(t, func(h http.Handler) http.Handler { return http.TimeoutHandler(h, time.Hour, "") }, open()...)
	s.get("?topic=a").Expect(t, 500, "cannot be streamed")
	if s.log.Count("*http.timeoutWriter") != 1 {
		t.Errorf("the log does not name the wrapper:\n%s", s.log)
	}
}

func TestCompressionDoesNotHoldEventsBack(t *testing.T) {
	s := wrapped(t, middleware.Compress(5, "text/event-stream"), open()...)
	stream := s.Listen("?topic=a")
	s.say("a", "small")
	if stream.Expect("small"); !stream.Uncompressed {
		t.Error("the stream was not compressed, so this shows nothing")
	}
}

func TestServerShutdownEndsStreamsAndLetsRequestsPublish(t *testing.T) {
	entered, proceed := make(chan struct{}), make(chan struct{})
	s := wrapped(t, func(hub http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				close(entered)
				<-proceed
			}
			hub.ServeHTTP(w, r)
		})
	}, open()...)
	stream := s.Listen("?topic=a")
	var wg sync.WaitGroup
	wg.Go(func() { s.post("topic=b", publisher).Expect(t, 200, "urn:") })
	<-entered
	s.say("a", "pending")
	wg.Go(func() {
		if err := errors.Join(s.server.Config.Shutdown(t.Context()), s.hub.Shutdown(t.Context())); err != nil {
			t.Error(err)
		}
	})
	stream.Expect("pending")
	stream.ExpectEnd()
	close(proceed)
	wg.Wait()
	if _, err := s.hub.Publish(t.Context(), mercure.Update{Topic: "a"}); !errors.Is(err, mercure.ErrClosed) {
		t.Errorf("a later Publish gave %v", err)
	}
}

func TestClosedHubTurnsClientsAway(t *testing.T) {
	s := start(t, open()...)
	stream := s.Listen("?topic=a")
	check(t, s.hub.Close())
	stream.ExpectEnd()
	s.get("?topic=a").Expect(t, 503, "shutting down")
	s.post("topic=a", publisher).Expect(t, 503, "closed")
	browser := s.Listen("?topic=a", native...) // a 503 would stop EventSource for good
	if browser.ExpectEnd(); browser.Retry == "" {
		t.Error("the browser is not told when to come back")
	}
	if err := s.hub.Health(t.Context()); !errors.Is(err, mercure.ErrClosed) {
		t.Errorf("Health gave %v", err)
	}
	check(t, errors.Join(s.hub.Close(), s.hub.Shutdown(t.Context())))
}

func TestManyStreamsEndSpreadOutWithJitteredRetry(t *testing.T) {
	const n = 500
	for name, c := range map[string]struct {
		option mercure.Option
		end    func(*mercure.Hub)
		spread time.Duration
	}{
		"shutdown": {mercure.WithAnonymous(), func(h *mercure.Hub) { _ = h.Shutdown(context.Background()) }, 400 * time.Millisecond},
		"lifetime": {mercure.WithStreamLifetime(10 * time.Second), func(*mercure.Hub) {}, 1500 * time.Millisecond},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := inBubble(t, new(http.Server), open(c.option)...)
			var (
				wg          sync.WaitGroup
				mu          sync.Mutex
				first, last time.Time
				retries     = map[string]bool{}
			)
			for range n {
				stream := s.Listen("?topic=a")
				wg.Go(func() {
					stream.ExpectEnd()
					mu.Lock()
					defer mu.Unlock()
					if last, retries[stream.Retry] = time.Now(), true; first.IsZero() {
						first = last
					}
				})
			}
			c.end(s.hub)
			if wg.Wait(); last.Sub(first) < c.spread || len(retries) < n/2 {
				t.Errorf("%s: the streams ended within %v, with %d different delays", name, last.Sub(first), len(retries))
			}
		})
	}
}

func TestShutdownGivesUpOnAStalledClientWhenItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open()...)
		s.Listen("?topic=a")
		s.say("a", strings.Repeat("x", 100_000))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := s.hub.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Shutdown gave %v", err)
		}
		if time.Sleep(time.Second); s.hub.Stats().Streams != 0 {
			t.Error("the stalled stream is still open")
		}
	})
}

// lateWriter notes a write that comes after its handler has returned.
type lateWriter struct {
	unwrapOnly
	returned, late *atomic.Bool
}

func (w lateWriter) Write(p []byte) (int, error) {
	if w.returned.Load() {
		w.late.Store(true)
	}
	return w.ResponseWriter.Write(p)
}

func TestPublishRacingWithDisconnects(t *testing.T) {
	var late atomic.Bool
	s := wrapped(t, func(hub http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var returned atomic.Bool
			hub.ServeHTTP(lateWriter{unwrapOnly{w}, &returned, &late}, r)
			returned.Store(true)
		})
	}, open()...)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 50 {
				stream := s.Listen("?topic=a")
				s.count("a", 10)
				stream.Close()
			}
		})
	}
	wg.Wait()
	if s.awaitStreams(0); late.Load() {
		t.Error("the hub wrote after its handler had returned")
	}
}

func TestStatsAndObserver(t *testing.T) {
	var (
		published, stored, delivered atomic.Int64
		stats                        func() mercure.Stats
		stopped                      bool
	)
	s := start(t, open(mercure.WithObserver(mercure.Observer{
		Start:   func(read func() mercure.Stats) func() { stats = read; return func() { stopped = true } },
		Publish: func(context.Context) func(string, error) { return func(string, error) { published.Add(1) } },
		Store: func(operation string, _ time.Duration, _ error) {
			if operation == "append" {
				stored.Add(1)
			}
		},
		Deliver: func(n int, _ time.Duration) { delivered.Add(int64(n)) },
	}))...)
	stream := s.Listen("?topic=a&lastEventID=unknown")
	s.count("a", 3)
	stream.Expect("0", "1", "2")
	s.post("topic=a")
	got := stats()
	if got.Streams != 1 || got.Published != 3 || got.Delivered != 3 || got.Gaps != 1 || got.Refusals["no_credentials"] != 1 {
		t.Errorf("stats are %+v", got)
	}
	if check(t, s.hub.Close()); !stopped || published.Load() != 3 || stored.Load() != 3 || delivered.Load() != 3 {
		t.Errorf("observed %d, %d, %d, stopped: %v", published.Load(), stored.Load(), delivered.Load(), stopped)
	}
}

func TestLogHasReasonsAndNoSecrets(t *testing.T) {
	s := start(t, open(mercure.WithQueryToken())...)
	token := sign(`{"mercure":{"publish":["a"]}}`)
	stream := s.Listen("?topic=" + esc("/users/*/x\nforged=1") + "&authorization=" + token)
	s.get("?topic=a&authorization=" + token + "x")
	s.post("topic=b&data=confidential", bearer(token))
	s.post("topic=a&data=confidential%FF", bearer(token))
	stream.Close()
	s.awaitStreams(0)
	for _, want := range []string{"reason=invalid_token", "reason=forbidden", "reason=invalid ", "reason=client_gone", "looks like a pattern"} {
		if s.log.Count(want) != 1 {
			t.Errorf("the log lacks %q:\n%s", want, s.log)
		}
	}
	for _, secret := range []string{token[len(token)-20:], "confidential", "\nforged"} {
		if s.log.Count(secret) > 0 {
			t.Errorf("the log holds %q:\n%s", secret, s.log)
		}
	}
}

func TestLimitsOnStreams(t *testing.T) {
	ann, bob := bearer(sign(`{"sub":"ann"}`)), bearer(sign(`{"sub":"bob"}`))
	proxies := mercure.WithTrustedProxies(netip.MustParsePrefix("127.0.0.0/8"))
	for name, c := range map[string]struct {
		limits             mercure.Limits
		first, same, other string
	}{
		"Limits.Streams)":   {mercure.Limits{Streams: 1}, ann, bob, ""},
		"StreamsPerSubject": {mercure.Limits{StreamsPerSubject: 1}, ann, ann, bob},
		"StreamsPerAddress": {
			mercure.Limits{StreamsPerAddress: 1}, "X-Forwarded-For: 2001:db8::1",
			"X-Forwarded-For: 192.0.2.9, 2001:db8::2, 127.0.0.2", "X-Forwarded-For: 2001:db8:1::1",
		},
	} {
		s := start(t, open(mercure.WithLimits(c.limits), mercure.WithLimits(mercure.Limits{Topics: 5}), proxies)...)
		first := s.Listen("?topic=a", c.first)
		if wait, _ := strconv.Atoi(s.get("?topic=a", c.same).Expect(t, 429, name).Header.Get("Retry-After")); wait < 1 {
			t.Errorf("%s: no Retry-After", name)
		}
		if c.other != "" {
			s.get("?topic=a", c.other).Expect(t, 200, "")
		}
		first.Close()
		s.awaitStreams(0)
		s.get("?topic=a", c.same).Expect(t, 200, "")
	}

	s := start(t, open(mercure.WithLimits(mercure.Limits{StreamsPerAddress: 1}))...)
	s.Listen("?topic=a", "X-Forwarded-For: 192.0.2.1")
	s.get("?topic=a", "X-Forwarded-For: 192.0.2.2").Expect(t, 429, "")
}

func TestAClientThatLeavesIsNoOutage(t *testing.T) {
	var log testkit.Log
	hub := newHub(t, mercure.WithLogger(log.Logger()), mercure.WithAuthorizer(func(r *http.Request) (mercure.Grant, error) {
		if r.URL.Query().Has("ask") {
			return mercure.Grant{}, fmt.Errorf("reading the session: %w", context.Canceled)
		}
		return mercure.Grant{}, nil
	}))
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for _, query := range []string{"", "&ask", "&lastEventID=unknown", "&lastEventID=" + hub.Cursor(), "&latest=1"} {
		hub.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(gone, http.MethodGet, mercure.Path+"?topic=a"+query, nil))
	}
	if refusals := hub.Stats().Refusals; len(refusals) != 0 || log.Count("refused") != 0 || log.Count("left before it was answered") == 0 {
		t.Errorf("it counts %v, and logs %s", refusals, &log)
	}

	// The same error is a failure while the client still waits.
	hub.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, mercure.Path+"?topic=a&ask", nil))
	if refusals := hub.Stats().Refusals; len(refusals) != 1 || log.Count("refused") != 1 {
		t.Errorf("it counts %v, and logs %s", refusals, &log)
	}
}

func TestInputAtALimitWorksAndJustPastItIsRefused(t *testing.T) {
	s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) { s.Config.Handler = hub }, open()...)
	x := func(n int) string { return strings.Repeat("x", n) }
	many := func(field string, n int) (text string) {
		for i := range n {
			text += "&" + field + strconv.Itoa(i)
		}
		return text
	}
	token := func(n int) (text string) { // of at least n bytes, and as few as can be
		for pad := n*3/4 - 100; len(text) < n; pad++ {
			text = sign(`{"pad":"` + x(pad) + `"}`)
		}
		return text
	}
	for _, c := range []struct {
		name          string
		limit, status int
		try           func(n int) testkit.Reply
	}{
		{"UpdateBytes", 1 << 20, 413, func(n int) testkit.Reply { return s.post("topic=a&data="+x(n-13), publisher) }},
		{"Topics", 1000, 400, func(n int) testkit.Reply { return s.post(many("topic=", n), publisher) }},
		{"TopicBytes", 4096, 400, func(n int) testkit.Reply { return s.post("topic="+x(n), publisher) }},
		{"IDBytes", 1024, 400, func(n int) testkit.Reply { return s.post("topic=a&id="+x(n), publisher) }},
		{"IDBytes", 1024, 400, func(n int) testkit.Reply { return s.post("topic=a&type="+x(n), publisher) }},
		{"Selectors", 1000, 400, func(n int) testkit.Reply { return s.get("?" + many("topic=", n)) }},
		{"Selectors", 1000, 400, func(n int) testkit.Reply {
			return s.get("?topic=*" + strings.Repeat("&mercure_sub=0+latest:1+earliest", n))
		}},
		{"URLPatterns", 100, 400, func(n int) testkit.Reply { return s.get("?" + many("match_urlpattern=/:id/", n)) }},
		{"TopicBytes", 4096, 400, func(n int) testkit.Reply { return s.get("?topic=" + x(n)) }},
		{"TokenBytes", 64 << 10, 401, func(n int) testkit.Reply { return s.get("?topic=a", bearer(token(n))) }},
		{"Selectors", 1000, 401, func(n int) testkit.Reply {
			return s.get("?topic=a", bearer(sign(`{"mercure":{"subscribe":["a"`+strings.Repeat(`,"a"`, n-1)+`]}}`)))
		}},
	} {
		c.try(c.limit).Expect(t, 200, "")
		c.try(c.limit+1).Expect(t, c.status, "Limits."+c.name)
	}

	// A body of unknown length is cut off too.
	req := must(http.NewRequest(http.MethodPost, s.URL, io.MultiReader(strings.NewReader("topic=a&data="), strings.NewReader(x(1<<20)))))
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("Authorization", strings.TrimPrefix(publisher, "Authorization: "))
	resp := must(s.HTTP.Do(req))
	if _ = resp.Body.Close(); resp.StatusCode != 413 {
		t.Error("a chunked body got", resp.Status)
	}
}

func TestAnObserverThatPanicsAsAStreamOpensEndsOnlyThatStream(t *testing.T) {
	s := start(t, open(mercure.WithObserver(mercure.Observer{Deliver: func(int, time.Duration) { panic(http.ErrAbortHandler) }}))...)
	must(s.hub.Publish(t.Context(), mercure.Update{Topic: "/a"}))
	if reply, err := s.Try("GET", "?topic=/a&lastEventID=earliest", ""); err == nil {
		defer reply.Body.Close()
	}
	testkit.Eventually(t, "the stream has ended", func() bool { return s.log.Count("stream ended") == 1 })
	check(t, s.hub.Close())
}
