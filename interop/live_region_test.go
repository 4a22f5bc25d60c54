package interop

import (
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/web"
)

// A livePage is a page under a strict Content-Security-Policy whose regions show a version number.
type livePage struct {
	*app
	version, loads atomic.Int32
	instead        atomic.Pointer[http.HandlerFunc] // if it is set, it answers in the page's place
}

func (a *app) live(topic, region string) string {
	return a.source(topic, web.Source{Refresh: region, Refetch: true, Interval: 50 * time.Millisecond})
}

func newLivePage(s stage, head string, body func(a *app, version int32) string) *livePage {
	l := &livePage{app: newApp(s.t, mercure.WithAnonymous())}
	l.mux.HandleFunc("/page", func(w http.ResponseWriter, r *http.Request) {
		l.loads.Add(1)
		if instead := l.instead.Load(); instead != nil {
			(*instead)(w, r)
			return
		}
		policy := "default-src 'self'; style-src 'nonce-styles'; img-src data:"
		if head == "" {
			policy += "; require-trusted-types-for 'script'"
		}
		w.Header().Set("Content-Security-Policy", policy)
		_, _ = io.WriteString(w, `<!doctype html><link rel="icon" href="data:,">`+head+moduleScript+body(l.app, l.version.Load()))
	})
	return l
}

func (l *livePage) change(topic string) {
	l.version.Add(1)
	l.say(topic, "<ignored>")
}

// showLive opens the page in a frame. That is always visible, unlike a tab, and a hidden page would wait.
func (s stage) showLive(l *livePage) *remote {
	return showIn(s.top.frame(s.t, "127.0.0.1", l.link.Addr), "/page")
}

func regionsShareAFetch(head string) func(stage) {
	return func(s stage) {
		l := newLivePage(s, head, func(a *app, version int32) string {
			return fmt.Sprintf(`<p>%[1]d</p><section>%[2]s<p>%[1]d</p></section><section>%[3]s<p>%[1]d</p></section>
				<table><tr id="row"><td><p>%[1]d</table>%[4]s`, version, a.live("a", "section"), a.live("b", "section"), a.live("a", "#row"))
		})
		p := s.showLive(l)
		requests := l.requests.Load()
		for n := range 3 {
			l.change("a")
			p.await(`texts("p")`, fmt.Sprintf("0,%d,0,%[1]d", n+1))
		}
		l.awaitLoads(&l.loads, 4)
		if got := l.requests.Load() - requests; got != 0 {
			s.t.Errorf("the refetches made %d requests to the hub", got)
		}
		l.restart(func() { l.version.Add(1) })
		p.await(`[texts("p"), state(), errors]`, "0,4,4,4,open,")
		l.change("b")
		p.await(`texts("p")`, "0,4,5,4")
	}
}

func inputSurvives(head string) func(stage) {
	return func(s stage) {
		l := newLivePage(s, head, func(a *app, version int32) string {
			rows := ""
			for n := version; n >= 0; n-- {
				rows += fmt.Sprintf(`<form id="row%d"><input name="note"></form>`, n)
			}
			return fmt.Sprintf(`<main>%s<h1>%d</h1>%s<form><input name="id" value="%[2]d"><input name="saved" value="%[2]d"><textarea>%[2]d</textarea>
				<select><option>a<option>b</select><input type="checkbox"><input type="radio" name="r" value="x" checked><input type="radio" name="r" value="y">
				</form><details><summary></summary></details></main>`, a.live("a", "main"), version, rows)
		})
		p := s.showLive(l)
		p.eval(`{
			const [note, , saved, area, select, box, , radio, details] = all("input, textarea, select, details");
			note.value = "a note", saved.value = "1", area.value = "typed", select.value = "b", box.checked = radio.checked = details.open = true;
			area.focus();
			area.setSelectionRange(1, 3);
		}`)
		const shown = `[texts("h1"), all("input, textarea, select, details").map(e => e.open ?? (/box|radio/.test(e.type) ? e.checked : e.value)), errors]`
		l.change("a")
		p.await(shown, "1,,a note,1,1,typed,b,true,false,true,true,")
		l.change("a") // what the user typed in one field has been saved, and now someone else changes it
		p.await(shown, "2,,,a note,2,2,typed,b,true,false,true,true,")
		p.await(`{ const e = page.document.activeElement; [e.tagName, e.selectionStart, e.selectionEnd] }`, "TEXTAREA,1,3")
	}
}

