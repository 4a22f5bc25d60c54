package interop

import (
	"bufio"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	gingzip "github.com/gin-contrib/gzip"
	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	"github.com/labstack/echo/v4"
	echomiddleware "github.com/labstack/echo/v4/middleware"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// gzipWriter is the compression middleware that people write for net/http.
type gzipWriter struct {
	http.ResponseWriter
	zip *gzip.Writer
}

func (w gzipWriter) Write(p []byte) (int, error) { return w.zip.Write(p) }
func (w gzipWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
func (w gzipWriter) Flush() {
	_ = w.zip.Flush()
	_ = http.NewResponseController(w.ResponseWriter).Flush()
}

// stacks mount the hub behind each framework's logger, recoverer and timeout,
// and its compression if asked.
var stacks = map[string]func(hub http.Handler, timeout time.Duration, compress bool) http.Handler{
	"stdlib": func(hub http.Handler, timeout time.Duration, compress bool) http.Handler {
		mux := http.NewServeMux()
		mux.Handle(mercure.Path, hub)
		mux.Handle(mercure.Path+"/", hub)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r, cancel := withTimeout(r, timeout)
			defer cancel()
			if compress {
				w.Header().Set("Content-Encoding", "gzip")
				zip := gzip.NewWriter(w)
				defer zip.Close()
				w = gzipWriter{w, zip}
			}
			mux.ServeHTTP(w, r)
		})
	},
	"chi": func(hub http.Handler, timeout time.Duration, compress bool) http.Handler {
		r := chi.NewRouter()
		r.Use(chimiddleware.RequestLogger(&chimiddleware.DefaultLogFormatter{Logger: log.New(io.Discard, "", 0)}), chimiddleware.Recoverer, chimiddleware.Timeout(timeout))
		if compress {
			r.Use(chimiddleware.Compress(5, "text/*"))
		}
		r.Mount(mercure.Path, hub)
		return r
	},
	"gin": func(hub http.Handler, timeout time.Duration, compress bool) http.Handler {
		gin.SetMode(gin.ReleaseMode)
		r := gin.New()
		r.Use(gin.LoggerWithWriter(io.Discard), gin.Recovery(), func(c *gin.Context) {
			request, cancel := withTimeout(c.Request, timeout)
			defer cancel()
			c.Request = request
			c.Next()
		})
		if compress {
			r.Use(gingzip.Gzip(gingzip.DefaultCompression))
		}
		r.Any(mercure.Path, gin.WrapH(hub))
		r.Any(mercure.Path+"/*rest", gin.WrapH(hub))
		return r
	},
	"echo": func(hub http.Handler, timeout time.Duration, compress bool) http.Handler {
		e := echo.New()
		e.Use(echomiddleware.RequestLoggerWithConfig(echomiddleware.RequestLoggerConfig{
			LogStatus: true, LogValuesFunc: func(echo.Context, echomiddleware.RequestLoggerValues) error { return nil },
		}), echomiddleware.Recover(), echomiddleware.ContextTimeout(timeout))
		if compress {
			e.Use(echomiddleware.Gzip())
		}
		e.Any(mercure.Path+"*", echo.WrapHandler(hub))
		return e
	},
}

func withTimeout(r *http.Request, timeout time.Duration) (*http.Request, func()) {
	ctx, cancel := context.WithTimeout(r.Context(), timeout)
	return r.WithContext(ctx), cancel
}

var publisher = testkit.Bearer(testkit.Sign(`{"mercure":{"publish":["*"]}}`))

// exercise checks that small events arrive at once, and that a shutdown ends
// the stream cleanly with a retry delay.
func exercise(t *testing.T, hub *mercure.Hub, c testkit.Client) *testkit.Stream {
	stream := c.Listen("?topic=a")
	for _, data := range []string{"1", "2"} {
		c.Do("POST", "", "topic=a&data="+data, publisher).Expect(t, 200, "urn:")
		stream.Expect(data)
	}
	check(t, hub.Shutdown(t.Context()))
	if stream.ExpectEnd(); stream.Retry == "" {
		t.Error("the stream ended without a retry delay")
	}
	return stream
}

const notDetached = "could not be detached"

// serveCountingHijacks serves a hub's stack, and counts the connections that are taken from net/http.
func serveCountingHijacks(t *testing.T, handler http.Handler) (testkit.Client, *atomic.Int32) {
	hijacked := new(atomic.Int32)
	server := httptest.NewUnstartedServer(handler)
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateHijacked {
			hijacked.Add(1)
		}
	}
	server.Start()
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return testkit.Client{T: t, HTTP: server.Client(), URL: server.URL + mercure.Path}, hijacked
}

