// Package ctxsync has waits that a context can cut short.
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

// Backoff returns how long to wait after some failures in a row.
func Backoff(failures int) time.Duration {
	return min(time.Duration(failures)*20*time.Millisecond, 500*time.Millisecond)
}
