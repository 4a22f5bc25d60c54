package interop

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/resumable"
)

// bundle compiles JSX, with what it imports from npm, into one module.
func bundle(t *testing.T, source string) string {
	needModules(t)
	cmd, log := exec.Command("node_modules/.bin/esbuild", "--bundle", "--format=esm", "--loader=jsx", "--jsx=automatic"), new(testkit.Log)
	cmd.Stdin, cmd.Stderr = strings.NewReader(source), log
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, log)
	}
	return string(out)
}

func TestTheAISDKResumesOnAnotherNode(t *testing.T) {
	const manual = "../docs/streaming.md"
	script := bundle(t, testkit.CodeBlocks(manual, "jsx")[0]+`
		import { createRoot } from "react-dom/client";
		createRoot(document.getElementById("root")).render(<Chat id={location.hash.slice(1)} />);`)
	t.Setenv("REDIS_ADDR", testkit.Redis(t).Start().Addr)
	var (
		nodes   [2]http.Handler
		current atomic.Int32
	)
	for i := range nodes {
		nodes[i] = httputil.NewSingleHostReverseProxy(must(url.Parse(startProgram(t, manual, 0, t.TempDir()))))
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/api/", func(w http.ResponseWriter, r *http.Request) { nodes[current.Load()].ServeHTTP(w, r) })
	mux.HandleFunc("/app.js", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/javascript")
		_, _ = io.WriteString(w, script)
	})
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `<!doctype html><link rel="icon" href="data:,"><div id="root"></div><script type="module" src="/app.js"></script>`)
	})
	const (
		answer = `[...document.querySelectorAll(".assistant")].map(p => p.textContent).join("|")`
		state  = `document.querySelector("main").dataset.status`
	)
	whole := ""
	for n := range 60 {
		whole += fmt.Sprint(n+1, " ")
	}
	b, site := browser(t), serve(t, mux).URL
	ask := func(chat string) page {
		current.Store(0)
		p := openPage(t, b, site+"/#"+chat)
		p.do(chromedp.Click(chromedp.CSS("#ask")))
		p.await(answer+`.startsWith("1 2 3 ")`, "true")
		current.Store(1)
		return p
	}

	reloaded := ask("first")
	reloaded.do(chromedp.Reload())
	reloaded.await(answer+"+"+state, whole+"ready")

	first := ask("second")
	second := openPage(t, b, site+"/#second")
	second.await(answer+`.startsWith("1 2 3 ")`, "true")
	second.do(chromedp.Click(chromedp.CSS("#stop")))
	first.await(state, "ready")
	partial := must(first.eval(answer))
	second.await(answer+"+"+state, partial+"ready")
	if partial == whole || !strings.HasPrefix(whole, partial) {
		t.Errorf("after the cancellation the answer is %q", partial)
	}
}

func TestTheManualsEventSourceResumesAStream(t *testing.T) {
	streams, mux := resumable.New(newHub(t, false)), http.NewServeMux()
	mux.HandleFunc("/answers/1", func(w http.ResponseWriter, r *http.Request) { _ = streams.ServeEvents(w, r, "1") })
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `<!doctype html><link rel="icon" href="data:,"><p id="answer"></p><p id="outcome"></p><script>`+testkit.CodeBlocks("../docs/streaming.md", javaScript)[0]+`</script>`)
	})
	server, w := serve(t, mux), must(streams.Create(t.Context(), "1"))
	must(io.WriteString(w, "<b>caf\xc3"))
	p := openPage(t, browser(t), server.URL)
	p.await("answer.textContent", "<b>caf")
	server.CloseClientConnections()
	must(io.WriteString(w, "\xa9\r\n"))
	check(t, w.Close())
	p.await("answer.textContent + outcome.textContent", "<b>café\r\ncomplete")
}
