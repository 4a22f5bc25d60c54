package interop

import (
	"encoding/json"
	"fmt"
	"html/template"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/web"
)

// A library is a way to build a page.
type library struct {
	name, head string
	rows       web.Source // without its topic
	// row and widget are formats for HTML that adds a row, and that sets the last widget.
	row, widget string
	keepsInput  bool // its refresh does
}

const (
	htmx2 = `<meta name="htmx-config" content='{"includeIndicatorStyles":false,"allowEval":false}'><script src="/node_modules/htmx2/dist/htmx.js" defer></script>`
	htmx4 = `<script src="/node_modules/htmx4/dist/htmx.js" defer></script>`
	turbo = `<meta name="csp-nonce" content="styles"><script type="module" src="/node_modules/@hotwired/turbo/dist/turbo.es2017-esm.js"></script>`

	outOfBand   = `<output id="widget" hx-swap-oob="true">%s</output>`
	turboRow    = `<turbo-stream action="append" target="rows"><template>%s</template></turbo-stream>`
	turboWidget = `<turbo-stream action="update" target="widget"><template>%s</template></turbo-stream>`
)

var libraries = []library{
	{"htmx 2", htmx2, web.Source{Target: "#rows", Swap: "beforeend"}, "%s", outOfBand, false},
	{"htmx 2, refreshing a part", htmx2, web.Source{Target: "#rows", Swap: "beforeend", Refresh: "main"}, "%s", outOfBand, true},
	{"htmx 4", htmx4, web.Source{Target: "#rows", Swap: "beforeend", Refresh: "main"}, "%s", outOfBand, true},
	{"Turbo", turbo, web.Source{}, turboRow, turboWidget, false},
	{"Turbo, morphing", turbo + `<meta name="turbo-refresh-method" content="morph">`, web.Source{}, turboRow, turboWidget, true},
}

var shopPage = template.Must(template.New("").Parse(`<!doctype html><html><head><title>Shop</title><link rel="icon" href="data:,">
<script type="module" src="/mercure.js"></script>{{.Head}}<script type="module" src="/testdata/report.js?to={{.Control}}"></script>
</head><body><h1>{{.Title}}</h1><a href="/away" hx-boost="true">Away</a><input id="note" data-turbo-permanent>
<main>{{range .Sources}}{{.}}{{end}}<ul id="rows">{{range .Rows}}{{.}}{{end}}</ul><output id="widget"></output></main>`))

// A shop has a page of rows, which is rendered from its database and then kept up to date.
type shop struct {
	*app
	library
	control  string
	shown    atomic.Pointer[map[string]string]
	commands chan string
	loads    atomic.Int32

	mu   sync.Mutex
	rows []string // as HTML
	want []string // as text
}

func newShop(t *testing.T, l library) *shop {
	s := &shop{app: newApp(t, shared(mercure.Retention{})), library: l, commands: make(chan string, 1)}
	s.shown.Store(&map[string]string{})
	s.control = serve(t, http.HandlerFunc(s.serveControl)).URL
	s.mux.HandleFunc("/shop", s.servePage)
	s.mux.HandleFunc("/away", s.servePage)
	return s
}

func (s *shop) serveControl(w http.ResponseWriter, r *http.Request) {
	var shown map[string]string
	if json.NewDecoder(r.Body).Decode(&shown) == nil {
		s.shown.Store(&shown)
	}
	w.Header().Set("Access-Control-Allow-Origin", "*")
	select {
	case command := <-s.commands:
		_, _ = io.WriteString(w, command)
	default:
	}
}

func (s *shop) servePage(w http.ResponseWriter, r *http.Request) {
	var sources, rows []template.HTML
	if r.URL.Path == "/shop" {
		_ = s.hub().SetCookie(w, r, s.grant("ann"))
		source := s.library.rows
		source.Topics = []mercure.Selector{mercure.Exact("/users/ann")}
		sources = append(sources, must(source.HTML(s.hub())))
		for n := range 7 { // more than a browser has connections for
			sources = append(sources, must(web.Source{Topics: []mercure.Selector{mercure.Exact(fmt.Sprint("/widgets/", n))}, Refresh: source.Refresh}.HTML(s.hub())))
		}
		if s.loads.Add(1) == 1 {
			s.insert("first", `<li id="first">first</li>`) // after the cursor, and before the read
		}
		s.mu.Lock()
		for _, row := range s.rows {
			rows = append(rows, template.HTML(row))
		}
		s.mu.Unlock()
	}
	w.Header().Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'nonce-styles'; img-src data:; connect-src 'self' "+s.control)
	_ = shopPage.Execute(w, struct {
		Title, Control string
		Head           template.HTML
		Sources, Rows  []template.HTML
	}{r.URL.Path, s.control, template.HTML(s.head), sources, rows})
}

func (s *shop) insert(text, html string) {
	s.mu.Lock()
	s.rows, s.want = append(s.rows, html), append(s.want, text)
	s.mu.Unlock()
	publish(s.t, s.hub(), mercure.Update{Topic: "/users/ann", Private: true, Data: fmt.Sprintf(s.row, html)})
}

