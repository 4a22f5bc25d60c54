// Command dashboard shows current values: gauges that change 1,000 times a second, a job's
// progress, and an answer that is streamed word by word.
//
//	go run ./examples/dashboard
package main

import (
	"context"
	"embed"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/examples/internal/local"
	"github.com/mercure/mercure/inspect"
	"github.com/mercure/mercure/internal/theme"
	"github.com/mercure/mercure/resumable"
	"github.com/mercure/mercure/web"
)

//go:embed static
var static embed.FS

func main() {
	addr := flag.String("addr", "127.0.0.1:0", "where to listen")
	history := flag.Int("history", 10_000, "how many updates to keep")
	flag.Parse()
	if err := run(*addr, *history); err != nil {
		log.Fatal(err)
	}
}

func run(addr string, history int) error {
	hub, err := mercure.New(mercure.WithAnonymous(), mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: history})))
	if err != nil {
		return err
	}
	defer hub.Close()
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}

	files, _ := fs.Sub(static, "static")
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServerFS(files))
	mux.HandleFunc("/theme.css", theme.Serve)
	mux.Handle("/mercure.js", web.Handler())
	mux.Handle("/debug/mercure", inspect.Handler(hub, local.Request))
	mux.Handle(mercure.Path, hub)
	handleAnswers(mux, resumable.New(hub))
	server := &http.Server{Handler: http.NewCrossOriginProtection().Handler(mux), ReadHeaderTimeout: 10 * time.Second, ConnContext: mercure.ConnContext}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, fail := context.WithCancelCause(ctx)
	var producers sync.WaitGroup
	producers.Go(func() { fail(feedGauges(ctx, hub)) })
	producers.Go(func() { fail(runJobs(ctx, hub)) })
	go func() { fail(server.Serve(listener)) }()
	fmt.Printf("Dashboard at http://%s\nInspector at http://%[1]s/debug/mercure\n", listener.Addr())
	producers.Wait()
	if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), hub.Shutdown(ctx))
}

// every calls step at an interval, with a count from 0, until it fails or ctx ends.
func every(ctx context.Context, interval time.Duration, step func(n int) error) error {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for n := 0; ; n++ {
		if err := step(n); err != nil {
			return err
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
