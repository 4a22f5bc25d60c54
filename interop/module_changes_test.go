package interop

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// A presenceLog counts the joins and leaves of each selector, as the app's first node sees them.
type presenceLog struct {
	mu     sync.Mutex
	events map[string]string
}

func (a *app) logPresence() *presenceLog {
	log := &presenceLog{events: map[string]string{}}
	events := []mercure.Selector{mercure.Template(mercure.Path + "/subscriptions/{+rest}")}
	sub := must(a.hub().Subscribe(context.Background(), mercure.Filter{Topics: events, Grant: &mercure.Grant{Subscribe: events}}))
	go func() {
		for u, err := range sub.Updates() {
			if err != nil {
				return
			}
			log.mu.Lock()
			log.events[filepath.Base(u.Topic)] += map[bool]string{true: "+", false: "-"}[strings.Contains(u.Data, `"active":true`)]
			log.mu.Unlock()
		}
	}()
	return log
}

func (l *presenceLog) of(topic string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.events[topic]
}

// scroll keeps five rows subscribed, and moves on by one every 60 ms.
const scroll = `window.scrolled = (async () => {
	for (let n = 0; n < 80; n++) {
		void follow("row" + n, "row" + n);
		subs["row" + (n - 5)]?.close();
		await new Promise(done => setTimeout(done, 60));
	}
	window.stopped = true;
})(), 0`

func scrollingDisturbsNothing(tabs int, spread, buffers bool) func(stage) {
	return func(s stage) {
		a := newApp(s.t, shared(mercure.Retention{}), mercure.WithPresence(), mercure.WithLimits(mercure.Limits{StreamsPerSubject: 1}))
		if spread {
			a.spread()
		}
		a.buffers.Store(buffers)
		presence, options := a.logPresence(), fmt.Sprintf(`{token: tokenOf("ann"), shareTabs: %v}`, tabs > 1)
		reader := connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), options)
		scroller := reader
		reader.eval(`Promise.all([follow("room", "room"), follow("gauge", "gauge", {interval: 2000})]).then(() => window.since = Date.now())`)
		if tabs > 1 {
			scroller = connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), options)
		}
		scroller.eval(scroll)
		var want []string
		for n := 0; scroller.eval("window.stopped") != "true"; n++ {
			want = append(want, strconv.Itoa(n))
			publish(s.t, a.hub(), mercure.Update{Topic: "room", Data: want[n], Ephemeral: n%3 != 0})
			publish(s.t, a.hub(), mercure.Update{Topic: "gauge", Data: want[n], Retain: true})
			time.Sleep(10 * time.Millisecond) // this paces the load
		}
		reader.await("[got.room, got.gauge.at(-1)]", strings.Join(want, ",")+","+want[len(want)-1])
		reader.await("[states, errors]", "connecting,open,")
		// Two streams that overlap just as an interval ends may each send a batch.
		reader.await("got.gauge.length <= (Date.now() - since) / 1000 + 1 || got.gauge", "true")
		testkit.Eventually(s.t, "the last row has joined", func() bool { return presence.of("row79") == "+" })
		if got := presence.of("room") + presence.of("gauge"); got != "++" {
			s.t.Errorf("the unchanged subscriptions had the presence events %s", got)
		}
		reader.eval("hub.close()")
		testkit.Eventually(s.t, "it has left", func() bool { return presence.of("room") == "+-" })
		if got := presence.of("row79"); tabs > 1 && got != "+" {
			s.t.Errorf("when the leader left, the other tab had the presence events %s", got)
		}
	}
}

func TestChangingSubscriptions(t *testing.T) {
	for _, e := range engines[:2] {
		t.Run(e.name, func(t *testing.T) {
			top := e.launch(t)
			// One at a time, since presence waits only three seconds for a client's next stream.
			t.Run("on one node", func(t *testing.T) { scrollingDisturbsNothing(1, false, false)(stage{t, top}) })
			t.Run("in shared tabs on three nodes", func(t *testing.T) { scrollingDisturbsNothing(2, true, false)(stage{t, top}) })
			t.Run("with long polling on three nodes", func(t *testing.T) { scrollingDisturbsNothing(1, true, true)(stage{t, top}) })
		})
	}
}