func awkwardMarkup(head string) func(stage) {
	return func(s stage) {
		l := newLivePage(s, head, func(a *app, version int32) string {
			return fmt.Sprintf(`<main>%s<h1>%d</h1><b id="count" hx-swap-oob="true">%[2]d</b><template>%[2]d</template><noscript><i></i></noscript>
				<form id="edit" action="/save?version=%[2]d"><textarea></textarea></form><dialog></dialog><dialog %s>locked</dialog>`,
				a.live("a", "main"), version, onlyIf(version == 0, "open"))
		})
		p := s.showLive(l)
		p.eval(`all("textarea")[0].value = "typed", all("dialog")[0].showModal()`)
		l.change("a")
		p.await(`[texts("h1, b, i"), all("template")[0].innerHTML, all("textarea")[0].value, all("dialog[open]").map(d => d.matches(":modal")), errors]`, "1,1,1,typed,true,")
	}
}

func onlyIf(condition bool, html string) string {
	if condition {
		return html
	}
	return ""
}

// A morph turns the first element into the second, and later back again.
func siblingComesAndGoes(head string) func(stage) {
	return func(s stage) {
		l := newLivePage(s, head, func(a *app, version int32) string {
			sibling := onlyIf(version%3 == 0, a.source("log", web.Source{}))
			return fmt.Sprintf(`<main>%s%s<h1>%d</h1></main>`, sibling, a.live("a", "main"), version)
		})
		p := s.showLive(l)
		for n := range 3 {
			l.change("a")
			p.await(`[texts("h1"), errors]`, fmt.Sprint(n+1, ","))
		}
		p.eval(`all("mercure-source")[0].addEventListener("mercure-update", event => { window.line = event.detail.data; event.preventDefault(); })`)
		l.say("log", "line")
		p.await("window.line", "line")
	}
}

func typingGoesOn(head string) func(stage) {
	return func(s stage) {
		l := newLivePage(s, head, func(a *app, version int32) string {
			return fmt.Sprintf(`<main>%s<h1>%d</h1><input autofocus><input id="bid" type="number" step="any" value="%[2]d"></main>`, a.live("a", "main"), version)
		})
		p := s.showLive(l)
		start, rest := "12.", "5"
		if head == htmx2 { // which replaces the field
			start, rest = "12", "5"
		}
		const typeText = `[...%q].forEach(character => page.document.execCommand("insertText", false, character))`
		p.eval(`all("#bid")[0].focus()`)
		l.change("a")
		p.await(`all("#bid")[0].value`, "1") // the user has not changed it yet
		p.eval(`all("#bid")[0].value = "", ` + fmt.Sprintf(typeText, start))
		for n := range 2 { // htmx moves the focus only when a swap has settled
			l.change("a")
			p.await(`[texts("h1"), all(".htmx-settling, .htmx-added").length]`, fmt.Sprint(n+2, ",0"))
		}
		p.await(`page.document.activeElement.id`, "bid")
		p.eval(fmt.Sprintf(typeText, rest))
		p.await(`all("#bid")[0].value`, start+rest)
	}
}

