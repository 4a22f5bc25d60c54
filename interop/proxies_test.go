package interop

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// nginx starts a proxy with default settings, apart from those given.
func nginx(t *testing.T, upstream, settings string) string {
	program, dir, addr := testkit.Need(t, "nginx", "/usr/sbin/nginx"), t.TempDir(), testkit.FreeAddr()
	config := filepath.Join(dir, "nginx.conf")
	check(t, os.WriteFile(config, fmt.Appendf(nil, `daemon off; master_process off; pid nginx.pid; events {}
		http { access_log off; client_body_temp_path b; proxy_temp_path p; fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;
			server { listen %s; location / { proxy_pass %s; %s } } }`, addr, upstream, settings), 0o600))
	testkit.Start(t, exec.Command(program, "-p", dir, "-e", "error.log", "-c", config))
	testkit.AwaitPort(t, addr)
	return "http://" + addr + mercure.Path
}

// varnish starts a cache with its built-in rules.
func varnish(t *testing.T, upstream string) string {
	program, addr := testkit.Need(t, "varnishd", "/usr/sbin/varnishd"), testkit.FreeAddr()
	testkit.StartGroup(t, exec.Command(program, "-F", "-j", "none", "-T", "none", "-n", t.TempDir(), "-a", addr, "-b", upstream))
	testkit.AwaitPort(t, addr)
	return "http://" + addr + mercure.Path
}

// haproxy starts a proxy with the manual's settings.
func haproxy(t *testing.T, upstream string) string {
	program, addr := testkit.Need(t, "haproxy", "/usr/sbin/haproxy"), testkit.FreeAddr()
	settings := regexp.MustCompile("(?s)```haproxy\n(.*?)```").FindSubmatch(must(os.ReadFile("../docs/deployment.md")))[1]
	config := filepath.Join(t.TempDir(), "haproxy.cfg")
	check(t, os.WriteFile(config, fmt.Appendf(settings, "listen hub\n bind %s\n server one %s\n", addr, upstream), 0o600))
	testkit.Start(t, exec.Command(program, "-db", "-f", config))
	testkit.AwaitPort(t, addr)
	return "http://" + addr + mercure.Path
}

// There are no heartbeats, so whatever a proxy holds back never arrives.
func TestBehindProxies(t *testing.T) {
	for name, c := range map[string]struct {
		start    func(t *testing.T, upstream string) string
		showsCut bool // HTTP/1.0 has no way to
	}{
		"nginx": {func(t *testing.T, upstream string) string { return nginx(t, "http://"+upstream, "") }, false},
		"nginx with HTTP/1.1": {func(t *testing.T, upstream string) string {
			return nginx(t, "http://"+upstream, "proxy_http_version 1.1;")
		}, true},
		"Varnish": {varnish, true},
		"HAProxy": {haproxy, true},
	} {
		t.Run(name, func(t *testing.T) {
			onBothPaths(t, func(t *testing.T, detached bool) {
				hub := newHub(t, detached, mercure.WithHeartbeat(0))
				link := testkit.NewProxy(t, serve(t, hub).Listener.Addr().String())
				client := testkit.Client{T: t, HTTP: http.DefaultClient, URL: c.start(t, link.Addr)}

				browser := client.Listen("?topic=b", "Accept: text/event-stream", "Cache-Control: no-cache", "Pragma: no-cache")
				cursor := must(browser.Block())
				if cursor.Type != "mercure-cursor" {
					t.Errorf("a browser's first block is %+v", cursor)
				}
				link.SetDown(true)
				if _, err := io.Copy(io.Discard, browser.Body); (err != nil) != c.showsCut {
					t.Errorf("the hub's crash looks like %v", err)
				}
				link.SetDown(false)
				publish(t, hub, mercure.Update{Topic: "b", Data: "replayed"})
				client.Listen("?topic=b", "Last-Event-ID: "+cursor.ID).Expect("replayed")
				exercise(t, hub, client)
			})
		})
	}
}

func TestHeartbeatsOutlastAProxysIdleLimit(t *testing.T) {
	onBothPaths(t, func(t *testing.T, detached bool) {
		hub := newHub(t, detached, mercure.WithHeartbeat(100*time.Millisecond))
		stream := testkit.Client{T: t, HTTP: http.DefaultClient, URL: nginx(t, serve(t, hub).URL, "proxy_read_timeout 1s;")}.Listen("?topic=a")
		for range 15 { // which takes longer than the limit
			must(stream.Line())
		}
		publish(t, hub, mercure.Update{Topic: "a", Data: "still open"})
		stream.Expect("still open")
	})
}
