package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/ctxsync"
)

// errDone ends a stream's reconnections with no error.
var errDone = errors.New("done")

// A session is the state of a stream that is kept across its connections.
type session struct {
	lastID   string
	retry    time.Duration // the reconnection delay that the server asked for
	failures int           // the failures since a connection last delivered an event or outlasted maxDelay
	opened   bool          // a connection has been accepted
	connErr  error         // why there is no connection now, if one has failed
}

// markAccepted is called when the server has accepted a connection.
func (s *session) markAccepted() { s.opened, s.connErr = true, nil }

// explain adds the last connection error to a context's deadline error.
func (s *session) explain(err error) error {
	if s.connErr == nil || !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return fmt.Errorf("%w, with the stream down: %w", err, s.connErr)
}

// misconfigured reports whether a connection failed in a way that is nearly always caused by the
// caller's settings. Once a connection has worked, such a failure means that the server has changed.
func (s *session) misconfigured(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return !s.opened && (untrusted || errors.Is(err, http.ErrSchemeMismatch))
}

// reconnectLoop calls connect repeatedly, with backoff, until the stream is done, the context ends, or
// an error occurs that retrying cannot fix.
func (c *Client) reconnectLoop(ctx context.Context, s *session, connect func() error) error {
	for {
		began, before := time.Now(), s.lastID
		err := connect()
		if s.lastID != before || time.Since(began) > c.maxDelay {
			s.failures = 0
		}
		delay := cmp.Or(s.retry, c.minDelay)
		for range min(s.failures, 32) {
			delay = max(delay, min(2*delay, c.maxDelay))
		}
		refused, ok := errors.AsType[*Error](err)
		switch {
		case errors.Is(err, errDone):
			return nil
		case ctx.Err() != nil:
			return s.explain(ctx.Err())
		case ok && (refused.Status >= 500 || refused.Status == http.StatusTooManyRequests || refused.Status == http.StatusRequestTimeout):
			delay = max(delay, refused.RetryAfter)
		case ok, errors.Is(err, mercure.ErrInvalid), errors.Is(err, mercure.ErrTooLarge), s.misconfigured(err):
			return err
		}
		s.failures++
		s.connErr = err
		delay = min(delay, 24*time.Hour)
		delay += rand.N(delay/2 + 1)
		c.log.InfoContext(ctx, "client: the stream is down", "error", err, "retry", delay)
		if err := ctxsync.Sleep(ctx, delay); err != nil {
			return s.explain(err)
		}
	}
}
