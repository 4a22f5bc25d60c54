package interop

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/NYTimes/gziphandler"
	"github.com/rs/cors"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// pageFor returns a page whose hub is at a URL on another port.
func (s stage) pageFor(url, moreOptions string) *remote {
	_, p := s.page(`{url: "` + url + `", ` + moreOptions + `}`)
	return p
}

const pollingWarnings = "warnings.filter(text => /long polling/.test(text)).length"

func loginRedirect(elsewhere bool) func(stage) {
	return func(s stage) {
		a, p := s.page(`{url: "/guarded", renew: () => window.mayLogIn && fetch("/session")}`, mercure.WithAnonymous())
		var loggedIn atomic.Bool
		target, named := "/form", "/form"
		if elsewhere {
			target, named = serve(s.t, blank).URL, "another origin"
		}
		a.mux.Handle("/form", blank)
		a.mux.HandleFunc("/session", func(http.ResponseWriter, *http.Request) { loggedIn.Store(true) })
		a.mux.HandleFunc("/guarded", func(w http.ResponseWriter, r *http.Request) {
			if loggedIn.Load() {
				a.serveHub(w, r)
			} else {
				http.Redirect(w, r, target, http.StatusFound)
			}
		})
		p.eval(`void follow("a", "a")`)
		p.await(`[hub.error?.status, /redirected to .*`+strings.TrimPrefix(named, "/")+`, probably to log in/.test(hub.error?.message)]`, "401,true")
		p.eval("window.mayLogIn = true")
		p.await("hub.state", "open")
	}
}

