// Command cluster is one node of a cluster. Start several on one store:
//
//	go run ./examples/cluster -store redis://127.0.0.1:6379
//	go run ./examples/cluster -store postgres://user@127.0.0.1/db
//
// What is posted to any node's /say reaches the subscribers of all.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/pgstore"
	"github.com/mercure/mercure/store/redisstore"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:0", "where to listen")
	url := flag.String("store", "", "a redis:// or postgres:// URL")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := withStore(ctx, *url, func(store mercure.Store) error { return serve(ctx, *addr, store) }); err != nil {
		log.Fatal(err)
	}
}

// withStore opens a store for as long as use runs.
func withStore(ctx context.Context, url string, use func(mercure.Store) error) error {
	switch {
	case strings.HasPrefix(url, "redis"):
		options, err := redis.ParseURL(url)
		if err != nil {
			return err
		}
		client := redis.NewClient(options)
		defer client.Close()
		store, err := redisstore.New(ctx, client)
		if err != nil {
			return err
		}
		defer store.Close()
		return use(store)
	case strings.HasPrefix(url, "postgres"):
		pool, err := pgxpool.New(ctx, url)
		if err != nil {
			return err
		}
		defer pool.Close()
		store, err := pgstore.New(ctx, pool)
		if err != nil {
			return err
		}
		defer store.Close()
		return use(store)
	}
	return errors.New("pass -store with a redis:// or postgres:// URL")
}

func serve(ctx context.Context, addr string, store mercure.Store) error {
	hub, err := mercure.New(mercure.WithStore(store), mercure.WithAnonymous(), mercure.WithLogger(slog.Default()))
	if err != nil {
		return err
	}
	defer hub.Close()

	mux := http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	mux.HandleFunc("POST /say", func(w http.ResponseWriter, r *http.Request) {
		id, err := hub.Publish(context.WithoutCancel(r.Context()), mercure.Update{Topic: "news", Data: r.PostFormValue("text")})
		answer(w, id, err)
	})
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, r *http.Request) { answer(w, "ok", hub.Health(r.Context())) })

	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	fmt.Printf("Node at http://%[1]s\n  curl -N 'http://%[1]s%[2]s?topic=news'\n  curl -d text=hello http://%[1]s/say\n", listener.Addr(), mercure.Path)
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, ConnContext: mercure.ConnContext}
	go func() { log.Print(server.Serve(listener)) }()
	<-ctx.Done()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), hub.Shutdown(ctx))
}

func answer(w http.ResponseWriter, text string, err error) {
	switch {
	case errors.Is(err, mercure.ErrInvalid) || errors.Is(err, mercure.ErrTooLarge):
		http.Error(w, err.Error(), http.StatusBadRequest)
	case err != nil:
		http.Error(w, "the store is unavailable", http.StatusServiceUnavailable)
	default:
		_, _ = io.WriteString(w, text+"\n")
	}
}
