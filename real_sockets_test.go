package mercure_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5/middleware"
	"golang.org/x/net/netutil"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
)

// These tests use real sockets and the real clock, with short settings. They
// wait for what must happen, and never assert how long it took.

func TestTimersOnRealSockets(t *testing.T) {
	t.Run("heartbeat", func(t *testing.T) {
		stream := start(t, open(mercure.WithHeartbeat(5*time.Millisecond))...).Listen("?topic=a")
		for range 4 {
			if line := must(stream.Line()); line != ":\n" {
				t.Fatalf("got %q", line)
			}
		}
	})
	t.Run("lifetime", func(t *testing.T) {
		s := start(t, open(mercure.WithStreamLifetime(20*time.Millisecond))...)
		stream := s.Listen("?topic=a", native...)
		cursor := stream.ExpectEnd()
		if stream.Retry == "" || cursor == "" {
			t.Errorf("the stream ended with the retry %q and the cursor %q", stream.Retry, cursor)
		}
	})
	t.Run("expiry", func(t *testing.T) {
		s := start(t, mercure.WithAuthorizer(func(*http.Request) (mercure.Grant, error) {
			return mercure.Grant{Expires: time.Now().Add(300 * time.Millisecond)}, nil
		}))
		s.Listen("?topic=a").ExpectEnd()
		if s.awaitStreams(0); s.log.Count("reason=expired") != 1 {
			t.Error(s.log)
		}
	})
	t.Run("stalled write", func(t *testing.T) {
		s := start(t, open(mercure.WithWriteTimeout(50*time.Millisecond))...)
		stream := s.Listen("?topic=a")
		for range 30 {
			s.say("a", strings.Repeat("x", 1_000_000))
		}
		s.awaitStreams(0)
		if n, _ := io.Copy(io.Discard, stream.Body); n >= 30_000_000 || s.log.Count("stream ended") != 1 {
			t.Errorf("the stream ended after %d bytes:\n%s", n, s.log)
		}
	})
	t.Run("server timeouts", func(t *testing.T) {
		s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) {
			s.Config.Handler, s.Config.ReadTimeout, s.Config.WriteTimeout = hub, 250*time.Millisecond, 250*time.Millisecond
		}, open(mercure.WithHeartbeat(100*time.Millisecond))...)
		stream := s.Listen("?topic=a")
		for range 5 {
			must(stream.Line())
		}
		s.say("a", "late")
		stream.Expect("late")
	})
}

func TestTimeoutMiddlewareEndsStreamsCleanlyWithOneWarning(t *testing.T) {
	hidden := wrapWriter(func(w http.ResponseWriter) http.ResponseWriter { return noHijack{unwrapOnly{w}} })
	s := wrapped(t, func(h http.Handler) http.Handler { return middleware.Timeout(200 * time.Millisecond)(hidden(h)) }, open()...)
	cursor := s.Listen("?topic=a", native...).ExpectEnd()
	s.say("a", "meanwhile")
	again := s.Listen("?topic=a", "Last-Event-ID: "+cursor)
	again.Expect("meanwhile")
	if again.ExpectEnd(); s.log.Count("timeout middleware") != 1 {
		t.Error(s.log)
	}
}

type noHijack struct{ unwrapOnly }

func (noHijack) Hijack() (net.Conn, *bufio.ReadWriter, error) { panic("this wrapper cannot hijack") }

func TestDetachedStreamLeavesItsHandlerAndKeepsHeaders(t *testing.T) {
	if !detached || runtime.GOOS != "linux" {
		t.Skip("this is about detached streams")
	}
	returned := make(chan struct{})
	s := wrapped(t, func(hub http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Request-Id", "7")
			hub.ServeHTTP(w, r)
			close(returned)
		})
	}, open()...)
	stream := s.Listen("?topic=a")
	<-returned
	s.say("a", "1")
	stream.Expect("1")
	expectHeader(t, stream.Header, "X-Request-Id", "7")
}

