package ctxsync

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestWorkThatStartsDuringAWaitDoesNotProlongIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var h Tasks
		release := h.Start()
		waited := make(chan error, 1)
		go func() { waited <- h.Wait(t.Context()) }()
		synctest.Wait()
		if len(waited) > 0 {
			t.Fatal("it did not wait")
		}
		h.Start()
		release()
		release()
		if err := <-waited; err != nil {
			t.Error(err)
		}
	})
}

func TestAContextCutsAWaitShort(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var h Tasks
	h.Start()
	for _, err := range []error{h.Wait(ctx), Sleep(ctx, time.Hour)} {
		if !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	}
}
