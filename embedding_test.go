package mercure_test

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/mercure/mercure"
)

func TestHubWorksWhereverItIsMounted(t *testing.T) {
	routers := map[string]func(hub http.Handler) http.Handler{
		mercure.Path:     mount,
		"/events":        func(hub http.Handler) http.Handler { return hub },
		"/stripped/live": func(hub http.Handler) http.Handler { return http.StripPrefix("/stripped/live", hub) },
		"/api" + mercure.Path: func(hub http.Handler) http.Handler {
			r := chi.NewRouter()
			r.Route("/api", func(r chi.Router) { r.Mount(mercure.Path, hub) })
			return r
		},
	}
	for path, router := range routers {
		s := wrapped(t, router, open()...)
		s.URL = s.server.URL + path
		stream := s.Listen("?topic=a")
		s.post("topic=a&data=1", publisher).Expect(t, 200, "urn:ulid:")
		stream.Expect("1")
	}
}

func TestOtherMethods(t *testing.T) {
	s := start(t, open()...)
	const allow = "GET, HEAD, POST, QUERY, OPTIONS"
	expectHeader(t, s.Do("PUT", "", "").Expect(t, 405, "GET").Header, "Allow", allow)
	expectHeader(t, s.Do("OPTIONS", "", "").Expect(t, 204, "").Header, "Allow", allow)
	expectHeader(t, s.Do("HEAD", "?topic=a", "").Expect(t, 200, "").Header, "Content-Type", "text/event-stream")
	s.Do("HEAD", "", "").Expect(t, 400, "")
	s.get("/nothing").Expect(t, 404, "nothing at this path")
	s.get("/subscriptions", reader).Expect(t, 404, "WithPresence")
	if n := s.hub.Stats().Streams; n != 0 {
		t.Errorf("%d streams are open", n)
	}
}

func TestServerTimeoutsDoNotCutAnIdleStream(t *testing.T) {
	for _, version := range []int{1, 2} {
		synctest.Test(t, func(t *testing.T) {
			server := &http.Server{ReadTimeout: time.Second, WriteTimeout: time.Second, Protocols: new(http.Protocols)}
			server.Protocols.SetHTTP1(version == 1)
			server.Protocols.SetUnencryptedHTTP2(version == 2)
			s := inBubble(t, server, open()...)
			stream := s.Listen("?topic=a")
			if stream.ProtoMajor != version {
				t.Fatal("the stream is", stream.Proto)
			}
			time.Sleep(3 * time.Second)
			s.say("a", "late")
			stream.Expect("late")
		})
	}
}

func TestHTTP2WithTLS(t *testing.T) {
	s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) {
		s.Config.Handler, s.EnableHTTP2 = hub, true
		s.StartTLS()
	}, open()...)
	stream := s.Listen("?topic=a")
	s.post("topic=a&data=1", publisher)
	if stream.Expect("1"); stream.ProtoMajor != 2 {
		t.Error("the stream is", stream.Proto)
	}
	check(t, s.hub.Shutdown(t.Context()))
	stream.ExpectEnd()
}

// A recorder shows what the hub sets. net/http's HTTP/2 server would remove the header, but others do not.
func TestOnlyHTTP1RepliesAskToCloseTheConnection(t *testing.T) {
	hub := newHub(t, open()...)
	check(t, hub.Shutdown(t.Context()))
	for major, want := range map[int]string{1: "close", 2: "", 3: ""} {
		r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, mercure.Path+"?topic=a", nil)
		r.ProtoMajor = major
		r.Header.Set("Accept", "text/event-stream")
		r.Header.Set("Pragma", "no-cache")
		reply := httptest.NewRecorder()
		hub.ServeHTTP(reply, r)
		expectHeader(t, reply.Header(), "Content-Type", "text/event-stream")
		expectHeader(t, reply.Header(), "Connection", want)
	}
}

type unwrapOnly struct{ http.ResponseWriter }

func (w unwrapOnly) Unwrap() http.ResponseWriter { return w.ResponseWriter }

type flushOnly struct{ http.ResponseWriter }

func (w flushOnly) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }

func wrapWriter(wrap func(http.ResponseWriter) http.ResponseWriter) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(wrap(w), r) })
	}
}

func TestStreamsThroughWrappedWriters(t *testing.T) {
	for warnings, wrap := range []func(http.ResponseWriter) http.ResponseWriter{
		func(w http.ResponseWriter) http.ResponseWriter { return unwrapOnly{w} },
		func(w http.ResponseWriter) http.ResponseWriter { return flushOnly{w} },
	} {
		s := wrapped(t, wrapWriter(wrap), open()...)
		one, two := s.Listen("?topic=a"), s.Listen("?topic=a")
		s.say("a", "1")
		one.Expect("1")
		two.Expect("1")
		if n := s.log.Count("level=WARN") - s.log.Count("could not be detached"); n != warnings {
			t.Errorf("%d warnings, want %d:\n%s", n, warnings, s.log)
		}
	}
}

func TestWriterThatCannotFlushGetsAPrompt500(t *testing.T) {
	s := wrapped(t, func(h http.Handler) http.Handler { return http.TimeoutHandler(h, time.Hour, "") }, open()...)
	s.get("?topic=a").Expect(t, 500, "cannot be streamed")
	if s.log.Count("*http.timeoutWriter") != 1 {
		t.Errorf("the log does not name the wrapper:\n%s", s.log)
	}
}

func TestCompressionDoesNotHoldEventsBack(t *testing.T) {
	s := wrapped(t, middleware.Compress(5, "text/event-stream"), open()...)
	stream := s.Listen("?topic=a")
	s.say("a", "small")
	if stream.Expect("small"); !stream.Uncompressed {
		t.Error("the stream was not compressed, so this shows nothing")
	}
}
