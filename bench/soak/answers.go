package main

import (
	"bytes"
	"context"
	"io"
	"log"
	"strconv"
	"sync"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/resumable"
)

// streamAnswers starts five resumable streams per second on one hub, and checks each on another.
func streamAnswers(ctx context.Context, hub, peer *mercure.Hub) {
	writing, reading := resumable.New(hub), resumable.New(peer)
	var wg sync.WaitGroup
	defer wg.Wait()
	for n := 0; ctx.Err() == nil; n++ {
		name, word := strconv.Itoa(n), []byte(strconv.Itoa(n)+" ")
		w := testkit.Must(writing.Create(context.Background(), name))
		wg.Go(func() {
			defer w.Close()
			for range 100 {
				testkit.Must(w.Write(word))
				time.Sleep(20 * time.Millisecond)
			}
		})
		wg.Go(func() {
			r := testkit.Must(reading.Open(context.Background(), name, 0))
			defer r.Close()
			if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, bytes.Repeat(word, 100)) {
				log.Fatalf("the stream %s has %q, %v", name, got, err)
			}
		})
		time.Sleep(200 * time.Millisecond)
	}
}
