package mercure_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
)

func TestServerShutdownEndsStreamsAndLetsRequestsPublish(t *testing.T) {
	entered, proceed := make(chan struct{}), make(chan struct{})
	s := wrapped(t, func(hub http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				close(entered)
				<-proceed
			}
			hub.ServeHTTP(w, r)
		})
	}, open()...)
	stream := s.Listen("?topic=a")
	var wg sync.WaitGroup
	wg.Go(func() { s.post("topic=b", publisher).Expect(t, 200, "urn:") })
	<-entered
	s.say("a", "pending")
	wg.Go(func() {
		if err := errors.Join(s.server.Config.Shutdown(t.Context()), s.hub.Shutdown(t.Context())); err != nil {
			t.Error(err)
		}
	})
	stream.Expect("pending")
	stream.ExpectEnd()
	close(proceed)
	wg.Wait()
	if _, err := s.hub.Publish(t.Context(), mercure.Update{Topic: "a"}); !errors.Is(err, mercure.ErrClosed) {
		t.Errorf("a later Publish gave %v", err)
	}
}

func TestClosedHubTurnsClientsAway(t *testing.T) {
	s := start(t, open()...)
	stream := s.Listen("?topic=a")
	check(t, s.hub.Close())
	stream.ExpectEnd()
	s.get("?topic=a").Expect(t, 503, "shutting down")
	s.post("topic=a", publisher).Expect(t, 503, "closed")
	browser := s.Listen("?topic=a", native...) // a 503 would stop EventSource for good
	if browser.ExpectEnd(); browser.Retry == "" {
		t.Error("the browser is not told when to come back")
	}
	if err := s.hub.Health(t.Context()); !errors.Is(err, mercure.ErrClosed) {
		t.Errorf("Health gave %v", err)
	}
	check(t, errors.Join(s.hub.Close(), s.hub.Shutdown(t.Context())))
}

func TestManyStreamsEndSpreadOutWithJitteredRetry(t *testing.T) {
	const n = 500
	for name, c := range map[string]struct {
		option mercure.Option
		end    func(*mercure.Hub)
		spread time.Duration
	}{
		"shutdown": {mercure.WithAnonymous(), func(h *mercure.Hub) { _ = h.Shutdown(context.Background()) }, 400 * time.Millisecond},
		"lifetime": {mercure.WithStreamLifetime(10 * time.Second), func(*mercure.Hub) {}, 1500 * time.Millisecond},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := inBubble(t, new(http.Server), open(c.option)...)
			var (
				wg          sync.WaitGroup
				mu          sync.Mutex
				first, last time.Time
				retries     = map[string]bool{}
			)
			for range n {
				stream := s.Listen("?topic=a")
				wg.Go(func() {
					stream.ExpectEnd()
					mu.Lock()
					defer mu.Unlock()
					if last, retries[stream.Retry] = time.Now(), true; first.IsZero() {
						first = last
					}
				})
			}
			c.end(s.hub)
			if wg.Wait(); last.Sub(first) < c.spread || len(retries) < n/2 {
				t.Errorf("%s: the streams ended within %v, with %d different delays", name, last.Sub(first), len(retries))
			}
		})
	}
}

func TestShutdownGivesUpOnAStalledClientWhenItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open()...)
		s.Listen("?topic=a")
		s.say("a", strings.Repeat("x", 100_000))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := s.hub.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Shutdown gave %v", err)
		}
		if time.Sleep(time.Second); s.hub.Stats().Streams != 0 {
			t.Error("the stalled stream is still open")
		}
	})
}

// lateWriter notes a write that comes after its handler has returned.
type lateWriter struct {
	unwrapOnly
	returned, late *atomic.Bool
}

func (w lateWriter) Write(p []byte) (int, error) {
	if w.returned.Load() {
		w.late.Store(true)
	}
	return w.ResponseWriter.Write(p)
}

func TestPublishRacingWithDisconnects(t *testing.T) {
	var late atomic.Bool
	s := wrapped(t, func(hub http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var returned atomic.Bool
			hub.ServeHTTP(lateWriter{unwrapOnly{w}, &returned, &late}, r)
			returned.Store(true)
		})
	}, open()...)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 50 {
				stream := s.Listen("?topic=a")
				s.count("a", 10)
				stream.Close()
			}
		})
	}
	wg.Wait()
	if s.awaitStreams(0); late.Load() {
		t.Error("the hub wrote after its handler had returned")
	}
}
