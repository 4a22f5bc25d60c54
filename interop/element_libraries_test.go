package interop

import (
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/web"
)

const (
	moduleScript = `<script type="module" src="/mercure.js"></script>`
	htmx1        = `<script src="/node_modules/htmx1/dist/htmx.js" defer></script>`
	morphing     = turbo + `<meta name="turbo-refresh-method" content="morph">`
)

// source renders an element for one topic.
func (a *app) source(topic string, s web.Source) string {
	s.Topics = []mercure.Selector{mercure.Exact(topic)}
	return string(must(s.HTML(a.hub())))
}

// visit opens a page of the app in a frame of a new tab, and returns a remote whose window.page is that frame's window.
func (s stage) visit(a *app, path string) *remote {
	return showIn(s.top.tab(s.t, "127.0.0.1", a.link.Addr), path)
}

func showIn(p *remote, path string) *remote {
	p.eval(`{
		const frame = Object.assign(document.createElement("iframe"), {src: "` + path + `"});
		document.body.append(frame);
		addEventListener("pagehide", () => frame.remove());
		window.page = frame.contentWindow;
		window.all = selector => [...page.document.querySelectorAll(selector)];
		window.texts = selector => all(selector).map(element => element.textContent).join();
		window.state = () => [...new Set(all("mercure-source").map(element => element.getAttribute("state")))].join();
		window.errors = [];
		new Promise(loaded => frame.onload = loaded).then(() => page.addEventListener("mercure-error", event => errors.push(event.detail.message)));
	}`)
	p.await("state()", "open")
	return p
}

func (a *app) awaitLoads(loads *atomic.Int32, want int32) {
	a.t.Helper()
	awaitValue(a.t, "the number of loads", fmt.Sprint(want), func() string { return fmt.Sprint(loads.Load()) })
}

func preservedElement(head, attribute, refresh, format string) func(stage) {
	return func(s stage) {
		a, loads := newApp(s.t, mercure.WithAnonymous()), new(atomic.Int32)
		a.serveHTML("/page", func() string {
			return fmt.Sprintf(`%s%s<main><h1>%d</h1><aside id="kept" %s>%s<output id="widget"></output></aside></main>`,
				head, moduleScript, loads.Add(1), attribute, a.source("a", web.Source{Refresh: refresh}))
		})
		p := s.visit(a, "/page")
		a.restart(func() {})
		p.await(`texts("h1")`, "2")
		a.say("a", fmt.Sprintf(format, "after"))
		p.await(`[texts("output"), state(), errors]`, "after,open,")
		a.awaitLoads(loads, 2)
	}
}

func manyRegions(head string) func(stage) {
	return func(s stage) {
		a, loads := newApp(s.t, mercure.WithAnonymous()), new(atomic.Int32)
		a.serveHTML("/page", func() string {
			load, page := loads.Add(1), head+moduleScript+"<section><p>static</section>"
			for n := range 50 {
				page += fmt.Sprintf("<section>%s<p>%d.%d</section>", a.source(fmt.Sprint("t", n), web.Source{Refresh: "section"}), load, n)
			}
			return page
		})
		p := s.visit(a, "/page")
		a.restart(func() {})
		want := "static"
		for n := range 50 {
			want += fmt.Sprint(",2.", n)
		}
		p.await(`[texts("p"), state()]`, want+",open")
		a.awaitLoads(loads, 2)
	}
}

func formReplyAndUpdate(head string) func(stage) {
	return func(s stage) {
		a := newApp(s.t, mercure.WithAnonymous())
		a.serveHTML("/page", func() string {
			return head + moduleScript + a.source("a", web.Source{Target: "ul", Swap: "beforeend"}) + a.source("b", web.Source{Target: "p"}) +
				`<button hx-post="/rows" hx-target="ul" hx-swap="beforeend"></button><ul></ul><p>kept</p><output id="widget"></output>`
		})
		replies := make(chan string, 1)
		a.mux.HandleFunc("/rows", func(w http.ResponseWriter, r *http.Request) {
			select {
			case reply := <-replies:
				_, _ = io.WriteString(w, reply)
			case <-r.Context().Done():
			}
		})
		p := s.visit(a, "/page")
		p.eval(`all("button")[0].click()`)
		a.say("a", `<li id="one">published</li>`)
		p.await(`texts("li")`, "published")
		replies <- `<li id="one">reply</li><li id="two">reply</li>`
		p.await(`texts("li")`, "published,reply")
		a.say("a", `<li id="two">published</li>`)
		p.await(`texts("li")`, "published,published")

		a.say("b", fmt.Sprintf(outOfBand, "set")+"\n")
		p.await(`[texts("p, output"), errors]`, "kept,set,")
	}
}

