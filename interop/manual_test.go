package interop

import (
	"fmt"
	"html/template"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/web"
)

const javaScript = "(?:js|javascript)"

func TestAllJavaScriptInTheManualIsRun(t *testing.T) {
	run := map[string]int{"../README.md": 1, "../docs/delivery.md": 1, "../docs/browser.md": 2, "../docs/streaming.md": 1,
		"../docs/live-regions.md": 1, "../docs/presence.md": 1, "../docs/react.md": 1} // here, and by the scenes
	for _, path := range slices.Concat(must(filepath.Glob("../*.md")), must(filepath.Glob("../docs/*.md"))) {
		if got, want := len(testkit.CodeBlocks(path, javaScript)), run[filepath.ToSlash(path)]; got != want {
			t.Errorf("%s has %d blocks of JavaScript, and %d are run", path, got, want)
		}
	}
}

// startProgram builds one of the whole programs that a page has, and runs it in a folder.
func startProgram(t *testing.T, path string, number int, dir string) (url string) {
	address := testkit.FreeAddr()
	startProgramAt(t, path, number, dir, address)
	return "http://" + address
}

func startProgramAt(t *testing.T, path string, number int, dir, address string) *exec.Cmd {
	programs := testkit.Programs(path)
	source := filepath.Join(dir, "main.go")
	check(t, os.WriteFile(source, []byte(strings.ReplaceAll(programs[number], "localhost:8080", address)), 0o600))
	cmd := exec.Command(testkit.Build(t, source))
	cmd.Dir = dir
	testkit.Start(t, cmd)
	testkit.AwaitPort(t, address)
	return cmd
}

func TestTheTutorial(t *testing.T) {
	const (
		shown = `[...document.querySelectorAll("#stock, #receipt")].map(element => element.textContent)`
		buy   = `document.getElementById("buy").click()`
	)
	b, dir, address := browser(t), t.TempDir(), testkit.FreeAddr()
	url := "http://" + address
	program := startProgramAt(t, "../docs/tutorial.md", 0, dir, address)
	ann, bob := openPage(t, b, url), openPage(t, b, url)
	must(ann.eval(buy))
	bob.await(shown, "99")
	testkit.Kill(program)
	program = startProgramAt(t, "../docs/tutorial.md", 0, dir, address)
	for _, p := range []page{ann, bob} {
		must(p.eval(`void Array.from({length: 10}, () => fetch("/buy", {method: "POST", redirect: "manual"}))`))
	}
	ann.await(shown, "79")
	bob.await(shown, "79")

	testkit.Kill(program)
	startProgramAt(t, "../docs/tutorial.md", 1, dir, address)
	for name, p := range map[string]page{"ann": ann, "bob": bob} {
		p.do(chromedp.Navigate(url), chromedp.SendKeys(chromedp.CSS("input"), name+"\r"))
		p.await(`document.querySelector("input").defaultValue`, name)
	}
	must(ann.eval(`fetch("/buy", {method: "POST", redirect: "manual"})`)) // as from her other window
	ann.await(shown, "78,Order 22 is yours.")
	bob.await(shown, "78,")
	ann.await(`fetch("/debug/mercure").then(reply => reply.status)`, "200")
}

func TestTheManualsProgramOnChi(t *testing.T) {
	needModules(t)
	const orders = `[...document.querySelectorAll("#orders li")].map(li => li.textContent)`
	b, dir := browser(t), t.TempDir()
	url := startProgram(t, "../docs/htmx-turbo.md", 0, dir)
	for _, htmx := range []string{"htmx2", "htmx4"} {
		check(t, os.WriteFile(filepath.Join(dir, "htmx.js"), must(os.ReadFile("node_modules/"+htmx+"/dist/htmx.js")), 0o600))
		ann, bob := openPage(t, b, url), openPage(t, b, url)
		ann.do(chromedp.SendKeys(chromedp.CSS("input"), "<b>Tea</b>\r"))
		ann.await(orders, "<b>Tea</b>")
		bob.do(chromedp.SendKeys(chromedp.CSS("input"), "Jam\r"))
		bob.await(orders, "Jam")
		ann.do(chromedp.Reload(), chromedp.SendKeys(chromedp.CSS("input"), "Milk\r"))
		ann.await(orders, "<b>Tea</b>,Milk")
	}
}

// serveHTML serves a page that needs no icon.
func (a *app) serveHTML(path string, body func() string) {
	a.mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `<!doctype html><link rel="icon" href="data:,">`+body())
	})
}

func TestTheManualsModules(t *testing.T) {
	a, b := newApp(t, mercure.WithAnonymous()), browser(t)
	a.mux.HandleFunc("/books/1", func(w http.ResponseWriter, r *http.Request) {
		a.hub().Discover(w, r, mercure.LinkHints(), mercure.LinkContentType("application/json"))
		a.say("/books/1", `"meanwhile"`)
		_, _ = io.WriteString(w, `"read"`)
	})
	a.mux.Handle("/token", http.RedirectHandler("/token/ann", http.StatusFound))
	var pages []page
	for i, script := range testkit.CodeBlocks("../docs/browser.md", javaScript) {
		path := "/" + strconv.Itoa(i)
		a.serveHTML(path, func() string {
			return `<script>seen = []; show = showState = text => seen.push(text)</script><script type="module">` + script + `</script>`
		})
		pages = append(pages, openPage(t, b, a.server.URL+path))
	}
	pages[1].await("seen", "connecting,open")
	publish(t, a.hub(), mercure.Update{Topic: "/users/ann", Data: `"hers"`, Private: true})
	pages[1].await("seen", "connecting,open,hers")
	pages[0].await("seen", "read,meanwhile")
	a.restart(func() {}) // with a new log
	pages[0].await("seen", "read,meanwhile,read,meanwhile")
}