func TestStreamsThatCannotBeDetachedLogEachCauseOnce(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("streams are detached on Linux only")
	}
	behind := func(middleware func(http.Handler) http.Handler) func(*httptest.Server) {
		return func(s *httptest.Server) { s.Config.Handler = middleware(s.Config.Handler) }
	}
	costly := "&topic=/b" + strings.Repeat("{x}-", 60)
	for name, test := range map[string]struct {
		setUp func(*httptest.Server)
		cause string // empty if an ordinary subscriber's stream is detached
	}{
		"plain": {func(*httptest.Server) {}, ""},
		"TLS":   {(*httptest.Server).StartTLS, "uses TLS"},
		"HTTP/2": {func(s *httptest.Server) {
			s.EnableHTTP2 = true
			s.StartTLS()
		}, "not HTTP/1"},
		"compression":      {behind(middleware.Compress(5, "text/event-stream")), "encodes the body"},
		"no Hijack":        {behind(wrapWriter(func(w http.ResponseWriter) http.ResponseWriter { return flushOnly{w} })), "flushOnly"},
		"Hijack panics":    {behind(wrapWriter(func(w http.ResponseWriter) http.ResponseWriter { return noHijack{unwrapOnly{w}} })), "this wrapper cannot hijack"},
		"wrapped listener": {func(s *httptest.Server) { s.Listener = netutil.LimitListener(s.Listener, 10) }, "listener wraps"},
	} {
		t.Run(name, func(t *testing.T) {
			s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) {
				s.Config.Handler = hub
				test.setUp(s)
			}, open()...)
			streams := []*testkit.Stream{s.Listen("?topic=a"), s.Listen("?topic=a"), s.Listen("?topic=a" + costly), s.Listen("?topic=a" + costly)}
			s.say("a", "1")
			for _, stream := range streams {
				stream.Expect("1")
			}
			var want []string
			if detached {
				want = append(want, "selectors are too costly")
			}
			if detached && test.cause != "" {
				want = append(want, test.cause)
			}
			expectDetachWarnings(t, s.log, want)
		})
	}
}

func TestCustomStreamsSayOnceThatTheyAreNotDetached(t *testing.T) {
	s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) {
		s.Config.Handler = prep.New(hub).Middleware(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	}, open()...)
	streams := []*testkit.Stream{s.Listen("", "Accept-Events: PREP"), s.Listen("", "Accept-Events: PREP")}
	check(t, s.hub.Shutdown(t.Context()))
	for _, stream := range streams {
		must(io.ReadAll(stream.Body))
	}
	var want []string
	if detached {
		want = append(want, "Hub.OpenStream")
	}
	expectDetachWarnings(t, s.log, want)
}

// expectDetachWarnings checks that there is one warning for each of the causes, and no other.
func expectDetachWarnings(t *testing.T, log *testkit.Log, causes []string) {
	t.Helper()
	var warnings []string
	for line := range strings.Lines(log.String()) {
		if strings.Contains(line, "could not be detached") {
			warnings = append(warnings, line)
		}
	}
	if len(warnings) != len(causes) {
		t.Errorf("got %q, want %q", warnings, causes)
	}
	for _, cause := range causes {
		if !strings.Contains(strings.Join(warnings, ""), cause) {
			t.Errorf("no warning has %q: %q", cause, warnings)
		}
	}
}

func TestWrappedListener(t *testing.T) {
	s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) {
		s.Config.Handler, s.Listener = hub, netutil.LimitListener(s.Listener, 10)
	}, open()...)
	stays, leaves := s.Listen("?topic=a"), s.Listen("?topic=a")
	s.say("a", "1")
	stays.Expect("1")
	leaves.Close()
	s.awaitStreams(1)
	check(t, s.hub.Shutdown(t.Context()))
	stays.ExpectEnd()
}

func TestHTTP10AsNginxSendsIt(t *testing.T) {
	s := start(t, open()...)
	conn := must(net.Dial("tcp", s.server.Listener.Addr().String()))
	defer conn.Close()
	must(fmt.Fprintf(conn, "GET %s?topic=a HTTP/1.0\r\n\r\n", mercure.Path))
	resp := must(http.ReadResponse(bufio.NewReader(conn), nil))
	defer resp.Body.Close()
	s.send(mercure.Update{Topic: "a", ID: "1", Data: "x"})
	check(t, s.hub.Shutdown(t.Context()))
	if body := string(must(io.ReadAll(resp.Body))); !strings.HasPrefix(body, ":\nid: 1\ndata: x\n\nretry: ") {
		t.Errorf("the body is %q", body)
	}
}

// Python's clients and Varnish wait for more of a body that is not chunked, and
// fetch cannot tell its end from a crash.
func TestHTTP11StreamsAreChunkedSoThatACutShows(t *testing.T) {
	s := start(t, open()...)
	proxy := testkit.NewProxy(t, s.server.Listener.Addr().String())
	s.URL = "http://" + proxy.Addr + mercure.Path
	stream := s.Listen("?topic=a")
	if !slices.Equal(stream.TransferEncoding, []string{"chunked"}) {
		t.Errorf("the transfer encoding is %q", stream.TransferEncoding)
	}
	s.say("a", "1")
	stream.Expect("1")
	proxy.SetDown(true)
	if _, err := stream.Block(); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("the cut looks like %v", err)
	}
}