var obstacleScenes = map[string]func(stage){
	"a proxy refuses for a while, and then for good": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`Promise.all(Array.from({length: 200}, (_, n) => follow(n, "t" + n)))`)
		a.refuse(http.StatusForbidden, func() {
			p.await("/^403 from the proxy .this reply is not from the hub: a proxy/.test(hub.error?.message)", "true")
			testkit.Eventually(s.t, "it has tried again", func() bool { return a.turned.Load() > 3 })
			a.say("t7", "1")
		})
		p.await("[hub.state, Object.values(got).flat()]", "open,1")
		a.refuse(http.StatusForbidden, func() {
			p.await("hub.error?.status", "403")
			p.eval(`{ const now = Date.now; Date.now = () => now() + 60_000 }`)
			p.await("[hub.state, hub.error?.status, Object.values(got).filter(list => /not from the hub/.test(list)).length]", "closed,403,200")
		})
	},
	"a proxy refuses only the change": func(s stage) {
		a, p := s.page(`{}`, mercure.WithAnonymous())
		p.eval(`follow("old", "old")`)
		a.status.Store(http.StatusForbidden)
		p.eval(`void follow("new", "new")`)
		a.say("new", "1")
		p.await("/cannot be changed for now: 403/.test(warnings)", "true")
		a.say("old", "1")
		p.await("[got.old, got.new]", "1,")
		a.status.Store(0)
		p.await("[got.new, states]", "1,connecting,open")
	},
	"middleware refuses one topic": func(s stage) {
		a, p := s.page(`{url: "/guarded"}`, mercure.WithAnonymous())
		a.mux.HandleFunc("/guarded", func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(r.URL.RawQuery, "admin") {
				http.Error(w, "not for you", http.StatusForbidden)
			} else {
				a.serveHub(w, r)
			}
		})
		p.await(`Promise.all([follow("ok", "ok"), follow("admin", "admin")]).then(() => [got.ok, /^403 not for you/.test(got.admin)])`, ",true")
	},
	"a redirect to a login page":                   loginRedirect(false),
	"a redirect to a login page on another origin": loginRedirect(true),
	"the application's own CORS middleware": func(s stage) {
		for _, middleware := range []*cors.Cors{cors.Default(), cors.New(cors.Options{AllowOriginFunc: func(string) bool { return true }, AllowCredentials: true, ExposedHeaders: []string{"X-Own"}})} {
			hub := newHub(s.t, false)
			p := s.pageFor(serve(s.t, middleware.Handler(hub)).URL, "shareTabs: true")
			p.eval(`follow("a", "a")`)
			publish(s.t, hub, mercure.Update{Topic: "a", Data: "1"})
			p.await("got.a", "1")
		}
	},
	"any origin, but without cookies": func(s stage) {
		url := serve(s.t, newHub(s.t, false, mercure.WithOrigins("*"))).URL
		s.pageFor(url, "").await(`follow("a", "a").then(() => /only without cookies.*WithOrigins/.test(warnings))`, "true")
		p := s.pageFor(url, `credentials: "include"`)
		p.eval(`void follow("a", "a")`)
		p.await("/only without cookies/.test(hub.error?.message)", "true")
	},
	"no CORS headers": func(s stage) {
		p := s.pageFor(serve(s.t, newHub(s.t, false)).URL, "")
		p.eval(`void follow("a", "a")`)
		p.await("/no CORS headers for http.*WithOrigins/.test(hub.error?.message)", "true")
	},
	"timeout middleware that skips streams, inside gziphandler": func(s stage) {
		hub := newHub(s.t, false, mercure.WithOrigins("*"))
		p := s.pageFor(serve(s.t, gziphandler.GzipHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Accept") == "text/event-stream" {
				hub.ServeHTTP(w, r)
			} else {
				http.TimeoutHandler(hub, testkit.Patience, "").ServeHTTP(w, r)
			}
		}))).URL, `credentials: "omit"`)
		p.eval(`follow("a", "a")`)
		publish(s.t, hub, mercure.Update{Topic: "a", Data: "1"})
		p.await("[got.a, "+pollingWarnings+"]", "1,0")
	},
	"nginx in front of nginx": func(s stage) {
		hub := newHub(s.t, false, mercure.WithOrigins("*"))
		origin := serve(s.t, hub).URL
		for settings, warnings := range map[string]string{"": "1", "proxy_pass_header X-Accel-Buffering;": "0"} {
			inner := strings.TrimSuffix(nginx(s.t, origin, settings), mercure.Path)
			p := s.pageFor(nginx(s.t, inner, ""), `credentials: "omit"`)
			p.eval(`follow("a", "a")`)
			publish(s.t, hub, mercure.Update{Topic: "a", Data: "1"})
			p.await("[got.a, "+pollingWarnings+"]", "1,"+warnings)
		}
	},
	"a polyfill of fetch that cannot stream": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`{ const real = fetch; window.fetch = async (...args) => {
			const reply = await real(...args), text = await reply.text();
			return {ok: reply.ok, status: reply.status, headers: reply.headers, text: async () => text};
		} }; follow("a", "a")`)
		a.say("a", "é")
		p.await("got.a", "é")
	},
	"long polling keeps the promises, and ends when it can": func(s stage) {
		a, p := s.page(asAnn, shared(mercure.Retention{Count: 4}))
		a.buffers.Store(true)
		p.eval(`follow("a", "{+any}")`)
		a.whisper("/users/ann", "mine")
		a.whisper("/users/bob", "his")
		a.say("a", strings.Repeat("x", 300_000), "after")
		const shown = `got.a.map(data => data.slice(0, 5))`
		p.await(shown, "mine,xxxxx,after")
		a.rooms.Store(1)
		check(s.t, a.hub().Revoke(s.t.Context(), "ann"))
		a.whisper("/rooms/0", "new")
		p.await(shown, "mine,xxxxx,after,new")
		a.cut(func() { a.say("a", "lost", "1", "2", "3", "4") })
		p.await(shown+".slice(4)", "gap,1,2,3,4")

		a.buffers.Store(false)
		testkit.Eventually(s.t, "two updates come in one reply", func() bool {
			before := a.requests.Load()
			for range 2 {
				n := p.eval("got.a.length + 1")
				a.say("a", "more")
				p.await("got.a.length", n)
			}
			p.eval("new Promise(done => setTimeout(done, 2000))") // a poll that stays quiet shows whether replies are still held back
			return a.requests.Load() == before
		})
		p.await(pollingWarnings, "1")
	},
	"the network comes back": func(s stage) {
		a, p := s.page(asAnn, mercure.WithHeartbeat(0))
		p.eval(`follow("a", "a")`)
		a.muted.Store(a.requests.Load())
		a.say("a", "1")
		p.eval(`dispatchEvent(new Event("offline")), dispatchEvent(new Event("online"))`)
		p.await("got.a", "1")
	},
}

func TestObstaclesBetweenTheModuleAndTheHub(t *testing.T) {
	t.Parallel()
	playScenes(t, engines[:2], obstacleScenes)
}