// add gives the row no id, so that it would show if it came twice.
func (s *shop) add(text string) { s.insert(text, "<li>"+template.HTMLEscapeString(text)+"</li>") }

func (s *shop) await(what, want string) {
	s.t.Helper()
	awaitValue(s.t, what, want, func() string { return (*s.shown.Load())[what] })
}

// awaitRows ends with one more row, which follows any that would come twice.
func (s *shop) awaitRows() {
	s.t.Helper()
	s.add(".")
	s.mu.Lock()
	want := strings.Join(s.want, ",")
	s.mu.Unlock()
	s.await("rows", want)
	s.await("state", "open")
	s.await("problems", "")
}

func (s *shop) play() {
	s.await("state", "open")
	s.add("<b>text</b>")
	s.say("/widgets/6", fmt.Sprintf(s.widget, "set"))
	s.awaitRows()
	s.await("widgets", "set")
	s.awaitStreams(1)

	testkit.Eventually(s.t, "the cookie has been renewed", func() bool { return s.issued.Load() > 1 })
	s.add("expiry")
	s.awaitRows()
	s.cut(func() { s.add("cut") })
	s.awaitRows()
	s.refuse(http.StatusBadGateway, func() {
		s.await("state", "reconnecting")
		s.add("502")
	})
	s.awaitRows()
	check(s.t, s.hub().Revoke(s.t.Context(), "ann"))
	s.add("revoked")
	s.awaitRows()
	s.restart(func() { s.add("restart") })
	s.awaitRows()
	s.await("widgets", "set") // so nothing was refreshed

	s.commands <- "leave"
	s.await("title", "/away")
	s.awaitStreams(0)
	s.add("away")
	s.commands <- "back"
	s.await("title", "/shop")
	s.await("state", "open")
	s.awaitRows()

	// The log is lost, and with it the row that is added meanwhile.
	s.commands <- "type"
	s.await("typed", "unsent")
	s.mu.Lock()
	s.rows, s.want = append(s.rows, "<li>lost</li>"), append(s.want, "lost")
	want := strings.Join(s.want, ",")
	s.mu.Unlock()
	s.options = append(slices.Clone(s.options), shared(mercure.Retention{}))
	s.restart(func() {})
	s.await("rows", want)
	s.awaitRows()
	if s.keepsInput {
		s.await("typed", "unsent")
	}
}

func TestTheElement(t *testing.T) {
	t.Parallel()
	needModules(t)
	for _, e := range engines {
		var wg sync.WaitGroup
		for _, l := range libraries {
			wg.Go(func() {
				t.Run(e.name+"/"+l.name, func(t *testing.T) {
					s := newShop(t, l)
					s.lifetime.Store(int64(5 * time.Second))
					e.start(t, "http://"+s.link.Addr+"/shop")
					s.play()
				})
			})
		}
		wg.Wait()
	}
}

func TestTheElementsCornersWithHtmx(t *testing.T) {
	needModules(t)
	const rows = `[...document.querySelectorAll("li")].map(li => li.textContent)`
	b := browser(t)
	for _, head := range []string{htmx2, htmx4} {
		a, loads := newApp(t, mercure.WithAnonymous()), new(atomic.Int32)
		a.serveHTML("/shop", func() string {
			if loads.Add(1) > 1 {
				return "<li>another page</li>"
			}
			live := must(web.Source{Topics: []mercure.Selector{mercure.Exact("a")}, Refresh: "main"}.HTML(a.hub()))
			return head + `<script type="module" src="/mercure.js"></script><main>` + string(live) + `<ul id="rows"><li id="1">a<li id="2">b</ul></main>`
		})
		p := openPage(t, b, "http://"+a.link.Addr+"/shop")
		a.say("a", `<ul hx-swap-oob="beforeend:#rows"><li id="1">A</li><li id="3">c</li></ul>`)
		p.await(rows, "A,b,c")
		a.restart(func() {}) // a gap, and the page's URL no longer has the part to refresh
		p.await(rows, "another page")
	}
}

func TestHtmxEditsDeletesAndCounts(t *testing.T) {
	needModules(t)
	const shown = `[...document.querySelectorAll("li, output")].map(element => element.textContent)`
	b := browser(t)
	for _, head := range []string{htmx2, htmx4} {
		a := newApp(t, mercure.WithAnonymous())
		publish(t, a.hub(), mercure.Update{Topic: "count", Data: "3", Retain: true})
		a.serveHTML("/shop", func() string {
			rows := must(web.Source{Topics: []mercure.Selector{mercure.Exact("a")}, Target: "#rows", Swap: "beforeend"}.HTML(a.hub()))
			count := must(web.Source{Topics: []mercure.Selector{mercure.Exact("count")}, Target: "output", Latest: true}.HTML(a.hub()))
			return head + `<script type="module" src="/mercure.js"></script>` + string(rows+count) + `<ul id="rows"><li id="a">a<li id="b">b<li id="c">c</ul><output></output>`
		})
		p := openPage(t, b, "http://"+a.link.Addr+"/shop")
		a.say("a", `<li id="a">A</li>`)
		a.say("a", `<li id="b" hx-swap-oob="delete"></li>`)
		p.await(shown, "A,c,3")
	}
}
