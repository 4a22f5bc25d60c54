package boltstore_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/boltstore"
)

func Example() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)

	store, err := boltstore.Open(filepath.Join(dir, "hub.db"), boltstore.WithRetention(mercure.Retention{Age: 24 * time.Hour}))
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	hub, err := mercure.New(mercure.WithStore(store))
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()

	fmt.Println(hub.Publish(context.Background(), mercure.Update{Topic: "/books/1", ID: "on-disk"}))
	// Output: on-disk <nil>
}