func TestANewSubscriptionStartsAtItsCall(t *testing.T) {
	playScenes(t, engines[:2], map[string]func(stage){
		"subscribe, then start the job": func(s stage) {
			a, p := s.page(`{}`, mercure.WithAnonymous(), shared(mercure.Retention{}))
			a.spread()
			p.eval(`follow("other", "other")`)
			for n := range 50 {
				p.eval(fmt.Sprintf(`void follow(%d, "/jobs/%[1]d", {latest: %v})`, n, n%2 == 0))
				a.say(fmt.Sprint("/jobs/", n), "done")
			}
			p.await(`Object.values(got).filter(list => list == "done").length`, "50")
		},
		"the request is held up for seconds": func(s stage) {
			a, p := s.page(`{}`, mercure.WithAnonymous())
			p.eval(`follow("other", "other")`)
			p.eval(`{ const real = fetch; window.fetch = (url, options) => String(url).includes("mercure_sub") ?
				new Promise(done => setTimeout(done, 1500)).then(() => real(url, options)) : real(url, options) }; void follow("job", "job")`)
			a.say("job", "done")
			a.say("other", "1")
			p.await("[got.job, got.other]", "done,1")
		},
	})
}

func TestALargeUpdateArrivesWhileAListScrolls(t *testing.T) {
	a := newApp(t, mercure.WithAnonymous())
	a.mux.Handle("/blank", blank)
	p := openPage(t, browser(t), a.server.URL+"/blank")
	must(p.eval(`import("/mercure.js").then(({connect}) => new Promise(onReady => {
		const hub = connect(), rows = [];
		hub.subscribe("large", update => window.size = update.data.length, {onReady});
		setInterval(() => rows.push(hub.subscribe("row" + rows.length, () => {})) > 20 && rows.at(-21).close(), 16);
	}))`))
	must(chromedp.Call(p.ctx, network.Enable, network.EnableParams{}))
	must(chromedp.Call(p.ctx, network.EmulateNetworkConditionsByRule, network.EmulateNetworkConditionsByRuleParams{
		MatchedNetworkConditions: []*network.Conditions{{Latency: 40, DownloadThroughput: 200_000, UploadThroughput: 200_000}},
	}))
	before := a.requests.Load()
	testkit.Eventually(t, "the stream is on the slow link", func() bool { return a.requests.Load() > before+2 })
	for _, size := range []int{50_000, 50_001, 50_002, 400_000} { // the list never stops, and the last takes two seconds
		start := time.Now()
		a.say("large", strings.Repeat("x", size))
		p.await("window.size", strconv.Itoa(size))
		t.Logf("%d bytes took %v", size, time.Since(start))
	}
}

func TestAPageWithTheModuleOfAnEarlierRelease(t *testing.T) {
	dir := t.TempDir()
	archive := filepath.Join(dir, "web.tar")
	if out, err := exec.Command("git", "-C", "..", "archive", "-o", archive, "de6c777", "web").CombinedOutput(); err != nil {
		testkit.Missing(t, "the project's history: "+string(out))
	}
	check(t, exec.Command("tar", "-C", dir, "-xf", archive).Run())
	play := func(s stage) {
		a := newApp(s.t, mercure.WithPresence(), shared(mercure.Retention{}))
		var served atomic.Int32
		a.mux.Handle("/old/", http.StripPrefix("/old/", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			served.Add(1)
			http.FileServerFS(os.DirFS(filepath.Join(dir, "web/src"))).ServeHTTP(w, r)
		})))
		const options = `{token: tokenOf("ann"), shareTabs: true}`
		old, current := connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), options), connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), options)
		old.eval(`import(location.origin + "/old/index.js").then(module => window.hub = module.connect(` + options + `))`)
		tabs := []*remote{old, current}
		publish(s.t, a.hub(), mercure.Update{Topic: "value", Data: "v", Retain: true})
		for _, p := range tabs {
			p.eval(`follow("a", "/users/ann").then(() => follow("value", "value", {interval: 50}))`)
		}
		publish(s.t, a.hub(), mercure.Update{Topic: "/users/ann", Data: "typing", Ephemeral: true})
		awaitAll(tabs, "got.a", "typing")
		a.restart(func() { a.whisper("/users/ann", "1") })
		awaitAll(tabs, "[got.a, got.value, errors]", "typing,1,v,")
		if served.Load() < 5 {
			s.t.Error("the old module was not loaded")
		}
	}
	playScenes(t, engines[:2], map[string]func(stage){"beside a new one": play})
}
