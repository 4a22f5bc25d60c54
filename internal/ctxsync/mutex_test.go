package ctxsync

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestLockWaitsForUnlockOrForTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := NewMutex()
		if err := m.Lock(t.Context()); err != nil {
			t.Fatal(err)
		}
		time.AfterFunc(time.Minute, m.Unlock)

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := m.Lock(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("Lock of a locked mutex returned %v", err)
		}
		if err := m.Lock(t.Context()); err != nil {
			t.Fatal(err)
		}
	})
}
