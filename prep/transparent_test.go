package prep_test

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
)

// randomHandler does the same few things, chosen by the seed, each time it is called.
func randomHandler(seed uint64, statuses []int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		random := rand.New(rand.NewPCG(seed, 1))
		body := func() string { return strings.Repeat("<p>", []int{0, 1, 600, 700, 1000, 5000}[random.IntN(6)]) }
		status := func() { w.WriteHeader(statuses[random.IntN(len(statuses))]) }
		h := w.Header()
		headers := []func(){
			func() { h.Set("Vary", "Accept") },
			func() { h.Add("Vary", "Cookie") },
			func() { h.Del("Vary") },
			func() { h.Set("X-Saw-Vary", strings.Join(h["Vary"], ",")) },
			func() { h.Set("Content-Type", "text/x-mine") },
			func() { h["Content-Type"] = nil },
			func() { h.Set("Content-Length", strconv.Itoa(len(body()))) },
			func() { h.Set("ETag", strconv.Itoa(random.Int())) },
			func() { h.Set("Trailer", "Sum") },
			func() { h.Set("Sum", "1") },
			func() { h.Set(http.TrailerPrefix+"Late", "2") },
			func() { time.Sleep(time.Second) },
		}
		all := append([]func(){
			status,
			func() { _, _ = io.WriteString(w, body()) },
			func() { _, _ = w.Write([]byte(body())) },
			func() { _, _ = io.Copy(w, io.LimitReader(strings.NewReader(body()), 1<<20)) },
			func() { _ = http.NewResponseController(w).Flush() },
			func() {
				if flusher, ok := w.(http.Flusher); ok {
					flusher.Flush()
				}
			},
			func() {
				if random.IntN(4) == 0 {
					panic("the handler's")
				}
			},
		}, headers[8:]...)
		for range random.IntN(4) {
			headers[random.IntN(len(headers))]()
		}
		if statuses[0] != http.StatusOK || random.IntN(2) == 0 {
			status()
		}
		for range random.IntN(7) {
			all[random.IntN(len(all))]()
			if random.IntN(4) == 0 {
				headers[4+random.IntN(4)]()
			}
		}
	}
}

// gzipWriter is typical of handwritten middleware: it cannot flush, and it finishes the reply after
// the handler has returned.
type gzipWriter struct {
	http.ResponseWriter
	zip io.Writer
}

func (z gzipWriter) Write(p []byte) (int, error) { return z.zip.Write(p) }

type unwrappableGzipWriter struct{ gzipWriter }

func (u unwrappableGzipWriter) Unwrap() http.ResponseWriter { return u.ResponseWriter }

func gzipMiddleware(unwraps bool) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			zip := must(gzip.NewWriterLevel(w, gzip.HuffmanOnly))
			defer zip.Close()
			if unwraps {
				next.ServeHTTP(unwrappableGzipWriter{gzipWriter{w, zip}}, r)
			} else {
				next.ServeHTTP(gzipWriter{w, zip}, r)
			}
		})
	}
}

func recovering(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if recover() != nil {
				http.Error(w, "sorry", http.StatusInternalServerError)
			}
		}()
		next.ServeHTTP(w, r)
	})
}

var wrappers = []func(http.Handler) http.Handler{
	func(next http.Handler) http.Handler { return next },
	gzipMiddleware(false),
	gzipMiddleware(true),
	func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(w, r)
			time.Sleep(2 * time.Second)
			w.Header().Set(http.TrailerPrefix+"Outer", "3")
			_, _ = io.WriteString(w, "footer")
		})
	},
	func(next http.Handler) http.Handler { return http.TimeoutHandler(next, time.Hour, "") },
}

