// Command tickets is a small issue tracker whose pages always show what its database holds.
//
//	go run ./examples/tickets
//
// Each change publishes an update in its own transaction (database.go), and each page is a live
// region, which the browser fetches again after an update (pages.go).
package main

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/examples/internal/local"
	"github.com/mercure/mercure/inspect"
	"github.com/mercure/mercure/internal/theme"
	"github.com/mercure/mercure/store/sqlitestore"
	"github.com/mercure/mercure/web"
)

//go:embed static templates
var files embed.FS

type app struct {
	db    *sql.DB
	store *sqlitestore.Store
	hub   *mercure.Hub
}

func main() {
	addr := flag.String("addr", "localhost:8080", "where to listen")
	path := flag.String("db", "tickets.db", "the SQLite file, which is created if it is missing")
	flag.Parse()
	if err := run(*addr, *path); err != nil {
		log.Fatal(err)
	}
}

func run(addr, path string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	db, err := openDatabase(path)
	if err != nil {
		return err
	}
	defer db.Close()
	a := &app{db: db}
	if a.store, err = sqlitestore.New(ctx, db); err != nil {
		return err
	}
	a.hub, err = mercure.New(mercure.WithStore(a.store), mercure.WithAuthorizer(a.authorize), mercure.WithPresence(), mercure.WithLogger(slog.Default()))
	if err != nil {
		return err
	}
	defer a.hub.Close()

	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	fmt.Printf("Tickets at http://%s\nInspector at http://%[1]s/debug/mercure\nOpen a private window too, to be someone else.\n", listener.Addr())
	server := &http.Server{Handler: a.routes(), ReadHeaderTimeout: 10 * time.Second, ConnContext: mercure.ConnContext}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), a.hub.Shutdown(ctx))
}

func (a *app) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle(mercure.Path, a.hub)
	mux.Handle("GET /mercure.js", web.Handler())
	mux.Handle("GET /debug/mercure", inspect.Handler(a.hub, local.Request))
	mux.Handle("GET /static/", http.FileServerFS(files))
	mux.HandleFunc("GET /theme.css", theme.Serve)

	mux.Handle("GET /login", handler(showLogin))
	mux.Handle("POST /login", handler(a.logIn))
	mux.Handle("POST /logout", a.loggedIn(a.logOut))
	mux.Handle("GET /{$}", a.loggedIn(a.showBoard))
	mux.Handle("GET /tickets/{id}", a.loggedIn(a.showTicket))
	mux.Handle("POST /tickets", a.loggedIn(a.createTicket))
	mux.Handle("POST /tickets/{id}/title", a.loggedIn(a.setTitle))
	mux.Handle("POST /tickets/{id}/status", a.loggedIn(a.setStatus))
	mux.Handle("POST /tickets/{id}/comments", a.loggedIn(a.addComment))
	mux.Handle("POST /tickets/{id}/typing", a.loggedIn(a.announceTyping))
	return http.NewCrossOriginProtection().Handler(mux)
}

// A handler answers a request, or returns an error.
type handler func(http.ResponseWriter, *http.Request) error

// An inputError is the user's mistake, and is shown to them.
type inputError string

func (e inputError) Error() string { return string(e) }

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; require-trusted-types-for 'script'")
	err := h(w, r)
	if mistake, ok := errors.AsType[inputError](err); ok {
		http.Error(w, mistake.Error(), http.StatusBadRequest)
	} else if errors.Is(err, sql.ErrNoRows) {
		http.NotFound(w, r)
	} else if err != nil && r.Context().Err() == nil {
		slog.Error("a request failed", "path", r.URL.Path, "error", err)
		http.Error(w, "Something went wrong.", http.StatusInternalServerError)
	}
}
