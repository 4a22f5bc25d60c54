// Package ctxsync has locks and waits that a context can cancel.
package ctxsync

import (
	"context"
	"time"
)

// Sleep waits for d, or returns the context's error if that ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Backoff returns how long to wait after a number of consecutive failures.
func Backoff(failures int) time.Duration {
	return min(time.Duration(failures)*20*time.Millisecond, 500*time.Millisecond)
}
