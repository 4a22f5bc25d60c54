package interop

import (
	"net/http"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

const (
	messages = `[...document.querySelectorAll("#messages p")].map(p => p.textContent).join("|")`
	people   = `[...document.querySelectorAll("#people button")].map(b => b.textContent).sort().join("|")`
	status   = `document.getElementById("status").textContent`
)

func (p page) join(name string) page {
	p.do(chromedp.SendKeys(chromedp.CSS("#name"), name+"\r"))
	return p
}

func (p page) say(text string) { p.do(chromedp.SendKeys(chromedp.CSS("#text"), text+"\r")) }

func TestChat(t *testing.T) {
	t.Parallel()
	b, program := browser(t), testkit.Build(t, "github.com/mercure/mercure/examples/chat")
	onBothPaths(t, func(t *testing.T, detached bool) {
		address := must(url.Parse(testkit.StartServer(t, exec.Command(program, "-detached="+strconv.FormatBool(detached)))))

		// Eve's streams can be broken before they have sent anything.
		var broken atomic.Bool
		forward := httputil.NewSingleHostReverseProxy(address)
		flaky := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == mercure.Path && broken.Load() {
				w.Header().Set("Content-Type", "text/event-stream")
				return
			}
			forward.ServeHTTP(w, r)
		}))
		broken.Store(true)

		ann, bob := openPage(t, b, address.String()).join("Ann"), openPage(t, b, address.String()).join("Bob")
		eve := openPage(t, b, flaky.URL).join("<i>Eve</i>")
		ann.await(people, "Ann (you)|Bob")
		eve.await(status, "reconnecting")
		ann.do(chromedp.SendKeys(chromedp.CSS("#text"), "Hello"))
		bob.await("typing.textContent", "Ann is typing…")
		ann.say(", room")
		bob.await(messages, "Hello, room")
		broken.Store(false)
		eve.await(messages+"+typing.textContent", "Hello, room")
		ann.await(people, "<i>Eve</i>|Ann (you)|Bob")

		must(ann.eval(`[...document.querySelectorAll("#people button")].find(b => b.textContent == "Bob").click()`))
		ann.say("Only for you, Bob")
		bob.await(messages, "Hello, room|Only for you, Bob")

		flaky.CloseClientConnections()
		eve.await(status, "reconnecting")
		const markup = `<img src=x onerror="document.title='run'"><b>bold?</b>`
		bob.say(markup)
		ann.await(messages, "Hello, room|Only for you, Bob|"+markup)
		eve.await(messages, "Hello, room|"+markup)
		ann.await(`document.querySelectorAll("#app img, #app b, #app i").length + document.title`, "0Mercure chat")

		// Nor does she get it by asking for everything.
		eve.await(`new Promise(done => {
			const seen = [], all = new EventSource("/.well-known/mercure?topic=*&lastEventID=earliest");
			all.addEventListener("chat", e => { if (seen.push(JSON.parse(e.data).text) == 2) { all.close(); done(seen.join("|")) } });
		})`, "Hello, room|"+markup)

		ann.await(people, "<i>Eve</i>|Ann (you)|Bob")
		ann.checkLayout("chat")

		// A message that fails says so, until one succeeds. It does not move someone who has scrolled up.
		must(bob.eval(`(window.works = fetch, window.fetch = () => Promise.reject(), 0)`))
		bob.say(strings.Repeat("long ", 400))
		bob.await("problem.textContent", "Your message was not sent.")
		must(bob.eval(`(window.fetch = works, document.getElementById("send").click())`))
		bob.await("problem.textContent", "")
		const list = `document.getElementById("messages")`
		ann.await(list+".children.length + ' ' + ("+list+".scrollTop > 0)", "4 true")
		must(ann.eval(list + ".scrollTop = 0"))
		bob.say("more")
		ann.await(list+".children.length + ' ' + "+list+".scrollTop", "5 0")

		bob.do(chromedp.Navigate(address.String() + "/?room=random"))
		bob.await(people+`+"/"+`+messages, "Bob (you)/Only for you, Bob")
		ann.await(people, "<i>Eve</i>|Ann (you)")
	})
}
