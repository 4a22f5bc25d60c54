// Command chat is a small chat with rooms, private messages and presence.
//
//	go run ./examples/chat
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/mercure/mercure"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:0", "where to listen")
	detached := flag.Bool("detached", false, "serve streams without a goroutine each")
	flag.Parse()
	if err := run(*addr, *detached); err != nil {
		log.Fatal(err)
	}
}

func run(addr string, detached bool) error {
	c := new(chat)
	options := []mercure.Option{mercure.WithAuthorizer(c.authorize), mercure.WithPresence()}
	if detached {
		options = append(options, mercure.WithDetachedStreams())
	}
	hub, err := mercure.New(options...)
	if err != nil {
		return err
	}
	defer hub.Close()
	c.hub = hub

	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	fmt.Printf("Chat at http://%s\nInspector at http://%[1]s/debug/mercure\nOpen a private window too, to be someone else.\n", listener.Addr())

	server := &http.Server{Handler: c.routes(), ReadHeaderTimeout: 10 * time.Second, ConnContext: mercure.ConnContext}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), hub.Shutdown(ctx))
}
