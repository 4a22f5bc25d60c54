package interop

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

var check = testkit.Check

func must[T any](value T, err error) T { return testkit.Must(value, err) }

// onBothPaths runs a test with ordinary streams and with detached ones.
func onBothPaths(t *testing.T, test func(t *testing.T, detached bool)) {
	t.Run("ordinary", func(t *testing.T) { test(t, false) })
	t.Run("detached", func(t *testing.T) { test(t, true) })
}

func newHub(t *testing.T, detached bool, options ...mercure.Option) *mercure.Hub {
	if options = append(options, mercure.WithSecret(testkit.Secret), mercure.WithAnonymous()); detached {
		options = append(options, mercure.WithDetachedStreams())
	}
	hub := must(mercure.New(options...))
	t.Cleanup(func() { _ = hub.Close() })
	return hub
}

func serve(t *testing.T, handler http.Handler) *httptest.Server {
	server := httptest.NewServer(handler)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server
}

func publish(t *testing.T, hub *mercure.Hub, u mercure.Update) {
	must(hub.Publish(t.Context(), u))
}

func needModules(t *testing.T) {
	if _, err := os.Stat("node_modules"); err != nil {
		testkit.Missing(t, "node_modules (run npm ci)")
	}
}

// serveModule serves npm's packages, whose imports may leave out ".js".
func serveModule(w http.ResponseWriter, r *http.Request) {
	http.ServeFile(w, r, "."+strings.TrimSuffix(r.URL.Path, ".js")+".js")
}

// run runs a script from testdata, and returns what it prints.
func run(t *testing.T, program, script string, args ...string) string {
	t.Helper()
	if program == "node" {
		needModules(t)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*testkit.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, testkit.Need(t, program), append([]string{"testdata/" + script}, args...)...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

// browser starts Chromium, which can reach nothing but loopback.
func browser(t *testing.T) context.Context {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testkit.Need(t, "chromium", "/usr/bin/google-chrome*")),
		chromedp.WSURLReadTimeout(testkit.Patience), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"),
	)
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, timedOut := context.WithTimeout(context.Background(), 3*testkit.Patience)
	ctx, killed := chromedp.NewExecAllocator(ctx, options...)
	ctx, closed := chromedp.NewContext(ctx)
	t.Cleanup(func() { closed(); killed(); timedOut() })
	check(t, chromedp.Do(ctx))
	return ctx
}

// A page is a tab with cookies of its own.
type page struct {
	t   *testing.T
	ctx context.Context
}

func openPage(t *testing.T, browser context.Context, url string) page {
	ctx, cancel := chromedp.NewContext(browser, chromedp.WithNewBrowserContext())
	t.Cleanup(cancel)
	p := page{t, ctx}
	p.do(chromedp.EmulateViewport(1000, 620), chromedp.Navigate(url))
	return p
}

func (p page) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	check(p.t, chromedp.Do(p.ctx, steps...))
}

// eval returns the value of an expression, awaited, as text.
func (p page) eval(expression string) (string, error) {
	return chromedp.Run(p.ctx, chromedp.Evaluate[string](`(async () => String(await (`+expression+`)))()`, chromedp.EvalAwaitPromise))
}

// await waits until an expression has a value.
func (p page) await(expression, want string) {
	p.t.Helper()
	awaitValue(p.t, expression, want, func() string {
		got, _ := p.eval(expression) // it fails while the page loads
		return got
	})
}

func awaitValue(t *testing.T, expression, want string, eval func() string) {
	t.Helper()
	var got string
	for start := time.Now(); time.Since(start) < testkit.Patience; time.Sleep(50 * time.Millisecond) {
		if got = eval(); got == want {
			return
		}
	}
	t.Fatalf("%s is %q, want %q", expression, got, want)
}