// Turbo turns the field that has the focus into the hidden one, since neither has an id.
func typedNumberStaysInItsField(s stage) {
	l := newLivePage(s, turbo, func(a *app, version int32) string {
		hidden := onlyIf(version > 0, `<input type="hidden" name="version" value="7">`)
		return fmt.Sprintf(`<main>%s<h1>%d</h1><form>%s<input type="number" name="bid"></form></main>`, a.live("a", "main"), version, hidden)
	})
	p := s.showLive(l)
	p.eval(`all("input")[0].focus(), page.document.execCommand("insertText", false, "12")`)
	l.change("a")
	p.await(`[texts("h1"), all("input").map(input => input.value)]`, "1,7,12")
}

func mainRegion(a *app, version int32) string {
	return fmt.Sprintf("<main>%s<h1>%d</h1></main>", a.live("a", "main"), version)
}

func wrongPagesAreNotSwappedIn(head string) func(stage) {
	return func(s stage) {
		l := newLivePage(s, head, mainRegion)
		l.serveHTML("/form", func() string { return "<main><h1>log in</h1></main>" })
		p := s.showLive(l)
		for _, c := range []struct {
			answer    http.HandlerFunc
			cause     string
			isRetried bool
		}{
			{http.RedirectHandler("/form", http.StatusFound).ServeHTTP, "redirect", true},
			{func(w http.ResponseWriter, _ *http.Request) {
				http.Error(w, "<main></main>", http.StatusServiceUnavailable)
			}, "503", true},
			{func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<!doctype html><main></main>") }, "perhaps a login", true},
			{blank, "main is gone", false},
			{func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "<main></main>", 404) }, "main is gone", false},
		} {
			before := p.eval(`errors.length = 0, texts("h1")`)
			l.instead.Store(&c.answer)
			l.change("a")
			p.await("[/"+c.cause+`/.test(errors), texts("h1")]`, "true,"+before)
			l.instead.Store(nil)
			if !c.isRetried {
				l.change("a")
			}
			p.await(`texts("h1")`, fmt.Sprint(l.version.Load()))
		}
	}
}

// newAppWithARemovableRight serves a page that shows whether its user's right has been removed.
func newAppWithARemovableRight(s stage, head string) (*app, *atomic.Bool) {
	isRemoved := new(atomic.Bool)
	a := newApp(s.t, mercure.WithAuthorizer(func(*http.Request) (mercure.Grant, error) {
		if isRemoved.Load() {
			return mercure.Grant{Subject: "ann"}, nil
		}
		return mercure.Grant{Subject: "ann", Subscribe: []mercure.Selector{mercure.Exact("a")}}, nil
	}))
	a.serveHTML("/page", func() string {
		return fmt.Sprintf("%s%s<body><main>%s%v</main>", head, moduleScript, a.live("a", "main"), isRemoved.Load())
	})
	return a, isRemoved
}

var libraryHeads = map[string]string{"no library": "", "htmx 2": htmx2, "htmx 4": htmx4, "Turbo": turbo}

// These run one at a time, since only one frame can have the focus.
func TestInputSurvivesInALiveRegion(t *testing.T) {
	needModules(t)
	for _, e := range engines[:2] {
		t.Run(e.name, func(t *testing.T) {
			top := e.launch(t)
			for name, head := range libraryHeads {
				t.Run(name, func(t *testing.T) { inputSurvives(head)(stage{t, top}) })
				t.Run("typing with "+name, func(t *testing.T) { typingGoesOn(head)(stage{t, top}) })
			}
			t.Run("a number stays in its field", func(t *testing.T) { typedNumberStaysInItsField(stage{t, top}) })
		})
	}
}

// This needs a tab of its own for the Back button, and that tab must be the visible one.
func TestALiveRegionFromTurbosCacheNoticesOtherRights(t *testing.T) {
	needModules(t)
	s := stage{t, engines[0].launch(t)}
	a, isRemoved := newAppWithARemovableRight(s, turbo)
	a.serveHTML("/other", func() string { return turbo + moduleScript + "<body><main>other</main>" })
	p := s.visit(a, "/page")
	p.eval(`page.Turbo.visit("/other")`)
	p.await(`texts("main")`, "other")
	a.awaitStreams(0)
	isRemoved.Store(true)
	p.eval(`page.history.back()`)
	p.await(`texts("main")`, "true")
}

