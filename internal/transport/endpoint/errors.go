package endpoint

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/mercure/mercure/internal/fault"
)

// An ErrorWriter logs, counts and writes the replies to refused requests.
type ErrorWriter struct {
	Log *slog.Logger
	// Metadata is the URL of the protected resource metadata, if it is offered.
	Metadata string

	mu     sync.Mutex
	counts map[string]uint64
}

// Counts returns the number of refusals by reason.
func (ew *ErrorWriter) Counts() map[string]uint64 {
	ew.mu.Lock()
	defer ew.mu.Unlock()
	return maps.Clone(ew.counts)
}

// Record logs and counts a refusal. The URL is left out, as it may hold a token. A request that failed
// only because its client left is not counted, so that it does not look like an outage.
func (ew *ErrorWriter) Record(r *http.Request, err error) {
	if errors.Is(err, context.Canceled) && errors.Is(r.Context().Err(), context.Canceled) {
		ew.Log.LogAttrs(r.Context(), slog.LevelDebug, "mercure: a client left before it was answered",
			slog.String("method", r.Method), slog.String("remote", r.RemoteAddr))
		return
	}
	e := fault.From(err)
	ew.mu.Lock()
	if ew.counts == nil {
		ew.counts = map[string]uint64{}
	}
	ew.counts[e.Reason]++
	ew.mu.Unlock()
	level := slog.LevelInfo
	if e.Class == fault.Internal {
		level = slog.LevelError
	}
	ew.Log.LogAttrs(r.Context(), level, "mercure: request refused", slog.String("reason", e.Reason), slog.Int("status", e.Status),
		slog.String("method", r.Method), slog.String("remote", r.RemoteAddr), slog.String("error", e.Error()))
}

// Write records the refusal and sends it as plain text.
func (ew *ErrorWriter) Write(w http.ResponseWriter, r *http.Request, err error) {
	ew.Record(r, err)
	e, h := fault.From(err), w.Header()
	if challenge := ew.challenge(e.Class); challenge != "" {
		h.Set("WWW-Authenticate", challenge)
	}
	if e.RetryAfter > 0 {
		h.Set("Retry-After", strconv.FormatInt(int64((e.RetryAfter+time.Second-1)/time.Second), 10))
	}
	h.Set("Cache-Control", "no-store")
	http.Error(w, e.Message, e.Status)
}

// challenge returns the WWW-Authenticate header of RFC 6750 for a class of error, or "" if it has none.
// Clients of earlier drafts ignore the header.
func (ew *ErrorWriter) challenge(class fault.Class) string {
	code, ok := map[fault.Class]string{
		fault.NoCredentials:        "",
		fault.BadToken:             ` error="invalid_token"`,
		fault.Forbidden:            ` error="insufficient_scope"`,
		fault.MalformedCredentials: ` error="invalid_request"`,
	}[class]
	switch {
	case !ok:
		return ""
	case ew.Metadata == "":
		return "Bearer" + code
	case code != "":
		code += ","
	}
	return "Bearer" + code + ` resource_metadata="` + ew.Metadata + `"`
}
