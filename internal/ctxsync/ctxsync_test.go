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
		var tasks Tasks
		release := tasks.Start()
		waited := make(chan error, 1)
		go func() { waited <- tasks.Wait(t.Context()) }()
		synctest.Wait()
		if len(waited) > 0 {
			t.Fatal("it did not wait")
		}
		tasks.Start()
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
	var tasks Tasks
	tasks.Start()
	for _, err := range []error{tasks.Wait(ctx), Sleep(ctx, time.Hour)} {
		if !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	}
}
