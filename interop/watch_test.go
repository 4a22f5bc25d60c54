package interop

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// watchCounter has a page watch the topic "n". Its loads fetch a counter, and are noted in got.loads and starts.
func watchCounter(a *app, p *remote, options string) (increment func()) {
	var counter atomic.Int32
	a.mux.HandleFunc("/counter", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprint(w, counter.Load()) })
	p.eval(`got.loads = [], window.starts = [], window.running = 0, window.watch = hub.watch("n", async () => {
		starts.push(performance.now());
		if (running++ > 0) errors.push("two loads overlap");
		try {
			const text = await (await fetch("/counter", {cache: "no-store"})).text();
			await window.gate;
			if (window.failures-- > 0) throw new Error("broken");
			got.loads.push(text);
		} finally { running-- }
	}, ` + options + `)`)
	return func() {
		counter.Add(1)
		a.say("n", "")
	}
}

var watchScenes = map[string]func(stage){
	"it loads at first, after an update and after a gap, but not after a reconnect": func(s stage) {
		a, p := s.page(asAnn)
		increment := watchCounter(a, p, `{spacing: 0}`)
		p.await("got.loads", "0")
		p.eval(`follow("other", "other")`)
		a.cut(func() { a.say("other", "back") })
		p.await("got.other", "back")
		increment()
		p.await("got.loads", "0,1")
		a.restart(func() {})
		p.await("[got.loads, errors]", "0,1,1,")
		p.eval("hub.close()")
		a.awaitStreams(0)
	},
	"with a cursor it loads only if something has changed": func(s stage) {
		a, p := s.page(asAnn)
		increment := watchCounter(a, p, `{after: "`+a.hub().Cursor()+`"}`)
		p.await("hub.state", "open")
		p.eval(`follow("other", "other")`)
		increment()
		p.await("got.loads", "1")
	},
	"a flood waits for a slow load, and then causes one more": func(s stage) {
		a, p := s.page(asAnn)
		p.eval(`window.gate = new Promise(open => window.openGate = open), follow("all", "n")`)
		increment := watchCounter(a, p, `{spacing: 0}`)
		p.await("starts.length", "1")
		for range 100 {
			increment()
		}
		p.await("got.all.length", "100")
		p.eval("openGate()")
		p.await("[got.loads.length, got.loads[1], errors]", "2,100,")
	},
	"loads keep their spacing": func(s stage) {
		a, p := s.page(asAnn)
		increment, n := watchCounter(a, p, `{spacing: 300}`), 0
		for ; p.eval("starts.length > 4") != "true"; n++ {
			increment()
			time.Sleep(10 * time.Millisecond) // this paces the load
		}
		p.await("[got.loads.at(-1), starts.slice(1).filter((at, n) => at - starts[n] < 280), errors]", strconv.Itoa(n)+",,")
	},
	"a load that fails is reported and retried": func(s stage) {
		a, p := s.page(asAnn)
		p.eval("window.failures = 2")
		watchCounter(a, p, `{spacing: 0}`)
		p.await("[got.loads, errors]", "0,broken,broken")
	},
	"a hidden tab waits until it is shown": func(s stage) {
		a, p := s.page(asAnn)
		increment := watchCounter(a, p, `{spacing: 0}`)
		p.await("got.loads", "0")
		p.eval(`Object.defineProperty(document, "hidden", {value: true, configurable: true}), follow("all", "n")`)
		for n := range 3 {
			increment()
			p.await("got.all.length", strconv.Itoa(n+1))
		}
		p.eval(`delete document.hidden, document.dispatchEvent(new Event("visibilitychange"))`)
		p.await("got.loads", "0,3")
	},
	"bad arguments": func(s stage) {
		_, p := s.page(asAnn)
		p.await(`[() => hub.watch("a"), () => hub.watch("a", () => {}, {spacing: -1}), () => hub.watch([], () => {}), () => hub.presence({exact: "a"}, () => {})]
			.map(call => { try { call() } catch (error) { return error.name } }) + hub.state`, "TypeError,TypeError,TypeError,TypeErrorclosed")
	},
	"presence needs its grant": func(s stage) {
		_, p := s.page(asAnn, mercure.WithPresence())
		p.await(`new Promise(onError => hub.presence("a", () => {}, {onError})).then(error => /^403 .*PresenceSelector/.test(error.message))`, "true")
	},
	"presence is listed once after a change of rights": func(s stage) {
		var (
			hasMore atomic.Bool
			lists   atomic.Int32
			a       *app
		)
		a = newApp(s.t, mercure.WithPresence(), mercure.WithAuthorizer(func(r *http.Request) (mercure.Grant, error) {
			if r.URL.Query().Has("mercure_presence") {
				lists.Add(1)
			}
			return mercure.Grant{Subject: "ann", Subscribe: []mercure.Selector{a.hub().PresenceSelector("room"), mercure.Exact(fmt.Sprint(hasMore.Load()))}}, nil
		}))
		p := connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), `{}`)
		p.eval(`window.loads = 0, hub.watch("a", () => loads++, {spacing: 500}), hub.presence("room", () => window.listed = true)`)
		p.await("[window.listed, loads]", "true,1")
		a.cut(func() { hasMore.Store(true) })
		for n := range 5 { // which gives a loop the time to show
			p.await(fmt.Sprint("loads >= ", n+2), "true")
			a.say("a", "changed")
		}
		if got := lists.Load(); got > 2 {
			s.t.Errorf("the list was loaded %d times", got)
		}
	},
	"presence under Draft05": presenceOfPeople(mercure.Draft05, true),
	"presence under Draft07": presenceOfPeople(mercure.Draft07, false),
	"presence under Draft08": presenceOfPeople(mercure.Draft08, true),
}

