package interop

import (
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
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

func TestFrameworks(t *testing.T) {
	for name, stack := range stacks {
		for _, compress := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " compress=", compress), func(t *testing.T) {
				onBothPaths(t, func(t *testing.T, detached bool) {
					hub := newHub(t, detached)
					server := serve(t, stack(hub, time.Hour, compress))
					if stream := exercise(t, hub, testkit.Client{T: t, HTTP: server.Client(), URL: server.URL + mercure.Path}); stream.Uncompressed != compress {
						t.Errorf("compressed: %v", stream.Uncompressed)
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
