package interop

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	cdp "github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// tab opens a page that shares its stream. WebKit's MiniBrowser opens no tabs, and frames
// share locks and channels as tabs do.
func (s stage) tab(e engine, a *app, user string) *remote {
	open := s.top.tab
	if e.name == "WebKit" {
		open = s.top.frame
	}
	options := `{shareTabs: true}`
	if user != "" {
		options = `{shareTabs: true, token: tokenOf("` + user + `")}`
	}
	return connect(open(s.t, "127.0.0.1", a.link.Addr), options)
}

func awaitAll(tabs []*remote, expression, want string) {
	for _, p := range tabs {
		p.t.Helper()
		p.await(expression, want)
	}
}

func TestTabsShareAStream(t *testing.T) {
	t.Parallel()
	for _, e := range engines {
		t.Run(e.name, func(t *testing.T) {
			top := e.launch(t)
			t.Run("eight tabs", func(t *testing.T) { eightTabs(stage{t, top}, e) })
			t.Run("different credentials", func(t *testing.T) { differentCredentials(stage{t, top}, e) })
			t.Run("at random", func(t *testing.T) { atRandom(stage{t, top}, e, false) })
			if e.name != "WebKit" {
				t.Run("at random, with long polling", func(t *testing.T) { atRandom(stage{t, top}, e, true) })
			}
		})
	}
}

func eightTabs(s stage, e engine) {
	a := newApp(s.t, shared(mercure.Retention{}))
	var tabs []*remote
	for n := range 8 {
		tabs = append(tabs, s.tab(e, a, "ann"))
		tabs[n].eval(fmt.Sprintf(`Promise.all([follow("all", "all"), follow("own", "tab%d")])`, n))
		a.say(fmt.Sprint("tab", n), "mine")
	}
	a.say("all", "1")
	awaitAll(tabs, "[got.own, got.all]", "mine,1")
	a.awaitStreams(1)

	a.refuse(http.StatusBadGateway, func() {
		awaitAll(tabs, "hub.state", "reconnecting")
		a.say("all", "2")
	})
	awaitAll(tabs, "[hub.state, got.all]", "open,1,2")
	a.awaitStreams(1)
	if e.name == "WebKit" {
		return
	}

	// Whichever leads, it is among those that stop without a word, and then among those that close.
	var stopped atomic.Bool
	thaw := make(chan struct{})
	frozen := serve(s.t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		stopped.Store(true)
		select {
		case <-thaw:
		case <-s.t.Context().Done():
		}
	}))
	leader := leaderOf(a, tabs)
	leader.send(`setTimeout(() => { const wait = new XMLHttpRequest(); wait.open("GET", "` + frozen.URL + `", false); wait.send() })`)
	testkit.Eventually(s.t, "the leader has stopped", stopped.Load)
	others := slices.DeleteFunc(slices.Clone(tabs), func(p *remote) bool { return p == leader })
	for _, data := range []string{"3", "4"} {
		a.say("all", data)
		awaitAll(others, "got.all.at(-1)", data)
	}
	close(thaw)
	leader.answer()
	awaitAll(tabs, "got.all", "1,2,3,4")
	a.awaitStreams(1)

	leader = leaderOf(a, tabs)
	leader.send("close()")
	a.say("all", "5")
	others = slices.DeleteFunc(tabs, func(p *remote) bool { return p == leader })
	testkit.Eventually(s.t, "another tab leads", func() bool { return leaderOf(a, others) != nil })
	a.say("all", "6")
	awaitAll(others, "[got.own, got.all, errors]", "mine,1,2,3,4,5,6,")
	a.awaitStreams(1)
}

// leaderOf returns the tab that holds the app's lock, if one does.
func leaderOf(a *app, tabs []*remote) *remote {
	for _, p := range tabs {
		if p.eval(`navigator.locks.request(crypto.randomUUID(), async ({name}) => {
			const {held} = await navigator.locks.query(), me = held.find(lock => lock.name == name).clientId;
			return held.some(lock => lock.clientId == me && lock.name.includes("`+a.link.Addr+`"));
		})`) == "true" {
			return p
		}
	}
	return nil
}

func differentCredentials(s stage, e engine) {
	for _, cookies := range []bool{false, true} {
		a, tabs := newApp(s.t), map[string]*remote{}
		for _, user := range []string{"ann", "bob"} {
			if cookies {
				tabs[user] = s.tab(e, a, "")
				tabs[user].eval(`fetch("/login/` + user + `")`)
			} else {
				tabs[user] = s.tab(e, a, user)
			}
			tabs[user].eval(`follow("a", "*")`)
		}
		for user := range tabs {
			publish(s.t, a.hub(), mercure.Update{Topic: "/users/" + user, Data: user, Private: true})
		}
		a.say("public", "both")
		for user, p := range tabs {
			p.await("got.a", user+",both")
		}
		a.awaitStreams(2)
	}
}