func cannotRender(head string, source web.Source, data, cause string) func(stage) {
	return func(s stage) {
		a := newApp(s.t, mercure.WithAnonymous())
		a.serveHTML("/page", func() string { return head + moduleScript + a.source("a", source) + "<p></p>" })
		p := s.visit(a, "/page")
		a.say("a", "only a signal", data)
		p.await("/"+cause+"/.test(errors.at(-1)) || errors", "true")
	}
}

var elementScenes = map[string]func(stage){
	"hx-preserve in htmx 2":         preservedElement(htmx2, "hx-preserve", "main", outOfBand),
	"hx-preserve in htmx 4":         preservedElement(htmx4, "hx-preserve", "main", outOfBand),
	"data-turbo-permanent":          preservedElement(turbo, "data-turbo-permanent", "", turboWidget),
	"data-turbo-permanent, morphed": preservedElement(morphing, "data-turbo-permanent", "", turboWidget),
	"Turbo morphs the element":      preservedElement(morphing, "", "", turboWidget),
	"fifty regions in htmx 2":       manyRegions(htmx2),
	"fifty regions in htmx 4":       manyRegions(htmx4),
	"a form's reply in htmx 2":      formReplyAndUpdate(htmx2),
	"a form's reply in htmx 4":      formReplyAndUpdate(htmx4),
	"htmx 1":                        cannotRender(htmx1, web.Source{Target: "p"}, "x", "needs htmx 2 or later, and the page has 1.9"),
	"a morph in htmx 2":             cannotRender(htmx2, web.Source{Target: "p", Swap: "innerMorph"}, "x", "needs htmx 4"),
	"no target":                     cannotRender(htmx4, web.Source{}, "<li>x</li>", "the element has no target"),
	"no htmx":                       cannotRender("", web.Source{}, fmt.Sprintf(outOfBand, "x"), "no window.htmx"),
	"no Turbo":                      cannotRender(htmx2, web.Source{}, fmt.Sprintf(turboWidget, "x"), "no window.Turbo"),
	"Turbo's Back button with a cookie per page": func(s stage) {
		a := newApp(s.t)
		a.mux.HandleFunc("/pages/{topic}", func(w http.ResponseWriter, r *http.Request) {
			topic := r.PathValue("topic")
			_ = a.hub().SetCookie(w, r, mercure.Grant{Subject: "ann", Subscribe: []mercure.Selector{mercure.Exact(topic)}})
			_, _ = io.WriteString(w, `<!doctype html>`+turbo+moduleScript+"<h1>"+topic+`</h1><a href="/pages/y"></a><output id="widget"></output>`+a.source(topic, web.Source{}))
		})
		p := s.visit(a, "/pages/x")
		p.eval(`all("a")[0].click()`)
		p.await(`[texts("h1"), state()]`, "y,open")
		a.whisper("x", fmt.Sprintf(turboWidget, "meanwhile"))
		p.eval("new Promise(done => page.setTimeout(done)).then(() => page.history.back())") // Turbo caches a page in a timer
		p.await(`[texts("h1, output"), errors]`, "x,meanwhile,")
	},
	"the user is logged out": func(s stage) {
		a := newApp(s.t)
		var loggedOut atomic.Bool
		a.mux.Handle("/form", blank)
		a.mux.HandleFunc("/page", func(w http.ResponseWriter, r *http.Request) {
			if loggedOut.Load() {
				a.hub().ClearCookie(w, r)
				http.Redirect(w, r, "/form", http.StatusFound)
				return
			}
			_ = a.hub().SetCookie(w, r, a.grant("ann"))
			_, _ = io.WriteString(w, `<!doctype html>`+moduleScript+a.source("/users/ann", web.Source{}))
		})
		p := s.visit(a, "/page")
		loggedOut.Store(true)
		p.eval(`fetch("/page")`)
		a.cut(func() {})
		p.await(`[state(), errors.map(text => text.slice(0, 3))]`, "reconnecting,401")
	},
}

func TestTheElementWithEachLibrary(t *testing.T) {
	t.Parallel()
	needModules(t)
	playScenes(t, engines[:2], elementScenes)
}
