package interop

import (
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/mercure/mercure/internal/testkit"
)

// narrow passes on 20 kB a second, which is a fifth of what the gauges publish.
type narrow struct{ io.ReadCloser }

func (n narrow) Read(p []byte) (int, error) {
	read, err := n.ReadCloser.Read(p[:min(len(p), 1000)])
	time.Sleep(time.Duration(read) * time.Second / 20_000)
	return read, err
}

func TestDashboard(t *testing.T) {
	b, program := browser(t), testkit.Build(t, "github.com/mercure/mercure/examples/dashboard")
	address := must(url.Parse(testkit.StartServer(t, exec.Command(program, "-history=3000"))))
	forward := httputil.NewSingleHostReverseProxy(address)
	forward.ModifyResponse = func(resp *http.Response) error {
		resp.Body = narrow{resp.Body}
		return nil
	}
	const (
		answer    = `document.getElementById("answer").textContent`
		published = `Number(document.getElementById("published").textContent)`
		received  = `Number(document.getElementById("received").textContent)`
		dials     = `document.querySelectorAll(".dial").length`
		idle      = `!document.getElementById("ask").disabled`
		// record notes each text that the answer has from now on.
		record = `(window.texts = [], new MutationObserver(() => texts.push(` + answer + `)).observe(document.getElementById("answer"), {childList: true}))`
	)
	slow, p := openPage(t, b, serve(t, forward).URL), openPage(t, b, address.String())
	p.await(status+"+"+dials+"+"+idle, "live20true")

	p.do(chromedp.Click(chromedp.CSS("#ask")))
	p.await(answer+`.includes("a page reads")`, "true")
	p.do(chromedp.Reload())
	p.await(answer+`.includes("a page reads")`, "true")
	must(p.eval(record))
	p.checkLayout("dashboard")
	p.await(idle, "true")
	whole := must(p.eval(answer))
	if !strings.HasPrefix(whole, "Each word") || !strings.HasSuffix(whole, "the whole answer.") {
		t.Errorf("the answer is %q", whole)
	}
	p.await(`texts.every(text => `+answer+`.startsWith(text))`, "true")

	// By now the history has turned over.
	later := must(p.eval(published + " + 4000"))
	p.await(published+" > "+later, "true")
	fresh := openPage(t, b, must(p.eval("location.href")))
	fresh.await(answer, whole)
	fresh.await(status+"+"+dials+`+document.getElementById("job").textContent.slice(0, 3)`, "live20run")

	inspector := testkit.Client{T: t, HTTP: http.DefaultClient, URL: address.String() + "/debug/mercure?get=values"}
	inspector.Do("GET", "", "").Expect(t, 200, "/gauges/node-01")
	rebound := must(http.NewRequest("GET", inspector.URL, nil))
	rebound.Host = intranet
	if reply := must(http.DefaultClient.Do(rebound)); reply.Body.Close() != nil || reply.StatusCode != 403 {
		t.Errorf("under another name, the inspector answers %s", reply.Status)
	}

	slow.await(published+" > "+later, "true")
	if got := must(slow.eval(received + " * 5 < " + published)); got != "true" {
		t.Errorf("the slow page was sent %s updates of %s", must(slow.eval(received)), must(slow.eval(published)))
	}
}
