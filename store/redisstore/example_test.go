package redisstore_test

import (
	"context"
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/redisstore"
)

// Every node runs this code, and together they form a cluster.
func Example() {
	client := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	defer client.Close()
	store, err := redisstore.New(context.Background(), client, redisstore.WithName("shop"))
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	hub, err := mercure.New(mercure.WithStore(store), mercure.WithAnonymous())
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()
}
