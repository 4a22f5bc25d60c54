package interop

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/NYTimes/gziphandler"

	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
	"github.com/mercure/mercure/resumable"
)

// NYTimes/gziphandler ignores Flush until it has 1,400 bytes, which a stream may never reach.
func TestGzipHandlerDoesNotHoldBackOtherKindsOfStream(t *testing.T) {
	hub, mux := newHub(t, false), http.NewServeMux()
	streams := resumable.New(hub)
	must(io.WriteString(must(streams.Create(t.Context(), "answer")), "short\n"))
	mux.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) { _ = streams.ServeEvents(w, r, "answer") })
	mux.HandleFunc("/bytes", func(w http.ResponseWriter, r *http.Request) { _ = streams.ServeBytes(w, r, "answer", nil) })
	mux.Handle("/prep", prep.New(hub).Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "short\n")
	})))
	server := serve(t, gziphandler.GzipHandler(mux))

	for _, path := range []string{"/events", "/bytes", "/prep"} {
		t.Run(path[1:], func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), testkit.Patience)
			defer cancel()
			req := must(http.NewRequestWithContext(ctx, http.MethodGet, server.URL+path, nil))
			req.Header.Set("Accept-Events", `"prep"`)
			resp, err := server.Client().Do(req)
			check(t, err)
			defer resp.Body.Close()
			for lines := bufio.NewScanner(resp.Body); lines.Scan(); {
				if strings.Contains(lines.Text(), "short") {
					return
				}
			}
			t.Error("the first bytes did not arrive")
		})
	}
}
