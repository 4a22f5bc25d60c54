package resumable_test

import (
	"context"
	"fmt"
	"io"
	"log"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/resumable"
)

func Example() {
	ctx := context.Background()
	hub, err := mercure.New()
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()
	streams := resumable.New(hub)

	w, err := streams.Create(ctx, "answer-1")
	if err != nil {
		log.Fatal(err)
	}
	_, _ = io.WriteString(w, "Hello, ")
	go func() {
		_, err := io.WriteString(w, "world")
		_ = w.CloseWithError(err)
	}()

	// A reader that has had the first seven bytes comes back, on this node or another.
	r, err := streams.Open(ctx, "answer-1", 7)
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	rest, err := io.ReadAll(r)
	fmt.Println(string(rest), err)
	// Output: world <nil>
}
