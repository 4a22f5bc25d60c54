package client

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/wait"
)

// errDone ends a stream's reconnections with no error.
var errDone = errors.New("done")

// A session is a stream across its connections.
type session struct {
	lastID   string
	retry    time.Duration // what the server asked for
	failures int           // since a connection last brought an event, or lasted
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
			return ctx.Err()
		case ok && (refused.Status >= 500 || refused.Status == http.StatusTooManyRequests || refused.Status == http.StatusRequestTimeout):
			delay = max(delay, refused.RetryAfter)
		case ok, errors.Is(err, mercure.ErrInvalid), errors.Is(err, mercure.ErrTooLarge):
			return err
		}
		s.failures++
		delay = min(delay, 24*time.Hour)
		delay += rand.N(delay/2 + 1)
		c.log.InfoContext(ctx, "client: the stream is down", "error", err, "retry", delay)
		if err := wait.For(ctx, delay); err != nil {
			return err
		}
	}
}