// The README promises every update across reconnects, or word of a gap.
func TestTheREADMEKeepsItsPromise(t *testing.T) {
	a := newApp(t, mercure.WithAnonymous())
	a.serveHTML("/books", func() string {
		return `<script>seen = []; console.log = text => seen.push(text)</script><script type="module">` + testkit.CodeBlocks("../README.md", javaScript)[0] + `</script>`
	})
	p := openPage(t, browser(t), "http://"+a.link.Addr+"/books")
	a.awaitStreams(1)
	a.say("/books/1", "1")
	p.await("seen", "1")
	a.refuse(http.StatusBadGateway, func() { a.say("/books/2", "2") })
	p.await("seen", "1,2")
	a.restart(func() {}) // with a new log
	p.await(`performance.getEntriesByType("navigation")[0].type`, "reload")
}

func TestAPageThatResumesFromAnOldValuesIDReloadsOnlyOnce(t *testing.T) {
	store := mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 1}))
	earlier, loads := newHub(t, false, store), new(atomic.Int32)
	id := must(earlier.Publish(t.Context(), mercure.Update{Topic: "/answer", Data: "whole", Retain: true}))
	for range 3 {
		publish(t, earlier, mercure.Update{Topic: "other"})
	}
	a := newApp(t, mercure.WithAnonymous(), store)
	a.serveHTML("/answer", func() string {
		return fmt.Sprintf(`<script type="module">import { connect } from "/mercure.js";
			connect().subscribe("/answer", () => {}, { latest: true, after: %q, onGap: () => location.reload(), onReady: () => document.title = %d })</script>`, id, loads.Add(1))
	})
	openPage(t, browser(t), a.server.URL+"/answer").await("document.title", "2")
	if loads.Load() != 2 {
		t.Errorf("the page was loaded %d times", loads.Load())
	}
}

func TestTheManualsDatastar(t *testing.T) {
	needModules(t)
	a, orders := newApp(t, mercure.WithAnonymous()), new(atomic.Int32)
	a.serveHTML("/shop", func() string {
		var text strings.Builder
		live := must(web.Source{Topics: []mercure.Selector{mercure.Exact("/orders")}}.HTML(a.hub()))
		_ = template.Must(template.New("").Parse(testkit.CodeBlocks("../docs/htmx-turbo.md", "html")[0])).Execute(&text, struct{ Live template.HTML }{live})
		return `<script type="module" src="/mercure.js"></script><script type="module" src="/node_modules/@starfederation/datastar/dist/datastar.js"></script>
			<p id="orders">0</p>` + text.String()
	})
	a.mux.HandleFunc("/orders", func(w http.ResponseWriter, _ *http.Request) {
		count := orders.Load()
		time.Sleep(150 * time.Millisecond) // a slow handler
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = fmt.Fprintf(w, "event: datastar-merge-fragments\ndata: fragments <p id=\"orders\">%d</p>\n\n", count)
	})
	p := openPage(t, browser(t), "http://"+a.link.Addr+"/shop")
	order := func() {
		orders.Add(1)
		a.say("/orders", "changed")
	}
	order()
	p.await("orders.textContent", "1")
	a.cut(order)
	p.await("orders.textContent", "2")
	awaitValue(t, "whether the page changes during a flood", "true", func() string {
		order()
		return must(p.eval("orders.textContent > 2"))
	})
	p.await("orders.textContent", fmt.Sprint(orders.Load()))
}

func TestTheModuleInstallsWithNpm(t *testing.T) {
	needModules(t)
	a, dir := newApp(t, mercure.WithAnonymous()), t.TempDir()
	a.say("/books/1", "sold")
	check(t, os.WriteFile(filepath.Join(dir, "package.json"), []byte(`{"type":"module"}`), 0o600))
	check(t, os.WriteFile(filepath.Join(dir, "main.ts"), []byte(`import { connect, type Update } from "@mercure/mercure";
		connect(); // as at the top of a module that is rendered on a server, where the default URL has no base
		const hub = connect({ url: "`+a.server.URL+mercure.Path+`", shareTabs: true });
		hub.subscribe("/books/{id}", (update: Update) => { console.log(update.topics[0], update.data); hub.close() }, { after: "earliest" });
		// @ts-expect-error
		() => hub.subscribe(1, () => {});`), 0o600))
	var out []byte
	for _, args := range [][]string{
		{"npm", "install", "--offline", "--no-audit", "--no-fund", "--install-links", must(filepath.Abs("../web"))},
		{must(filepath.Abs("node_modules/.bin/tsc")), "--strict", "--module", "nodenext", "main.ts"},
		{"node", "main.js"},
	} {
		cmd := exec.CommandContext(t.Context(), testkit.Need(t, args[0]), args[1:]...)
		cmd.Dir = dir
		var err error
		if out, err = cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", args[0], err, out)
		}
	}
	if string(out) != "/books/1 sold\n" {
		t.Errorf("it printed %q", out)
	}
}
