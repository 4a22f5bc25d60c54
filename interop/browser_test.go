package interop

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

var blank = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
	_, _ = io.WriteString(w, `<!doctype html><link rel="icon" href="data:,">`)
})

func (p page) listen(url string) {
	must(p.eval(`(window.seen = [], window.events = new EventSource("` + url + `", {withCredentials: true}),
		events.onmessage = e => seen.push(e.data), events.addEventListener("mercure", e => seen.push(e.data)))`))
}

func TestCookiesAcrossOrigins(t *testing.T) {
	listed, unlisted := serve(t, blank), serve(t, blank)
	hub, mux := newHub(t, false, mercure.WithOrigins(listed.URL)), http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	mux.HandleFunc("/login", func(w http.ResponseWriter, r *http.Request) {
		all := []mercure.Selector{mercure.All()}
		_ = hub.SetCookie(w, r, mercure.Grant{Subscribe: all, Publish: all})
		blank(w, r)
	})
	server := serve(t, mux)
	p := openPage(t, browser(t), server.URL+"/login")
	post := func(data string) string {
		return `fetch("` + server.URL + mercure.Path + `", {method: "POST", mode: "no-cors", credentials: "include",
			body: new URLSearchParams({topic: "a", private: "on", data: "` + data + `"})})`
	}

	// From another port the browser sends the cookie, and the hub must refuse.
	// From another site it does not even send it.
	for _, page := range []string{unlisted.URL, strings.Replace(unlisted.URL, "127.0.0.1", "localhost", 1)} {
		p.do(chromedp.Navigate(page))
		must(p.eval(post("forged")))
		p.listen(server.URL + mercure.Path + "?topic=a")
		p.await("events.readyState", "2")
	}
	if stats := hub.Stats(); stats.Published != 0 || stats.Refusals["cross_site"] != 1 || stats.Refusals["no_credentials"] != 1 {
		t.Errorf("after two forgeries: %+v", stats)
	}

	p.do(chromedp.Navigate(listed.URL))
	p.listen(server.URL + mercure.Path + "?topic=a")
	p.await("events.readyState", "1")
	must(p.eval(post("private")))
	p.await("seen", "private")
	p.await(`fetch("`+server.URL+mercure.Path+`?topic=a", {headers: {"Last-Event-ID": "x", Authorization: "Bearer `+testkit.Sign("{}")+`"}})
		.then(r => (r.body.cancel(), r.headers.get("Last-Event-ID")))`, "-1")
}
