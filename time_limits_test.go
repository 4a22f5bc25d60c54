package mercure_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/record"
)

// Each way to end a stream is tried on a client that has stopped reading, and so has its writer stuck.
func TestTimeLimitsHoldForAClientThatDoesNotRead(t *testing.T) {
	const limit = time.Second
	for name, c := range map[string]struct {
		expires, lifetime, deadline time.Duration
		end                         func(*site, mercure.Store)
	}{
		"revoked":          {end: func(s *site, _ mercure.Store) { check(s.T, s.hub.Revoke(s.T.Context(), "ann")) }},
		"expired":          {expires: limit},
		"lifetime":         {lifetime: limit},
		"request_deadline": {deadline: limit},
		"log_reset": {end: func(s *site, store mercure.Store) { // a revocation may have been lost
			must(store.Append(s.T.Context(), []mercure.Record{{Data: record.New(record.Loss, record.Update{}, "").Raw}}))
		}},
	} {
		for _, query := range []string{"?topic=a", "?topic=a&topic=b&mercure_sub=0+all&mercure_sub=1+all"} {
			synctest.Test(t, func(t *testing.T) {
				store, server := mercure.NewMemoryStore(mercure.Retention{}), new(http.Server)
				if c.deadline > 0 {
					ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
					defer cancel()
					server.BaseContext = func(net.Listener) context.Context { return ctx }
				}
				s := inBubble(t, server, mercure.WithStore(store), mercure.WithPresence(), mercure.WithStreamLifetime(c.lifetime),
					mercure.WithWriteTimeout(0), mercure.WithLimits(mercure.Limits{StreamsPerSubject: 1}),
					mercure.WithAuthorizer(func(*http.Request) (mercure.Grant, error) {
						return mercure.Grant{Subject: "ann", Expires: time.Now().Add(cmp.Or(c.expires, time.Hour))}, nil
					}))
				s.Listen(query)
				s.say("a", strings.Repeat("x", 500_000))
				synctest.Wait()
				if c.end != nil {
					c.end(s, store)
				}
				time.Sleep(limit + 251*time.Millisecond)
				if n := s.hub.Stats().Streams; n != 0 || s.log.Count(fmt.Sprint("reason=", name)) != 1 {
					t.Fatalf("%s, %s: %d streams are open, and the log is\n%s", name, query, n, s.log)
				}
				if present := subjects(s); present != "" {
					t.Errorf("%s: %q is still present", name, present)
				}
				if c.deadline == 0 {
					s.get("?topic=a").Expect(t, 200, "")
				}
			})
		}
	}
}

func TestCancelingARequestEndsAStreamThatHasABacklog(t *testing.T) {
	if detached {
		t.Skip("a detached stream outlives its request")
	}
	for _, age := range []time.Duration{0, 50 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			s := inBubble(t, &http.Server{BaseContext: func(net.Listener) context.Context { return ctx }}, open()...)
			stream := s.Listen("?topic=a")
			go func() {
				time.Sleep(age)
				for range 100 {
					s.say("a", strings.Repeat("x", 50_000))
				}
			}()
			must(io.CopyN(io.Discard, stream.Body, 1_000_000))
			cancel()
			synctest.Wait()
			if n, _ := io.Copy(io.Discard, stream.Body); n > 200_000 {
				t.Errorf("a stream of %v sent %d more bytes", age, n)
			}
		})
	}
}

func TestRevokeClosesTheSocketOfAClientThatDoesNotRead(t *testing.T) {
	s := start(t, open(mercure.WithWriteTimeout(0))...)
	stream := s.Listen("?topic=a", bearer(sign(`{"sub":"ann"}`)))
	for range 30 {
		s.say("a", strings.Repeat("x", 1_000_000))
	}
	check(t, s.hub.Revoke(t.Context(), "ann"))
	s.awaitStreams(0)
	if n, _ := io.Copy(io.Discard, stream.Body); n >= 30_000_000 {
		t.Errorf("it could still read %d bytes", n)
	}
}

func TestAClientThatKeepsReadingGetsTheRestOfItsLastUpdate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(mercure.WithStreamLifetime(500*time.Millisecond))...)
		stream := s.Listen("?topic=a")
		s.say("a", strings.Repeat("x", 600_000))
		var body bytes.Buffer
		for {
			time.Sleep(100 * time.Millisecond) // 200 kB per second
			if _, err := io.CopyN(&body, stream.Body, 20_000); err != nil {
				if !errors.Is(err, io.EOF) || body.Len() < 600_000 || !strings.Contains(body.String(), "retry: ") {
					t.Errorf("the stream ended with %v after %d bytes", err, body.Len())
				}
				return
			}
		}
	})
}