// serveVersion serves over pipes, in HTTP/1.1 or in HTTP/2.
func serveVersion(t *testing.T, major int, handler http.Handler) testkit.Client {
	protocols := new(http.Protocols)
	protocols.SetHTTP1(major == 1)
	protocols.SetUnencryptedHTTP2(major == 2)
	c := testkit.ServePipes(t, &http.Server{Handler: handler, Protocols: protocols, ErrorLog: log.New(io.Discard, "", 0)})
	transport := c.HTTP.Transport.(*http.Transport)
	transport.Protocols, transport.DisableCompression = protocols, true
	return c
}

// observe describes everything that a client can see of a reply, except the headers that the
// middleware is meant to add. It also returns the reply's Vary.
func observe(c testkit.Client, method, path string, headers []string) (description, vary string) {
	defer time.Sleep(time.Minute) // so that no handler holds up the next request
	begin := time.Now()
	resp, err := c.Try(method, path, "", headers...)
	if err != nil {
		return "no reply", ""
	}
	defer resp.Body.Close()
	arrived := map[time.Duration]int{time.Since(begin): 0}
	var body []byte
	for buffer := make([]byte, 1<<16); err == nil; {
		var n int
		n, err = resp.Body.Read(buffer)
		body = append(body, buffer[:n]...)
		arrived[time.Since(begin)] += n
	}
	vary = strings.Join(resp.Header["Vary"], ",")
	for _, name := range []string{"Date", "Vary", "Accept-Events", "Events"} {
		resp.Header.Del(name)
	}
	return fmt.Sprintln(resp.Proto, resp.StatusCode, resp.Header, resp.ContentLength, resp.TransferEncoding, resp.Trailer, arrived, errors.Is(err, io.EOF), string(body)), vary
}

func TestRepliesThatAreNotStreamedAreUntouched(t *testing.T) {
	anyStatus, failures := []int{200, 201, 204, 205, 304, 404, 103}, []int{404, 304, 201, 500}
	requests := []struct {
		method   string
		headers  []string
		statuses []int
	}{
		{"GET", nil, anyStatus}, {"HEAD", nil, anyStatus}, {"POST", nil, anyStatus}, {"PUT", nil, anyStatus}, {"DELETE", nil, anyStatus},
		{"GET", []string{acceptLaterDraft + "; accept=text/html"}, anyStatus},
		{"GET", []string{acceptLaterDraft}, failures},
	}
	for _, major := range []int{1, 2} {
		run(t, "HTTP/"+strconv.Itoa(major), func(t *testing.T) {
			hub := must(mercure.New())
			defer hub.Close()
			n, mux := prep.New(hub), http.NewServeMux()
			c := serveVersion(t, major, mux)
			for seed := range 700 {
				request, wrap := requests[seed%len(requests)], wrappers[seed%len(wrappers)]
				handler, path := randomHandler(uint64(seed), request.statuses), "/"+strconv.Itoa(seed)
				mux.Handle("/bare"+path, wrap(recovering(handler)))
				mux.Handle("/live"+path, wrap(recovering(n.Middleware(handler))))
				want, wantVary := observe(c, request.method, "/bare"+path, request.headers)
				got, vary := observe(c, request.method, "/live"+path, request.headers)
				if got != want || strings.TrimSuffix(strings.TrimSuffix(vary, "Accept-Events"), ",") != wantVary {
					t.Fatalf("seed %d, %s:\n got %s %.500s\nwant %s %.500s", seed, request.method, vary, got, wantVary, want)
				}
				if request.method == "GET" && strings.Contains(got, " 200 ") && !strings.Contains(vary, "Accept-Events") {
					t.Fatalf("seed %d: Vary is %q", seed, vary)
				}
			}
		})
	}
}

func TestAHandlerCanStillTakeTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, func(w http.ResponseWriter, _ *http.Request) {
			conn, _, err := w.(http.Hijacker).Hijack()
			testkit.Check(t, err)
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\nmine")
			_ = conn.Close()
		}, nil)
		equal(t, s.Do("GET", "/a", "").Body+s.Do("GET", "/a", "", acceptLaterDraft).Body, "minemine")
	})
}
