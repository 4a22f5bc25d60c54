package interop

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/quic-go/quic-go/http3"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/inspect"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
	"github.com/mercure/mercure/web"
)

// serveHTTP3 serves a handler with quic-go on loopback. quic-go's server sends whatever headers a handler
// sets, and its client refuses a reply with a connection-specific one, as RFC 9114 requires.
func serveHTTP3(t *testing.T, handler http.Handler, path string) testkit.Client {
	certified := httptest.NewTLSServer(nil) // only for its certificate, and a client that trusts it
	certified.Close()
	socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
	server := &http3.Server{Handler: handler, TLSConfig: http3.ConfigureTLSConfig(certified.TLS)}
	go func() { _ = server.Serve(socket) }()
	transport := &http3.Transport{TLSClientConfig: certified.Client().Transport.(*http.Transport).TLSClientConfig}
	t.Cleanup(func() {
		_ = transport.Close()
		_ = server.Close()
		_ = socket.Close()
	})
	return testkit.Client{T: t, HTTP: &http.Client{Transport: transport}, URL: "https://" + socket.LocalAddr().String() + path}
}

func TestHTTP3StreamsAndShutdown(t *testing.T) {
	onBothPaths(t, func(t *testing.T, detached bool) {
		hub := newHub(t, detached)
		c := serveHTTP3(t, hub, mercure.Path)
		if stream := exercise(t, hub, c); stream.ProtoMajor != 3 {
			t.Error("the stream is", stream.Proto)
		}

		c.Do("GET", "?topic=a", "").Expect(t, 503, "")
		eventSource := c.Listen("?topic=a", "Accept: text/event-stream", "Cache-Control: no-cache", "Pragma: no-cache")
		eventSource.ExpectEnd()
		if eventSource.Retry == "" {
			t.Error("an EventSource was not told when to reconnect")
		}
	})
}

func TestHTTP3RepliesOfEveryHandlerAreValid(t *testing.T) {
	hub := newHub(t, true, mercure.WithLimits(mercure.Limits{UpdateBytes: 1000}))
	mux := http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	mux.Handle("/mercure.js", web.Handler())
	mux.Handle("/inspect/", inspect.Handler(hub, func(*http.Request) bool { return true }))
	mux.Handle("/book", prep.New(hub).Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "a book")
	})))
	c := serveHTTP3(t, mux, "")

	c.Do("GET", "/mercure.js", "").Expect(t, 200, "export")
	c.Do("GET", "/inspect/", "").Expect(t, 200, "")
	c.Do("HEAD", mercure.Path+"?topic=a", "").Expect(t, 200, "")
	c.Do("POST", mercure.Path, "topic=a").Expect(t, 401, "")
	c.Do("POST", mercure.Path, "topic=a&data="+strings.Repeat("x", 100_000), publisher).Expect(t, 413, "")

	notifications, err := c.Try("GET", "/book", "", "Accept-Events: PREP")
	check(t, err)
	defer notifications.Body.Close()
	c.Do("DELETE", "/book", "").Expect(t, 200, "")
	if body := string(must(io.ReadAll(notifications.Body))); !strings.Contains(body, "Method: DELETE") {
		t.Errorf("the PREP stream is %q", body)
	}

	check(t, hub.Shutdown(t.Context()))
	c.Do("GET", "/book", "", "Accept-Events: PREP").Expect(t, 200, "a book")
}
