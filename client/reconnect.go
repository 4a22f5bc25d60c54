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

// A session is a stream across its connections.
type session struct {
	lastID   string
	retry    time.Duration // what the server asked for
	failures int           // since a connection last brought an event, or lasted
	opened   bool          // a connection has been accepted
	down     error         // why there is no connection now, if one has failed
}

// accepted is called when the server has accepted a connection.
func (s *session) accepted() { s.opened, s.down = true, nil }

// explain adds to a context's error why the time ran out.
func (s *session) explain(err error) error {
	if s.down == nil || !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return fmt.Errorf("%w, with the stream down: %w", err, s.down)
}

// misconfigured reports whether a connection failed in a way that is nearly always the
// caller's own setting. After one has worked, it is the server that has changed.
func (s *session) misconfigured(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return !s.opened && (untrusted || errors.Is(err, http.ErrSchemeMismatch))
}

// persist connects again and again, until that cannot help.
func (c *Client) persist(ctx context.Context, s *session, connect func() error) error {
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
		s.down = err
		delay = min(delay, 24*time.Hour)
		delay += rand.N(delay/2 + 1)
		c.log.InfoContext(ctx, "client: the stream is down", "error", err, "retry", delay)
		if err := ctxsync.Sleep(ctx, delay); err != nil {
			return s.explain(err)
		}
	}
}
