package interop

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// A scene is a page in some engine, with a hub behind a link that can be cut.
type scene struct {
	*remote
	engine, host string
	detached     bool
	store        mercure.Store
	hub          atomic.Pointer[mercure.Hub] // the node that the server leads to
	server       *httptest.Server
	link         *testkit.Proxy
	// intercept, if set, is given the next request for the hub before the hub is,
	// and reports whether it has answered.
	intercept atomic.Pointer[func(http.ResponseWriter) bool]
}

func newScene(t *testing.T, top *remote, engine, host string, detached bool) *scene {
	s := &scene{engine: engine, host: host, detached: detached, store: mercure.NewMemoryStore(mercure.Retention{Count: 4})}
	mux := http.NewServeMux()
	mux.Handle("/node_modules/", http.HandlerFunc(serveModule))
	mux.HandleFunc(mercure.Path, func(w http.ResponseWriter, r *http.Request) {
		if intercept := s.intercept.Swap(nil); intercept == nil || !(*intercept)(w) {
			s.hub.Load().ServeHTTP(w, r)
		}
	})
	s.server = serve(t, withRemotePage(mux))
	s.link = testkit.NewProxy(t, s.server.Listener.Addr().String())
	s.remote = top.frame(t, host, s.link.Addr)
	s.hub.Store(s.newNode())
	return s
}

func (s *scene) newNode() *mercure.Hub {
	return newHub(s.t, s.detached, mercure.WithStore(s.store), mercure.WithOrigins("http://"+s.host+":"+port(s.link.Addr)),
		mercure.WithAuthorizer(func(*http.Request) (mercure.Grant, error) { return mercure.Grant{Subject: "ann"}, nil }))
}

func (s *scene) say(data ...string) {
	for _, d := range data {
		publish(s.t, s.hub.Load(), mercure.Update{Topic: "a", Data: d})
	}
}

// listen is a page as the first release's manual had it written.
func (s *scene) listen(origin string) {
	s.eval(`window.seen = []; window.opened = 0; window.events = new EventSource("` + origin + mercure.Path + `?topic=a&gap_events=1");
		events.onopen = () => opened++; events.onmessage = e => seen.push(e.data); events.addEventListener("mercure", () => seen.push("gap"))`)
	s.await("opened", "1")
}

// cut breaks the link, and publishes before it restores it.
func (s *scene) cut(data ...string) {
	s.await("events.readyState", "1")
	s.link.SetDown(true)
	s.await("events.readyState", "0")
	s.say(data...)
	s.link.SetDown(false)
}

// whileAway publishes just before the page's next request is served.
func (s *scene) whileAway(data ...string) {
	s.intercept.Store(new(func(http.ResponseWriter) bool { s.say(data...); return false }))
}

// comeBackElsewhere waits until a closed hub has sent the page away, then publishes
// on another node and leads the page there.
func (s *scene) comeBackElsewhere() {
	testkit.Eventually(s.t, "the page has been sent away", func() bool { return s.hub.Load().Stats().Refusals["closed"] > 0 })
	other := s.newNode()
	publish(s.t, other, mercure.Update{Topic: "a", Data: "meanwhile"})
	s.hub.Store(other)
	s.await("seen", "meanwhile")
}

var scenes = map[string]func(s *scene){
	"cut before the first event": func(s *scene) {
		s.listen("")
		s.cut("1", "2")
		s.await("seen", "1,2")
		s.cut("3")
		s.await("seen", "1,2,3")
	},
	"gap before the first event": func(s *scene) {
		s.listen("")
		s.cut("lost", "1", "2", "3", "4")
		s.await("seen", "gap,1,2,3,4")
	},
	"planned end": func(s *scene) {
		s.listen("")
		for range 10 { // so that the cursor it began with is gone
			publish(s.t, s.hub.Load(), mercure.Update{Topic: "other"})
		}
		s.whileAway("meanwhile")
		check(s.t, s.hub.Load().Revoke(s.t.Context(), "ann"))
		s.await("seen", "meanwhile")
	},
	"planned end on another origin": func(s *scene) {
		s.listen("http://" + s.host + ":" + port(s.server.Listener.Addr().String()))
		s.whileAway("meanwhile")
		check(s.t, s.hub.Load().Revoke(s.t.Context(), "ann"))
		s.await("seen", "meanwhile")
	},
	"closing hub": func(s *scene) {
		s.listen("")
		check(s.t, s.hub.Load().Shutdown(s.t.Context()))
		s.comeBackElsewhere()
	},
	"hub that has closed already": func(s *scene) {
		check(s.t, s.hub.Load().Close())
		s.listen("")
		s.comeBackElsewhere()
	},
	"fetch-event-source": func(s *scene) {
		s.eval(`import(location.origin + "/node_modules/@microsoft/fetch-event-source/lib/esm/index.js").then(({fetchEventSource}) => {
			window.seen = [];
			fetchEventSource("` + mercure.Path + `?topic=a", {headers: {"Cache-Control": "no-cache"}, openWhenHidden: true,
				onclose: () => window.ended = "cleanly", onopen: () => window.opened = true, onmessage: e => seen.push(JSON.parse(e.data)), onerror: () => { window.ended = "broken"; return 50 }});
		})`)
		s.await("window.opened", "true")
		s.say("1")
		s.await("[seen, window.ended]", "1,")
		s.whileAway("2")
		s.link.SetDown(true) // as when the server is killed
		if s.engine == "WebKit" {
			s.await("window.ended", "cleanly") // as the manual says: libsoup does not miss the last chunk
			return
		}
		s.await("window.ended", "broken")
		s.link.SetDown(false)
		s.await("seen", "1,2")
	},
	"the manual's listen": func(s *scene) {
		s.eval(`window.seen = []; window.show = value => seen.push(value); window.showStock = value => seen.push("stock " + value);
			window.subscribeURL = ` + strconv.Quote(must(s.hub.Load().SubscribeURL(mercure.Exact("a")))) + `;` + testkit.CodeBlocks("../docs/delivery.md", javaScript)[0])
		s.say("1")
		publish(s.t, s.hub.Load(), mercure.Update{Topic: "a", Type: "stock", Data: "2"})
		s.await("seen", "1,stock 2")
		s.intercept.Store(new(func(w http.ResponseWriter) bool {
			s.say("3")
			w.WriteHeader(http.StatusBadGateway)
			return true
		}))
		check(s.t, s.hub.Load().Revoke(s.t.Context(), "ann"))
		s.await("seen", "1,stock 2,3")
	},
}

// Browsers wait seconds before they reconnect, so an engine's scenes run together.
func TestEveryEngineMissesNothing(t *testing.T) {
	t.Parallel()
	for _, e := range engines {
		t.Run(e.name, func(t *testing.T) {
			needModules(t)
			top := e.launch(t)
			for _, host := range []string{"127.0.0.1", intranet} {
				var wg sync.WaitGroup
				for name, play := range scenes {
					for _, detached := range []bool{false, true} {
						wg.Go(func() {
							t.Run(fmt.Sprintf("%s at %s, detached=%v", name, host, detached), func(t *testing.T) { play(newScene(t, top, e.name, host, detached)) })
						})
					}
				}
				wg.Wait()
			}
		})
	}
}
