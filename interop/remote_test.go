package interop

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mercure/mercure/internal/testkit"
)

// withRemotePage serves a page that a test can drive, in front of a handler.
func withRemotePage(next http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", next)
	mux.Handle("/testdata/", http.FileServer(http.Dir(".")))
	mux.HandleFunc("/remote", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `<!doctype html><link rel="icon" href="data:,"><body><script type="module" src="/testdata/remote.js"></script>`)
	})
	return mux
}

// A remote is a page in any engine that evaluates what it is sent. It asks for
// that on a port of its own, so that breaking the page's server leaves it be.
type remote struct {
	t                    *testing.T
	url                  string // what a browser must open
	mu                   sync.Mutex
	expressions, answers chan string
}

// newRemote returns a page of the server at a host and port, yet to be opened.
func newRemote(t *testing.T, host, serverPort string) *remote {
	p := &remote{t: t, expressions: make(chan string), answers: make(chan string, 1)}
	control := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer, _ := io.ReadAll(r.Body)
		w.Header().Set("Access-Control-Allow-Origin", "*")
		select {
		case p.answers <- string(answer):
		case <-t.Context().Done():
		}
		select {
		case expression := <-p.expressions:
			_, _ = io.WriteString(w, expression)
		case <-t.Context().Done():
			w.WriteHeader(http.StatusGone)
		}
	}))
	p.url = "http://" + host + ":" + serverPort + "/remote#http://" + host + ":" + port(control.Listener.Addr().String())
	return p
}

func (p *remote) answer() string {
	p.t.Helper()
	select {
	case answer := <-p.answers:
		return answer
	case <-time.After(testkit.Patience):
		p.t.Fatal("the page does not answer")
		return ""
	}
}

// send hands the page a script and does not wait for its answer, which a script that
// stops or closes the page may hold back. Take the answer before the next eval.
func (p *remote) send(script string) {
	p.t.Helper()
	select {
	case p.expressions <- script:
	case <-time.After(testkit.Patience):
		p.t.Fatal("the page has stopped asking")
	}
}

// eval returns the value of a script, awaited, as text.
func (p *remote) eval(script string) string {
	p.t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.send(script)
	answer := p.answer()
	if strings.HasPrefix(answer, "threw ") {
		p.t.Fatalf("%s\n%s", script, answer)
	}
	return answer
}

// await waits until an expression has a value.
func (p *remote) await(expression, want string) {
	p.t.Helper()
	awaitValue(p.t, expression, want, func() string { return p.eval(expression) })
}

// launch starts a browser on a page that can open others.
func (e engine) launch(t *testing.T) *remote {
	top := newRemote(t, "127.0.0.1", port(serve(t, withRemotePage(http.NotFoundHandler())).Listener.Addr().String()))
	e.start(t, top.url)
	top.answer()
	return top
}

// frame opens a page of another server, in a frame that stops when t ends.
// It is never removed, which would hang WebKitGTK.
func (p *remote) frame(t *testing.T, host, address string) *remote {
	// Once in a great while, Firefox never loads a frame.
	for range 3 {
		inner := newRemote(t, host, port(address))
		p.eval(`document.body.append(Object.assign(document.createElement("iframe"), {src: ` + strconv.Quote(inner.url) + `, width: 20, height: 20}))`)
		select {
		case <-inner.answers:
			return inner
		case <-time.After(testkit.Patience / 2):
			t.Log("a frame has not loaded")
		}
	}
	t.Fatal("no frame loads")
	return nil
}

// tab opens a page of a server in a tab of its own, which closes when t ends.
func (p *remote) tab(t *testing.T, host, address string) *remote {
	inner := newRemote(t, host, port(address))
	p.eval(`open(` + strconv.Quote(inner.url) + `, "_blank", "noopener")`)
	inner.answer()
	return inner
}
