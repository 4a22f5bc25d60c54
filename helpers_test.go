package mercure_test

import (
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strconv"
	"testing"

	"go.uber.org/goleak"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// detached says which stream path the suite is running on.
var detached bool

// TestMain runs the whole suite on both stream paths, and checks for leaks.
func TestMain(m *testing.M) {
	code := m.Run()
	if code == 0 && flag.Lookup("test.bench").Value.String()+flag.Lookup("test.fuzz").Value.String() == "" {
		detached = true
		if code = m.Run(); code != 0 {
			fmt.Println("(the failures above are with WithDetachedStreams)")
		}
	}
	if err := goleak.Find(); code == 0 && err != nil && flag.Lookup("test.fuzz").Value.String() == "" {
		fmt.Println(err)
		code = 1
	}
	os.Exit(code)
}

var (
	check  = testkit.Check
	sign   = testkit.Sign
	bearer = testkit.Bearer
	esc    = url.QueryEscape

	publisher = bearer(sign(`{"mercure":{"publish":["*"]}}`))
	reader    = bearer(sign(`{"mercure":{"subscribe":["*"]}}`))
	native    = []string{"Accept: text/event-stream", "Cache-Control: no-cache", "Pragma: no-cache"}

	everything = []mercure.Selector{mercure.All()}
)

func must[T any](value T, err error) T { return testkit.Must(value, err) }

// A site is a hub on a running server.
type site struct {
	testkit.Client
	hub    *mercure.Hub
	server *httptest.Server
	log    *testkit.Log
}

// open returns the usual options: a secret, and anonymous subscribers.
func open(more ...mercure.Option) []mercure.Option {
	return append([]mercure.Option{mercure.WithSecret(testkit.Secret), mercure.WithAnonymous()}, more...)
}

func newHub(t testing.TB, options ...mercure.Option) *mercure.Hub {
	t.Helper()
	hub, err := mercure.New(options...)
	check(t, err)
	t.Cleanup(func() { _ = hub.Close() })
	return hub
}

func mount(hub http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	mux.Handle(mercure.Path+"/", hub)
	return mux
}

// start serves a hub on loopback.
func start(t testing.TB, options ...mercure.Option) *site {
	t.Helper()
	return startWith(t, func(s *httptest.Server, hub *mercure.Hub) { s.Config.Handler = mount(hub) }, options...)
}

// startWith lets setUp configure the server, or even start it.
func startWith(t testing.TB, setUp func(*httptest.Server, *mercure.Hub), options ...mercure.Option) *site {
	t.Helper()
	s := &site{server: httptest.NewUnstartedServer(nil), log: new(testkit.Log)}
	t.Cleanup(s.server.Close)
	if options = append([]mercure.Option{mercure.WithLogger(s.log.Logger())}, options...); detached {
		options = append(options, mercure.WithDetachedStreams())
	}
	s.hub = newHub(t, options...)
	if setUp(s.server, s.hub); s.server.URL == "" {
		s.server.Start()
	}
	s.Client = testkit.Client{T: t, HTTP: s.server.Client(), URL: s.server.URL + mercure.Path}
	return s
}

// wrapped serves a hub behind middleware.
func wrapped(t testing.TB, middleware func(http.Handler) http.Handler, options ...mercure.Option) *site {
	t.Helper()
	return startWith(t, func(s *httptest.Server, hub *mercure.Hub) { s.Config.Handler = middleware(hub) }, options...)
}

// inBubble serves a hub over pipes, for tests that run on synctest's clock.
// Detached streams need real sockets, so real_sockets_test.go covers their timers.
func inBubble(t testing.TB, server *http.Server, options ...mercure.Option) *site {
	t.Helper()
	s := &site{log: new(testkit.Log)}
	s.hub = newHub(t, append(options, mercure.WithLogger(s.log.Logger()))...)
	server.Handler = mount(s.hub)
	s.Client = testkit.ServePipes(t, server)
	s.URL += mercure.Path
	return s
}

func (s *site) send(u mercure.Update) string {
	s.T.Helper()
	id, err := s.hub.Publish(s.T.Context(), u)
	check(s.T, err)
	return id
}

func (s *site) say(topic, data string) string {
	s.T.Helper()
	return s.send(mercure.Update{Topic: topic, Data: data})
}

// count publishes the numbers from 0 up to n, and returns their ids.
func (s *site) count(topic string, n int) (ids []string) {
	s.T.Helper()
	for i := range n {
		ids = append(ids, s.say(topic, strconv.Itoa(i)))
	}
	return ids
}

func (s *site) post(body string, headers ...string) testkit.Reply {
	s.T.Helper()
	return s.Do(http.MethodPost, "", body, headers...)
}

func (s *site) get(suffix string, headers ...string) testkit.Reply {
	s.T.Helper()
	return s.Do(http.MethodGet, suffix, "", headers...)
}

func (s *site) awaitStreams(n int) {
	s.T.Helper()
	testkit.Eventually(s.T, fmt.Sprint(n, " streams are open"), func() bool { return s.hub.Stats().Streams == n })
}

// kept returns all the updates that the hub keeps and the grant may read.
func kept(t testing.TB, hub *mercure.Hub, grant *mercure.Grant) (all []mercure.Update) {
	t.Helper()
	sub, err := hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, After: "earliest", Grant: grant, HistoryOnly: true})
	check(t, err)
	for u, err := range sub.Updates() {
		check(t, err)
		all = append(all, u)
	}
	return all
}

func next(sub *mercure.Subscription) (mercure.Update, error) {
	for u, err := range sub.Updates() {
		return u, err
	}
	return mercure.Update{}, nil
}

func keep(count int) mercure.Option {
	return mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: count}))
}

func expectHeader(t testing.TB, h http.Header, name, want string) {
	t.Helper()
	if got := h.Get(name); got != want {
		t.Errorf("%s is %q, want %q", name, got, want)
	}
}
