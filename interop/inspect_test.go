package interop

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/inspect"
	"github.com/mercure/mercure/internal/testkit"
)

// An inspected app has a few users, and the inspector under a prefix that is stripped.
func inspected(t *testing.T) *app {
	a := newApp(t, mercure.WithAnonymous())
	var pages sync.Map // by hub
	a.mux.Handle("/debug/", http.StripPrefix("/debug", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		hub := a.hub()
		page, _ := pages.LoadOrStore(hub, inspect.Handler(hub, func(*http.Request) bool { return true }))
		page.(http.Handler).ServeHTTP(frameable{w}, r)
	})))
	return a
}

// frameable lets a test's own page hold the inspector, and leaves the rest of its policy.
type frameable struct{ http.ResponseWriter }

func (w frameable) Write(p []byte) (int, error) {
	w.Header().Set("Content-Security-Policy", strings.Replace(w.Header().Get("Content-Security-Policy"), "frame-ancestors 'none'", "", 1))
	return w.ResponseWriter.Write(p)
}

func (a *app) listenAs(user string, topics ...string) {
	credentials := ""
	if user != "" {
		credentials = testkit.Bearer(must(a.hub().Token(mercure.Grant{Subject: user, Subscribe: []mercure.Selector{mercure.Exact("/users/" + user + "/orders")}})))
	}
	testkit.Client{T: a.t, HTTP: a.server.Client(), URL: a.server.URL + mercure.Path}.Listen("?"+url.Values{"topic": topics}.Encode(), credentials)
}

func TestTheInspector(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x onerror="top.run=1">`
	for _, e := range engines {
		t.Run(e.name, func(t *testing.T) {
			a := inspected(t)
			a.listenAs("ann", "/users/{id}/orders")
			a.listenAs(markup, "/users/{id}/orders", markup)
			p := e.launch(t).frame(t, "127.0.0.1", a.link.Addr)
			p.eval(`new Promise(onload => document.body.append(window.inner = Object.assign(document.createElement("iframe"), {src: "/debug/", onload})));
				window.all = selector => [...inner.contentDocument.querySelectorAll(selector)];
				window.text = selector => all(selector).map(element => element.textContent).join("|")`)
			p.await(`text("#stream-count, #health")`, "2|healthy")
			p.await(`text("#update-note").startsWith("Waiting")`, "true")

			publish(t, a.hub(), mercure.Update{Topic: "/users/ann/orders", Data: "the secret", Private: true})
			publish(t, a.hub(), mercure.Update{Topic: markup + "/", Type: markup, Data: markup, Retain: true})
			p.await(`text("#updates .count")`, "0|0|1|1")
			p.eval(`all("#updates tr")[1].click(), all("#streams tr")[0].click()`)
			p.await(`text("#verdict")`, "Not delivered: the subscriber may not read it.")
			p.eval(`all("#streams tr")[1].click()`)
			p.await(`[text("#verdict"), text("body").includes("the secret")]`, "Delivered.,false")
			p.eval(`all("#reveal")[0].click()`)
			p.await(`text("#data")`, "the secret")

			p.eval(`all("#show-values")[0].click()`)
			p.await(`text("#updates td:nth-child(2)")`, markup+"/")
			p.eval(`all("#updates tr")[0].click(), all("#streams tr")[0].click()`)
			p.await(`[text("#data"), text("#reasons").includes("trailing slash"), all("img").length, text("#problem")]`, markup+",true,0,")

			p.eval(`window.works = inner.contentWindow.fetch, inner.contentWindow.fetch = (url, options) => url.includes("get=values") ? Promise.reject("broken") : works(url, options);
				all("#show-values")[0].click()`)
			p.await(`text("#problem")`, "The inspector cannot be reached: broken")
			p.eval(`all("#show-updates")[0].click()`)
			p.await(`text("#problem")`, "")

			a.restart(func() {})
			p.await(`text("#verdict, #data")`, "The server has restarted, or another node is answering.|Pick an update.")
			publish(t, a.hub(), mercure.Update{Topic: "/new"})
			p.await(`text("#updates td:nth-child(2)")`, "/new")
		})
	}
}

func TestTheInspectorsLayout(t *testing.T) {
	a := inspected(t)
	for _, user := range []string{"dana", "chen", "bob", "ann"} {
		a.listenAs(user, "/users/{id}/orders", "/books/{id}")
	}
	a.listenAs("", "/books/{id}")
	a.listenAs("", "/gauges/{name}")
	p := openPage(t, browser(t), a.server.URL+"/debug/")
	p.do(chromedp.EmulateViewport(1280, 680))
	p.await(`document.getElementById("rate").textContent`, "0")
	for n, u := range []mercure.Update{
		{Topic: "/books/7", Data: `{"stock":3}`},
		{Topic: "/gauges/cpu", Data: `{"load":42}`, Retain: true},
		{Topic: "/users/bob/orders", Data: `{"state":"paid"}`, Private: true},
		{Topic: "/books/2", Data: `{"price":12}`, Type: "price"},
		{Topic: "https://example.com/books/1", Data: `{"stock":0}`},
		{Topic: "/users/ann/orders", Data: `{"state":"shipped"}`, Private: true},
		{Topic: "/gauges/cpu", Data: `{"load":57}`, Retain: true},
		{Topic: "/books/7", Data: `{"stock":2}`},
	} {
		publish(t, a.hub(), u)
		if n%4 == 3 {
			p.await(`document.querySelectorAll("#updates tr").length`, fmt.Sprint(n+1))
		}
	}
	must(p.eval(`(document.querySelectorAll("#updates tr")[3].click(), document.querySelectorAll("#streams tr")[2].click())`))
	p.await(`document.getElementById("verdict").className + document.getElementById("history").textContent.includes("back")`, "badtrue")
	p.checkLayout("inspector")

	// A selection survives the rows' refresh, which changes their ages.
	const firstStream = `document.querySelector("#streams tr")`
	age := must(p.eval(`(getSelection().selectAllChildren(` + firstStream + `.cells[1]), ` + firstStream + `.cells[2].textContent)`))
	p.await(firstStream+`.cells[2].textContent != "`+age+`" && getSelection().toString()`, "/gauges/{name}")
}
