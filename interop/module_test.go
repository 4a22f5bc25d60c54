package interop

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func shared(r mercure.Retention) mercure.Option { return mercure.WithStore(mercure.NewMemoryStore(r)) }

// A stage opens pages of new apps.
type stage struct {
	t   *testing.T
	top *remote
}

// page returns an app, and a frame that has connected to it with these options.
func (s stage) page(connectOptions string, options ...mercure.Option) (*app, *remote) {
	a := newApp(s.t, options...)
	return a, connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), connectOptions)
}

var moduleScenes = map[string]func(s stage){
	"each subscription has its own position": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`follow("a", "/books/{id}")`)
		first := a.say("/books/1", "1")
		a.say("/books/2", "2")
		a.say("/films/1", "film")
		p.await("got.a", "1,2")
		p.eval(`follow("b", [{exact: "/books/2"}, {urlPattern: "/films/:id"}], {after: "` + first + `"})`)
		p.eval(`subs.a.close(), follow("c", "/books/{id}", {after: subs.a.cursor})`)
		a.say("/books/2", "3")
		p.await(`[got.a, got.b, got.c, errors].join("|")`, "1,2|2,film,3|3|")
		a.awaitStreams(1)
		p.eval("hub.close()")
		a.awaitStreams(0)
		p.await("states", "connecting,open,closed")
	},
	"an update is whole": func(s stage) {
		a, p := s.page(asAnn, mercure.WithProtocol(mercure.Draft08), mercure.WithAudience("hub"))
		p.eval(`new Promise(onReady => hub.subscribe("/a/{b}", update => window.update = update, {onReady}))`)
		long := strings.Repeat("é", 200_000)
		publish(s.t, a.hub(), mercure.Update{Topic: "/a/b", Alternates: []string{"/users/ann", "/users/bob"}, Private: true, ID: "i d", Type: "t", Data: " x: \n\n" + long})
		p.await(`JSON.stringify(window.update)?.replace("`+long+`", "…")`, `{"id":"i d","type":"t","data":" x: \n\n…","topics":["/users/ann"]}`)
	},
	"it comes back from whatever may pass": func(s stage) {
		a, p := s.page(asAnn, shared(mercure.Retention{}))
		p.eval(`follow("a", "a")`)
		a.cut(func() { a.say("a", "cut") })
		p.await("got.a", "cut")
		want := "cut"
		for _, status := range []int{401, 404, 429, 502, 200} {
			a.refuse(status, func() {
				p.await("[hub.state, hub.error?.status]", fmt.Sprint("reconnecting,", status))
				a.say("a", strconv.Itoa(status))
			})
			want += "," + strconv.Itoa(status)
			p.await("got.a", want)
		}
		a.restart(func() { a.say("a", "restart") })
		p.await("[got.a, hub.state, hub.error, errors]", want+",restart,open,,")
	},
	"a limit that still counts the stream being replaced": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`follow("a", "a")`)
		a.next.Store(http.StatusTooManyRequests)
		p.eval(`follow("b", "b")`)
		a.say("a", "1")
		p.await("[got.a, states]", "1,connecting,open")
		if a.turned.Load() != 1 {
			s.t.Error("no request was refused")
		}
	},
	"only a stream that has lasted ends a run of failures": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`window.now = Date.now(), Date.now = () => now, follow("a", "a")`)
		for i, step := range []struct{ lasts, warnings string }{{"2001", "0"}, {"2001", "0"}, {"0", "1"}} {
			p.eval("now += " + step.lasts)
			a.cut(func() { a.say("a", "1") })
			p.await("[got.a.length, warnings.length]", fmt.Sprint(i+1, ",", step.warnings))
		}
	},
	"a silent link": func(s stage) {
		a, p := s.page(asAnn, mercure.WithHeartbeat(200*time.Millisecond))
		p.eval(`follow("a", "a")`)
		a.muted.Store(a.requests.Load())
		a.say("a", "1")
		p.await("got.a", "1")
	},
	"sleep": func(s stage) {
		a, p := s.page(asAnn, mercure.WithHeartbeat(0))
		p.eval(`follow("a", "a")`)
		a.muted.Store(a.requests.Load())
		a.say("a", "1")
		p.eval(`{ const now = Date.now; Date.now = () => now() + 3_600_000 }`)
		p.await("got.a", "1")
	},
	"a token is refreshed": func(s stage) {
		a, p := s.page(asAnn)
		a.lifetime.Store(int64(2 * time.Second))
		p.eval(`follow("a", "/users/ann")`)
		testkit.Eventually(s.t, "it has a second token", func() bool { return a.issued.Load() > 1 })
		check(s.t, a.hub().Revoke(s.t.Context(), "ann"))
		publish(s.t, a.hub(), mercure.Update{Topic: "/users/ann", Data: "1", Private: true})
		p.await("got.a", "1")
	},
	"a cookie is renewed": func(s stage) {
		a, p := s.page(`{renew: () => fetch("/login/ann")}`)
		p.eval(`follow("a", "/users/ann")`)
		publish(s.t, a.hub(), mercure.Update{Topic: "/users/ann", Data: "1", Private: true})
		p.await("got.a", "1")
	},
	"a refusal reaches the subscription that caused it": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`follow("old", "a")`)
		p.eval(`Promise.all([follow("a", "a"), follow("bad", {urlPattern: "/(("}), follow("b", "{x}"), follow("slow", "a", {interval: 1e9})])`)
		a.say("a", "1")
		p.await(`[got.old, got.a, got.b, got.bad[0].slice(0, 19), /latest_interval/.test(got.slow)].join("|")`, `1|1|1|400 selector "/((":|true`)
	},
	"what nobody handles is loud": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`follow("a", "a", {after: "invented", onGap: undefined})`)
		p.eval(`hub.subscribe({urlPattern: "/(("}, () => {}), new Promise(onReady => hub.subscribe("a", () => { throw new Error("its own") }, {onReady}))`)
		p.await("errors.length", "2")
		a.say("a", "1")
		p.await(`[got.a, /may have missed/.test(errors[0]), /was refused: 400/.test(errors[1]), errors[2]]`, "1,true,true,its own")
		p.await(`[() => connect({token: "text"}), () => connect("/hub"), () => hub.subscribe([], () => {}), () => hub.subscribe("", () => {}), () => hub.subscribe("a"),
			() => hub.subscribe({exact: "*"}, () => {})].map(f => { try { f() } catch (e) { return e.name } }).every(name => name == "TypeError")`, "true")
	},
	"a gap reaches those that it concerns": func(s stage) {
		a, p := s.page(asAnn, shared(mercure.Retention{Count: 2}))
		publish(s.t, a.hub(), mercure.Update{Topic: "value", Data: "v", Retain: true})
		p.eval(`Promise.all([follow("busy", "busy"), follow("quiet", "quiet"), follow("all", "{x}", {latest: true})])`)
		a.cut(func() {
			a.say("busy", "lost", "1")
			a.say("quiet", "2")
		})
		p.await(`[got.busy, got.quiet, got.all].join("|")`, "gap,1|2|v,gap,v,1,2")
	},
	"hundreds of subscriptions": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`Promise.all(Array.from({length: 400}, (_, n) => follow(n, "https://example.com/books/" + n)))`)
		a.say("https://example.com/books/399", "1")
		p.await(`Object.keys(got).filter(name => got[name].length)`, "399")
		if n := a.requests.Load(); n > 2 {
			s.t.Errorf("they took %d requests", n)
		}
	},
	"a long request is refused for a while": func(s stage) {
		a, p := s.page(asAnn)
		a.status.Store(http.StatusTooManyRequests)
		p.eval(`for (let n = 0; n < 400; n++) void follow(n, "https://example.com/books/" + n)`)
		p.await("hub.error?.status", "429")
		a.status.Store(0)
		p.await("[hub.state, Object.values(got).flat(), errors]", "open,,")
		if got := a.longest.Load(); got > 8000 {
			s.t.Errorf("it fell back on a URL of %d bytes", got)
		}
	},
	"a router that does not know QUERY": func(s stage) {
		a := newApp(s.t, mercure.WithOrigins("*"))
		a.mux.HandleFunc("QUERY "+mercure.Path, http.NotFound)
		_, other := s.page(`{url: "` + a.server.URL + mercure.Path + `", token: tokenOf("ann")}`)
		for _, p := range []*remote{other, connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), asAnn)} {
			p.await(`Promise.all(Array.from({length: 200}, (_, n) => follow(n, "https://example.com/books/" + n))).then(() => hub.state)`, "open")
		}
	},
	"presence events of Draft08": func(s stage) {
		a, p := s.page(`{}`, mercure.WithProtocol(mercure.Draft08), mercure.WithAudience("hub"), mercure.WithPresence(),
			mercure.WithAuthorizer(func(*http.Request) (mercure.Grant, error) {
				return mercure.Grant{Subscribe: []mercure.Selector{mercure.All()}}, nil
			}))
		p.eval(`follow("a", "*", {after: "` + a.hub().Cursor() + `"})`)
		p.await(`got.a.map(data => JSON.parse(data).active)`, "true")
	},
	"another user's stream is a gap": func(s stage) {
		a, p := s.page(`{}`)
		publish(s.t, a.hub(), mercure.Update{Topic: "/users/bob", Data: "his value", Private: true, Retain: true})
		p.eval(`fetch("/login/ann").then(() => Promise.all([follow("a", "*"), follow("values", "*", {latest: true})]))`)
		p.eval(`fetch("/login/ann")`)
		a.cut(func() { a.say("a", "1") })
		p.await("got.a", "1")
		p.eval(`fetch("/login/bob")`)
		a.cut(func() {})
		p.await(`[got.a, got.values].join("|")`, "1,gap|1,gap,his value")
	},
	"tabs that are over a limit together": func(s stage) {
		a := newApp(s.t, mercure.WithLimits(mercure.Limits{Selectors: 3}))
		for _, tab := range []string{"a", "b"} {
			p := connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), `{token: tokenOf("ann"), shareTabs: true}`)
			p.eval(`Promise.all([follow(1, "` + tab + `1"), follow(2, "` + tab + `2")])`)
			a.say(tab+"2", "news")
			p.await("[got[1], got[2]]", ",news")
		}
	},
	"another origin": func(s stage) {
		a := newApp(s.t, mercure.WithOrigins("*"))
		_, p := s.page(`{url: "` + a.server.URL + mercure.Path + `", token: tokenOf("ann"), shareTabs: true}`)
		p.eval(`follow("a", "a")`)
		a.say("a", "1")
		p.await("got.a", "1")
	},
	"without Web Locks each tab has its own stream": func(s stage) {
		a := newApp(s.t)
		for range 2 {
			p := connect(s.top.frame(s.t, intranet, a.link.Addr), `{token: tokenOf("ann"), shareTabs: true}`)
			p.await(`follow("a", "a").then(() => navigator.locks)`, "undefined")
		}
		a.awaitStreams(2)
	},
}

func TestTheModule(t *testing.T) {
	t.Parallel()
	playScenes(t, engines, moduleScenes)
}

// playScenes runs all the scenes together, in one engine after another.
func playScenes(t *testing.T, engines []engine, scenes map[string]func(stage)) {
	for _, e := range engines {
		t.Run(e.name, func(t *testing.T) {
			top := e.launch(t)
			var wg sync.WaitGroup
			for name, play := range scenes {
				wg.Go(func() { t.Run(name, func(t *testing.T) { play(stage{t, top}) }) })
			}
			wg.Wait()
		})
	}
}