// atRandom adds and drops subscriptions in three tabs, of which two share, while links are cut and
// rights grow, on three nodes.
func atRandom(s stage, e engine, buffers bool) {
	a, random := newApp(s.t, shared(mercure.Retention{})), rand.New(rand.NewPCG(17, uint64(len(e.name))))
	a.spread()
	a.rooms.Store(2) // /rooms/1 would match a template, whose subscribers have no reason to renew
	a.buffers.Store(buffers)
	tabs := []*remote{s.tab(e, a, "ann"), s.tab(e, a, "ann"), connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), asAnn)}
	topics, selectors := []string{"/a/1", "/a/2", "/b/1"}, []string{"/a/1", "/a/{n}", "/b/1", "/{x}/1"}
	type subscription struct {
		tab      *remote
		selector string
		after    int // an index into published
		dropped  bool
	}
	var (
		subs      []*subscription
		published []string // topics; an update's data and id are its index
	)
	say := func(topic string) {
		n := strconv.Itoa(len(published))
		publish(s.t, a.hub(), mercure.Update{Topic: topic, ID: n, Data: n, Private: strings.HasPrefix(topic, "/rooms/")})
		published = append(published, topic)
	}
	wanted := func(sub *subscription) string {
		var data strings.Builder
		for n, topic := range published {
			if n > sub.after && (sub.selector == topic || sub.selector == "/{x}/1" && strings.HasSuffix(topic, "/1") || sub.selector == "/a/{n}" && strings.HasPrefix(topic, "/a/")) {
				fmt.Fprint(&data, n, ";")
			}
		}
		return data.String()
	}
	// A subscription that went on while renewals were rationed has a gap if the rights then grow. No public one misses anything by that.
	got := func(n int) string {
		if strings.HasPrefix(subs[n].selector, "/rooms/") {
			return fmt.Sprintf(`got[%d].map(data => data + ";").join("")`, n)
		}
		return fmt.Sprintf(`got[%d].filter(data => data != "gap").map(data => data + ";").join("")`, n)
	}

	say(topics[0])
	for range 200 {
		say(topics[random.IntN(len(topics))])
		n := random.IntN(len(subs) + 1)
		switch choice := random.IntN(20); {
		case choice < 5 || n == len(subs):
			sub := &subscription{tab: tabs[random.IntN(len(tabs))], selector: selectors[random.IntN(len(selectors))], after: random.IntN(len(published))}
			sub.tab.eval(fmt.Sprintf(`void follow(%d, %q, {after: "%d"})`, len(subs), sub.selector, sub.after))
			subs = append(subs, sub)
		case choice < 9:
			subs[n].dropped = true
			subs[n].tab.eval(fmt.Sprintf("subs[%d].close()", n))
		case choice < 11:
			a.link.SetDown(false)
		case choice == 19:
			room := fmt.Sprint("/rooms/", a.rooms.Add(1)-1)
			topics, selectors = append(topics, room), append(selectors, room)
		case choice < 14 && !subs[n].dropped:
			subs[n].tab.await(got(n), wanted(subs[n]))
		}
	}
	for n, sub := range subs {
		if !sub.dropped {
			sub.tab.await(got(n), wanted(sub))
		} else if had := sub.tab.eval(got(n)); !strings.HasPrefix(wanted(sub), had) {
			s.t.Errorf("subscription %d, to %s, had %s of %s", n, sub.selector, had, wanted(sub))
		}
	}
	awaitAll(tabs, "errors", "")
}

// Only Chromium's debugger can freeze a tab as the browser itself does.
func TestAFrozenTabHandsOver(t *testing.T) {
	a, b := newApp(t, mercure.WithAnonymous()), browser(t)
	a.mux.Handle("/blank", blank)
	var tabs []page
	for range 2 {
		ctx, cancel := chromedp.NewContext(b)
		t.Cleanup(cancel)
		p := page{t, ctx}
		p.do(chromedp.Navigate(a.server.URL + "/blank"))
		must(p.eval(`import("/mercure.js").then(({connect}) => new Promise(onReady => {
			window.got = [];
			connect({shareTabs: true}).subscribe("a", update => got.push(update.data), {onReady});
		}))`))
		tabs = append(tabs, p)
	}
	must(chromedp.Call(tabs[0].ctx, cdp.SetWebLifecycleState, cdp.SetWebLifecycleStateParams{State: "frozen"}))
	a.say("a", "1")
	tabs[1].await("got", "1")
	must(chromedp.Call(tabs[0].ctx, cdp.SetWebLifecycleState, cdp.SetWebLifecycleStateParams{State: "active"}))
	a.say("a", "2")
	for _, p := range tabs {
		p.await("got", "1,2")
	}
	a.awaitStreams(1)
}
