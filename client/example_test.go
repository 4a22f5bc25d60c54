package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/client"
)

// A service fetches a resource, and follows it from exactly that moment.
func Example() {
	ctx := context.Background()
	hub, _ := mercure.New(mercure.WithAnonymous())
	defer hub.Close()
	mux := http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	mux.HandleFunc("/books/1", func(w http.ResponseWriter, r *http.Request) {
		hub.Discover(w, r)
		_, _ = w.Write([]byte("3 in stock"))
	})
	server := httptest.NewServer(mux)
	defer server.Close()

	c, _ := client.New("")
	book, err := c.Discover(ctx, client.Request{URL: server.URL + "/books/1"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(book.Body))
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/books/1", Data: "2 in stock"})

	for event, err := range c.Subscribe(ctx, book.Hubs[0].Filter) {
		if errors.Is(err, mercure.ErrGap) {
			continue // after fetching the book again
		}
		fmt.Println(event.Data, err)
		break
	}
	// Output:
	// 3 in stock
	// 2 in stock <nil>
}
