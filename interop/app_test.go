package interop

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/web"
)

// An app is a server with package web, behind a link that can fail in several ways.
type app struct {
	t       *testing.T
	mux     *http.ServeMux
	server  *httptest.Server
	link    *testkit.Proxy
	options []mercure.Option
	node    atomic.Pointer[mercure.Hub]

	status   atomic.Int32 // if not 0, what a proxy answers in place of the hub
	next     atomic.Int32 // the same, for the next request only
	turned   atomic.Int32 // how many requests it has answered
	requests atomic.Int32 // how many the hub has had
	longest  atomic.Int32 // the longest query that has come
	muted    atomic.Int32 // replies to requests up to this number go nowhere
	lifetime atomic.Int64 // of the next token only, if not 0
	issued   atomic.Int32 // how many tokens have been
	rooms    atomic.Int32 // how many of /rooms/0, /rooms/1 and so on a new token grants
	buffers  atomic.Bool  // a proxy hands over only whole replies
	// others, if it is set, has nodes that take the requests in turn.
	others atomic.Pointer[[]*mercure.Hub]
}

func newApp(t *testing.T, options ...mercure.Option) *app {
	// Browsers share cookies among the ports of a host.
	options = append([]mercure.Option{mercure.WithSecret(testkit.Secret), mercure.WithCookie(http.Cookie{Name: rand.Text()})}, options...)
	a := &app{t: t, mux: http.NewServeMux(), options: options}
	a.mux.Handle("/mercure.js", web.Handler())
	a.mux.HandleFunc("/node_modules/", serveModule)
	a.mux.HandleFunc(mercure.Path, a.serveHub)
	a.mux.HandleFunc("/token/{user}", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		_, _ = w.Write([]byte(must(a.hub().Token(a.grant(r.PathValue("user"))))))
	})
	a.mux.HandleFunc("/login/{user}", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		_ = a.hub().SetCookie(w, r, a.grant(r.PathValue("user")))
	})
	a.server = serve(t, withRemotePage(a.mux))
	a.link = testkit.NewProxy(t, a.server.Listener.Addr().String())
	a.node.Store(a.newNode())
	return a
}

func (a *app) hub() *mercure.Hub { return a.node.Load() }

func (a *app) newNode() *mercure.Hub {
	hub := must(mercure.New(a.options...))
	a.t.Cleanup(func() { _ = hub.Close() })
	return hub
}

func (a *app) grant(user string) mercure.Grant {
	g := mercure.Grant{Subject: user, Subscribe: []mercure.Selector{mercure.Exact("/users/" + user)}}
	for n := range a.rooms.Load() {
		g.Subscribe = append(g.Subscribe, mercure.Exact(fmt.Sprint("/rooms/", n)))
	}
	if lifetime := a.lifetime.Swap(0); lifetime != 0 {
		g.Expires = time.Now().Add(time.Duration(lifetime))
	}
	a.issued.Add(1)
	return g
}

func (a *app) serveHub(w http.ResponseWriter, r *http.Request) {
	a.longest.Store(max(a.longest.Load(), int32(len(r.URL.RawQuery))))
	if status := int(cmp.Or(a.next.Swap(0), a.status.Load())); status != 0 {
		http.Error(w, "from the proxy", status)
		a.turned.Add(1)
		return
	}
	number := a.requests.Add(1)
	hub := a.hub()
	if others := a.others.Load(); others != nil {
		hub = (*others)[int(number)%len(*others)]
	}
	if !a.buffers.Load() {
		hub.ServeHTTP(mutable{w, func() bool { return number <= a.muted.Load() }}, r)
		return
	}
	whole := httptest.NewRecorder()
	hub.ServeHTTP(whole, r)
	maps.Copy(w.Header(), whole.Header())
	w.WriteHeader(whole.Code)
	_, _ = whole.Body.WriteTo(w)
}

// spread has requests go to three nodes in turn. They need a shared store.
func (a *app) spread() { a.others.Store(&[]*mercure.Hub{a.hub(), a.newNode(), a.newNode()}) }

func (a *app) whisper(topic, data string) {
	publish(a.t, a.hub(), mercure.Update{Topic: topic, Data: data, Private: true})
}

type mutable struct {
	http.ResponseWriter
	muted func() bool
}

func (m mutable) Unwrap() http.ResponseWriter { return m.ResponseWriter }

func (m mutable) Write(p []byte) (int, error) {
	if m.muted() {
		return len(p), nil
	}
	return m.ResponseWriter.Write(p)
}

func (a *app) say(topic string, data ...string) (id string) {
	for _, d := range data {
		id = must(a.hub().Publish(a.t.Context(), mercure.Update{Topic: topic, Data: d}))
	}
	return id
}

func (a *app) awaitStreams(n int) {
	a.t.Helper()
	testkit.Eventually(a.t, strconv.Itoa(n)+" streams are open", func() bool { return a.hub().Stats().Streams == n })
}

// cut breaks the link while it does something.
func (a *app) cut(meanwhile func()) {
	a.link.SetDown(true)
	a.awaitStreams(0)
	meanwhile()
	a.link.SetDown(false)
}

// refuse ends all streams, and answers with a status until it has done something.
func (a *app) refuse(status int, meanwhile func()) {
	a.turned.Store(0)
	a.status.Store(int32(status))
	a.link.SetDown(false)
	testkit.Eventually(a.t, "a request has been refused", func() bool { return a.turned.Load() > 0 })
	meanwhile()
	a.status.Store(0)
}

// restart replaces the node, and does something before any client has come back.
func (a *app) restart(meanwhile func()) {
	a.status.Store(http.StatusBadGateway)
	check(a.t, a.node.Swap(a.newNode()).Shutdown(a.t.Context()))
	meanwhile()
	a.status.Store(0)
}

// connect gives a page the hub, and follow(name, selector, options), which notes in
// got[name] all that a subscription is told. errors has those that were uncaught, and warnings those in the console.
func connect(p *remote, options string) *remote {
	p.eval(`import(location.origin + "/mercure.js").then(({connect}) => {
		window.tokenOf = user => () => fetch("/token/" + user).then(reply => reply.text());
		Object.assign(window, {connect, hub: connect(` + options + `), got: {}, subs: {}, errors: [], states: [], warnings: []});
		console.warn = text => warnings.push(text);
		addEventListener("error", event => errors.push(event.error.message));
		hub.addEventListener("statechange", () => states.push(hub.state));
		window.follow = (name, selector, options) => {
			const note = text => got[name].push(text);
			got[name] = [];
			return new Promise(done => subs[name] = hub.subscribe(selector, update => note(update.data),
				{onReady: done, onGap: () => note("gap"), onError: error => done(note(error.message)), ...options}));
		};
	})`)
	return p
}

const asAnn = `{token: tokenOf("ann")}`