func TestLiveRegions(t *testing.T) {
	t.Parallel()
	needModules(t)
	scenes := map[string]func(stage){
		"an old copy of a region is put back": func(s stage) {
			l := newLivePage(s, "", mainRegion)
			p := s.showLive(l)
			p.eval(`window.old = all("main")[0].cloneNode(true)`)
			l.change("a")
			p.await(`texts("h1")`, "1")
			p.eval(`all("main")[0].replaceWith(old)`)
			p.await(`texts("h1")`, "1")
		},
		"an element has no cursor": func(s stage) {
			l := newLivePage(s, htmx2, func(a *app, version int32) string {
				return fmt.Sprintf(`<main><mercure-source src="%s?topic=a" refresh="main" refetch="1"></mercure-source></main><aside>%s<h1>%d</h1></aside>`,
					mercure.Path, a.live("b", "aside"), version)
			})
			p := s.showLive(l)
			l.awaitLoads(&l.loads, 2)
			for n := range 5 { // which gives a loop the time to show
				l.change("b")
				p.await(`texts("h1")`, fmt.Sprint(n+1))
			}
			l.awaitLoads(&l.loads, 7)
		},
		"a row is deleted": func(s stage) {
			l := newLivePage(s, "", func(a *app, version int32) (rows string) {
				for n := version; n < 3; n++ {
					rows += fmt.Sprintf(`<li id="row%d">%s<b>%[1]d.%[3]d</b></li>`, n, a.live("a", "li"), version)
				}
				return rows
			})
			p := s.showLive(l)
			l.change("a")
			p.await(`[texts("b"), /li is gone/.test(errors)]`, "0.0,1.1,2.1,true")
		},
		"rights are taken away while the page is offline": func(s stage) {
			a, isRemoved := newAppWithARemovableRight(s, "")
			p := s.showLive(&livePage{app: a})
			a.cut(func() { isRemoved.Store(true) })
			p.await(`texts("main")`, "true")
		},
		"the region is in a form with a field named children": func(s stage) {
			l := newLivePage(s, "", func(a *app, version int32) string { return `<form><input name="children">` + mainRegion(a, version) })
			p := s.showLive(l)
			l.change("a")
			p.await(`[texts("h1"), errors]`, "1,")
		},
		"rights are taken away before the first stream": func(s stage) {
			a, isRemoved := newAppWithARemovableRight(s, "")
			a.serveHTML("/racing", func() string {
				live, wasRemoved := a.live("a", "main"), isRemoved.Swap(true)
				if !wasRemoved {
					_ = a.hub().Revoke(s.t.Context(), "ann")
				}
				return fmt.Sprintf("%s<main>%s%v</main>", moduleScript, live, wasRemoved)
			})
			showIn(s.top.frame(s.t, "127.0.0.1", a.link.Addr), "/racing").await(`texts("main")`, "true")
		},
		"the region is the body": func(s stage) {
			l := newLivePage(s, htmx2, func(a *app, version int32) string { return fmt.Sprintf("<h1>%d</h1>%s", version, a.live("a", "body")) })
			p := s.showLive(l)
			l.change("a")
			p.await(`[texts("h1"), errors]`, "1,")
		},
	}
	for name, head := range libraryHeads {
		scenes["awkward markup with "+name] = awkwardMarkup(head)
		scenes["a sibling comes and goes with "+name] = siblingComesAndGoes(head)
		scenes["regions share a fetch with "+name] = regionsShareAFetch(head)
		scenes["wrong pages are not swapped in with "+name] = wrongPagesAreNotSwappedIn(head)
	}
	playScenes(t, engines[:2], scenes)
}
