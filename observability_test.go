package mercure_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func TestStatsAndObserver(t *testing.T) {
	var (
		published, stored, delivered atomic.Int64
		stats                        func() mercure.Stats
		stopped                      bool
	)
	s := start(t, open(mercure.WithObserver(mercure.Observer{
		Start:   func(read func() mercure.Stats) func() { stats = read; return func() { stopped = true } },
		Publish: func(context.Context) func(string, error) { return func(string, error) { published.Add(1) } },
		Store: func(operation string, _ time.Duration, _ error) {
			if operation == "append" {
				stored.Add(1)
			}
		},
		Deliver: func(n int, _ time.Duration) { delivered.Add(int64(n)) },
	}))...)
	stream := s.Listen("?topic=a&lastEventID=unknown")
	s.count("a", 3)
	stream.Expect("0", "1", "2")
	s.post("topic=a")
	got := stats()
	if got.Streams != 1 || got.Published != 3 || got.Delivered != 3 || got.Gaps != 1 || got.Refusals["no_credentials"] != 1 {
		t.Errorf("stats are %+v", got)
	}
	if check(t, s.hub.Close()); !stopped || published.Load() != 3 || stored.Load() != 3 || delivered.Load() != 3 {
		t.Errorf("observed %d, %d, %d, stopped: %v", published.Load(), stored.Load(), delivered.Load(), stopped)
	}
}

func TestLogHasReasonsAndNoSecrets(t *testing.T) {
	s := start(t, open(mercure.WithQueryToken())...)
	token := sign(`{"mercure":{"publish":["a"]}}`)
	stream := s.Listen("?topic=" + esc("/users/*/x\nforged=1") + "&authorization=" + token)
	s.get("?topic=a&authorization=" + token + "x")
	s.post("topic=b&data=confidential", bearer(token))
	s.post("topic=a&data=confidential%FF", bearer(token))
	stream.Close()
	s.awaitStreams(0)
	for _, want := range []string{"reason=invalid_token", "reason=forbidden", "reason=invalid ", "reason=client_gone", "looks like a pattern"} {
		if s.log.Count(want) != 1 {
			t.Errorf("the log lacks %q:\n%s", want, s.log)
		}
	}
	for _, secret := range []string{token[len(token)-20:], "confidential", "\nforged"} {
		if s.log.Count(secret) > 0 {
			t.Errorf("the log holds %q:\n%s", secret, s.log)
		}
	}
}

func TestAClientThatLeavesIsNoOutage(t *testing.T) {
	var log testkit.Log
	hub := newHub(t, mercure.WithLogger(log.Logger()), mercure.WithAuthorizer(func(r *http.Request) (mercure.Grant, error) {
		if r.URL.Query().Has("ask") {
			return mercure.Grant{}, fmt.Errorf("reading the session: %w", context.Canceled)
		}
		return mercure.Grant{}, nil
	}))
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for _, query := range []string{"", "&ask", "&lastEventID=unknown", "&lastEventID=" + hub.Cursor(), "&latest=1"} {
		hub.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(gone, http.MethodGet, mercure.Path+"?topic=a"+query, nil))
	}
	if refusals := hub.Stats().Refusals; len(refusals) != 0 || log.Count("refused") != 0 || log.Count("left before it was answered") == 0 {
		t.Errorf("it counts %v, and logs %s", refusals, &log)
	}

	// The same error is a failure while the client still waits.
	hub.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, mercure.Path+"?topic=a&ask", nil))
	if refusals := hub.Stats().Refusals; len(refusals) != 1 || log.Count("refused") != 1 {
		t.Errorf("it counts %v, and logs %s", refusals, &log)
	}
}

func TestAnObserverThatPanicsAsAStreamOpensEndsOnlyThatStream(t *testing.T) {
	s := start(t, open(mercure.WithObserver(mercure.Observer{Deliver: func(int, time.Duration) { panic(http.ErrAbortHandler) }}))...)
	must(s.hub.Publish(t.Context(), mercure.Update{Topic: "/a"}))
	if reply, err := s.Try("GET", "?topic=/a&lastEventID=earliest", ""); err == nil {
		defer reply.Body.Close()
	}
	testkit.Eventually(t, "the stream has ended", func() bool { return s.log.Count("stream ended") == 1 })
	check(t, s.hub.Close())
}