func presenceOfPeople(protocol mercure.Protocol, keepsLog bool) func(stage) {
	return func(s stage) {
		const room = "/rooms/é {1}"
		options := []mercure.Option{mercure.WithPresence(), mercure.WithProtocol(protocol), mercure.WithURL("http://127.0.0.1" + mercure.Path)}
		if keepsLog {
			options = append(options, shared(mercure.Retention{}))
		}
		a, mayWatch := newApp(s.t, options...), new(atomic.Bool)
		a.mux.HandleFunc("/member/{name}", func(w http.ResponseWriter, r *http.Request) {
			grant := mercure.Grant{Subject: "id-" + r.PathValue("name"), Payload: map[string]string{"name": r.PathValue("name")}}
			if protocol == mercure.Draft08 { // whose tokens have a payload only for the topics that they grant
				grant.Subscribe = []mercure.Selector{mercure.Exact(room)}
			}
			if mayWatch.Load() {
				grant.Subscribe = append(grant.Subscribe, a.hub().PresenceSelector(room))
			}
			_, _ = io.WriteString(w, must(a.hub().Token(grant)))
		})
		enter := func(name string) *remote {
			p := connect(s.top.frame(s.t, "127.0.0.1", a.link.Addr), `{token: () => fetch("/member/`+name+`").then(reply => reply.text())}`)
			p.eval(`follow("room", {exact: "` + room + `"})`)
			return p
		}
		ann, bob := enter("ann"), enter("bob")
		mayWatch.Store(true) // the token that Ann has is now out of date
		ann.eval(`window.lists = [], hub.presence("` + room + `", people => lists.push(window.people = people))`)
		const seen = `lists.map(people => people.map(person => person.payload.name).sort().join("+")).filter((list, n, all) => list != all[n - 1])`
		ann.await(seen, "ann+bob")
		ann.await(`[Object.keys(people[0]), /id-/.test(JSON.stringify(people))]`, "id,payload,false")

		secondTab := enter("bob")
		bob.eval("hub.close()")
		a.restart(func() {})
		testkit.Eventually(s.t, "both are back", func() bool {
			list, _, _ := a.hub().Presence(s.t.Context(), mercure.Exact(room))
			return len(list) == 2
		})
		if !keepsLog {
			ann.await("lists.length", "2") // with new ids
		}
		enter("cyd")
		ann.await(seen, "ann+bob,ann+bob+cyd")
		secondTab.eval("hub.close()")
		ann.await("["+seen+", errors]", "ann+bob,ann+bob+cyd,ann+cyd,")
	}
}

func TestWatchAndPresence(t *testing.T) { playScenes(t, engines[:2], watchScenes) }
