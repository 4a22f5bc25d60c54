package interop

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"

	"github.com/mercure/mercure"
)

// serveCookiePerTopic has /grant/TOPIC set a cookie that grants only that topic.
func (a *app) serveCookiePerTopic() {
	a.mux.HandleFunc("/grant/{topic}", func(w http.ResponseWriter, r *http.Request) {
		a.issued.Add(1)
		w.Header().Set("Cache-Control", "no-store")
		_ = a.hub().SetCookie(w, r, mercure.Grant{Subject: "ann", Subscribe: []mercure.Selector{mercure.Exact(r.PathValue("topic"))}})
	})
}

func twoTabsWithACookieEach(shareTabs, buffers bool) func(stage) {
	return func(s stage) {
		a, tabs := newApp(s.t), map[string]*remote{}
		a.serveCookiePerTopic()
		a.buffers.Store(buffers)
		for _, topic := range []string{"x", "y"} {
			tabs[topic] = connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), fmt.Sprintf(`{shareTabs: %v, renew: () => fetch("/grant/%s")}`, shareTabs, topic))
			tabs[topic].eval(`fetch("/grant/` + topic + `").then(() => follow("a", "` + topic + `"))`)
		}
		a.cut(func() {
			for topic := range tabs {
				a.whisper(topic, "1")
			}
		})
		for topic, p := range tabs {
			p.await("got.a", "1")
			a.whisper(topic, "2")
			p.await("[got.a, errors]", "1,2,")
		}
		if n := a.issued.Load(); n > 12 {
			s.t.Errorf("the tabs set %d cookies", n)
		}
	}
}

var rightsScenes = map[string]func(stage){
	"two tabs with a cookie each":                  twoTabsWithACookieEach(false, false),
	"two tabs with a cookie each that would share": twoTabsWithACookieEach(true, false),
	"a cookie is replaced, and there is no renew": func(s stage) {
		a, p := s.page(`{}`)
		a.serveCookiePerTopic()
		p.eval(`fetch("/grant/x").then(() => follow("a", "x")).then(() => fetch("/grant/y"))`)
		a.cut(func() { a.whisper("x", "lost") })
		p.await("[got.a, /replaced by one that grants less/.test(warnings)]", "gap,true")
	},
	"renew fails for a while": func(s stage) {
		a, p := s.page(`{renew: () => ++window.calls < 5 ? new Response("", {status: 503}) : fetch("/grant/x")}`)
		a.serveCookiePerTopic()
		p.eval(`window.calls = 2, fetch("/grant/y").then(() => follow("a", "x"))`)
		a.whisper("x", "1")
		p.await("got.a", "1")
	},
	"after a 401, another tab's cookie wins": func(s stage) {
		a, p := s.page(`{renew: () => fetch("/grant/" + (window.topics.shift() ?? "x")).then(() => {})}`)
		a.serveCookiePerTopic()
		p.eval(`window.topics = ["y"], fetch("/grant/x").then(() => follow("a", "x"))`)
		a.next.Store(http.StatusUnauthorized)
		a.cut(func() { a.whisper("x", "1") })
		p.await("[got.a, topics.length]", "1,0")
	},
	"a cookie that grants more is no gap": func(s stage) {
		a, p := s.page(`{}`)
		p.eval(`fetch("/login/ann").then(() => follow("a", "public"))`)
		a.rooms.Store(1)
		p.eval(`fetch("/login/ann")`)
		a.cut(func() { a.say("public", "1") })
		p.await("got.a", "1")
	},
	"a renewed cookie never arrives": func(s stage) {
		a, p := s.page(`{renew: () => fetch("/grant/x", {credentials: "omit"})}`, mercure.WithAnonymous())
		a.serveCookiePerTopic()
		p.await(`follow("a", "x").then(() => /check that the browser accepts the cookie/.test(warnings))`, "true")
	},
	"a new room needs a fresh token": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`follow("old", "/users/ann")`)
		for n := range 3 {
			room := fmt.Sprint("/rooms/", a.rooms.Add(1)-1)
			p.eval(fmt.Sprintf(`void follow(%d, %q)`, n, room))
			a.whisper(room, "first")
			a.whisper("/users/ann", strconv.Itoa(n))
			p.await(fmt.Sprintf("got[%d]", n), "first")
		}
		p.await("[got.old, states, errors]", "0,1,2,connecting,open,")
	},
	"shared tabs follow a fresh token, with one stream per subject": func(s stage) {
		a := newApp(s.t, mercure.WithLimits(mercure.Limits{StreamsPerSubject: 1}))
		var tabs []*remote
		for range 2 {
			tabs = append(tabs, connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), `{token: tokenOf("ann"), shareTabs: true}`))
			tabs[len(tabs)-1].eval(`follow("old", "/users/ann")`)
		}
		for n, p := range []*remote{tabs[1], tabs[0]} {
			room := fmt.Sprint("/rooms/", a.rooms.Add(1)-1)
			p.eval(fmt.Sprintf(`void follow("room", %q)`, room))
			a.whisper(room, "first")
			a.whisper("/users/ann", strconv.Itoa(n))
			p.await("got.room", "first")
		}
		awaitAll(tabs, "[got.old, errors]", "0,1,")
		a.awaitStreams(1)
	},
	"public topics do not cost a token each": func(s stage) {
		a, p := s.page(asAnn)
		for n := range 20 {
			p.eval(fmt.Sprintf(`follow(%d, "/public/%[1]d")`, n))
		}
		if n := a.issued.Load(); n > 8 {
			s.t.Errorf("20 topics took %d tokens", n)
		}
		// Renewals are now rationed. A subscription that has had nothing is rewound, and one that has is told.
		a.rooms.Store(2)
		p.eval(`void follow("quiet", "/rooms/0"), void follow("mixed", "/rooms/1")`)
		a.whisper("/rooms/0", "private")
		a.whisper("/rooms/1", "private")
		a.say("/rooms/1", "public")
		p.await(`[got.quiet, ["private,public", "public,gap"].includes(String(got.mixed))]`, "private,true")
	},
	"a session's rights are never renewed": func(s stage) {
		_, p := s.page(`{renew: () => errors.push("renewed")}`, mercure.WithAuthorizer(func(*http.Request) (mercure.Grant, error) { return mercure.Grant{Subject: "ann"}, nil }))
		p.await(`follow("a", "a").then(() => follow("b", "b")).then(() => errors)`, "")
	},
	"the token's endpoint is down": func(s stage) {
		a, p := s.page(`{token: () => window.down ? Promise.reject(new Error("down")) : tokenOf("ann")()}`)
		p.eval(`follow("old", "/users/ann").then(() => window.down = true)`)
		a.rooms.Store(1)
		p.eval(`follow("room", "/rooms/0")`)
		a.whisper("/rooms/0", "late")
		a.whisper("/users/ann", "1")
		p.await("[got.old, /could not be renewed.*down/.test(warnings)]", "1,true")
		p.eval("window.down = false")
		p.await("[got.room, states]", "late,connecting,open")
	},
}

func TestTheModulesRights(t *testing.T) {
	t.Parallel()
	rightsScenes["two tabs with a cookie each that poll"] = twoTabsWithACookieEach(false, true)
	playScenes(t, engines[:2], rightsScenes)
}