func TestFrameworks(t *testing.T) {
	for name, stack := range stacks {
		for _, compress := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " compress=", compress), func(t *testing.T) {
				onBothPaths(t, func(t *testing.T, detached bool) {
					var logged testkit.Log
					hub := newHub(t, detached, mercure.WithLogger(logged.Logger()))
					c, hijacked := serveCountingHijacks(t, stack(hub, time.Hour, compress))
					if stream := exercise(t, hub, c); stream.Uncompressed != compress {
						t.Errorf("compressed: %v", stream.Uncompressed)
					}
					var wantHijacked, wantWarnings int
					switch {
					case detached && !compress && runtime.GOOS == "linux":
						wantHijacked = 1
					case detached:
						wantWarnings = 1
					}
					if n := int(hijacked.Load()); n != wantHijacked || logged.Count(notDetached) != wantWarnings {
						t.Errorf("%d streams were detached, want %d, and %d warnings:\n%s", n, wantHijacked, wantWarnings, &logged)
					}
				})
			})
		}
		t.Run(name+" presence", func(t *testing.T) {
			server := serve(t, stack(newHub(t, false, mercure.WithPresence()), time.Hour, false))
			c := testkit.Client{T: t, HTTP: server.Client(), URL: server.URL + mercure.Path}
			c.Listen("?topic=/a/b")
			c.Do("GET", "/subscriptions/%2Fa%2Fb", "", testkit.Bearer(testkit.Sign(`{"mercure":{"subscribe":["*"]}}`))).Expect(t, 200, `"topic":"/a/b"`)
		})
		t.Run(name+" timeout", func(t *testing.T) {
			var logged testkit.Log
			hub := newHub(t, false, mercure.WithLogger(logged.Logger()))
			server := serve(t, stack(hub, 300*time.Millisecond, true))
			c := testkit.Client{T: t, HTTP: server.Client(), URL: server.URL + mercure.Path}
			cursor := c.Listen("?topic=a&cursor_events").ExpectEnd()
			publish(t, hub, mercure.Update{Topic: "a", Data: "meanwhile"})
			c.Listen("?topic=a", "Last-Event-ID: "+cursor).Expect("meanwhile")
			if n := logged.Count("a timeout middleware"); n != 1 {
				t.Errorf("%d warnings:\n%s", n, &logged)
			}
		})
	}
}

// These are writers that gin middleware puts around gin's own.
type (
	opaqueGinWriter     struct{ gin.ResponseWriter }
	unwrappingGinWriter struct{ gin.ResponseWriter }
	refusingGinWriter   struct{ unwrappingGinWriter }
)

func (w unwrappingGinWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w unwrappingGinWriter) Write(p []byte) (int, error) {
	w.Header().Set("X-Late", "set at the first write")
	return w.ResponseWriter.Write(p)
}

func (refusingGinWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return nil, nil, errors.New("this middleware must see every byte")
}

func TestDetachingThroughGinMiddleware(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("streams are detached on Linux only")
	}
	for name, test := range map[string]struct {
		wrap    func(gin.ResponseWriter) gin.ResponseWriter
		refusal string // empty if the stream is detached
	}{
		"with Unwrap":    {func(w gin.ResponseWriter) gin.ResponseWriter { return unwrappingGinWriter{w} }, ""},
		"without Unwrap": {func(w gin.ResponseWriter) gin.ResponseWriter { return opaqueGinWriter{unwrappingGinWriter{w}} }, "opaqueGinWriter needs an Unwrap method"},
		"that refuses":   {func(w gin.ResponseWriter) gin.ResponseWriter { return refusingGinWriter{unwrappingGinWriter{w}} }, "must see every byte"},
	} {
		t.Run(name, func(t *testing.T) {
			var logged testkit.Log
			hub := newHub(t, true, mercure.WithLogger(logged.Logger()))
			gin.SetMode(gin.ReleaseMode)
			router := gin.New()
			router.Use(func(c *gin.Context) { c.Writer = test.wrap(c.Writer) })
			router.Any(mercure.Path, gin.WrapH(hub))
			c, hijacked := serveCountingHijacks(t, router)
			if stream := exercise(t, hub, c); stream.Header.Get("X-Late") == "" {
				t.Error("the middleware's header is missing")
			}
			if detached := hijacked.Load() == 1; detached != (test.refusal == "") {
				t.Errorf("detached: %v\n%s", detached, &logged)
			}
			if test.refusal != "" && logged.Count(test.refusal) != 1 {
				t.Errorf("the cause is not logged once:\n%s", &logged)
			}
		})
	}
}
