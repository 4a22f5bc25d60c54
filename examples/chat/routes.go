package main

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"io/fs"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/examples/internal/local"
	"github.com/mercure/mercure/inspect"
	"github.com/mercure/mercure/internal/theme"
	"github.com/mercure/mercure/web"
)

//go:embed static
var static embed.FS

var rooms = []string{"general", "random", "gophers"}

type message struct {
	From user      `json:"from"`
	To   string    `json:"to,omitempty"`
	Text string    `json:"text"`
	At   time.Time `json:"at"`
}

type chat struct{ hub *mercure.Hub }

func (c *chat) routes() http.Handler {
	hub, mux := c.hub, http.NewServeMux()
	files, _ := fs.Sub(static, "static")
	mux.Handle("/", http.FileServerFS(files))
	mux.HandleFunc("/theme.css", theme.Serve)
	mux.Handle("/mercure.js", web.Handler())
	mux.Handle("/debug/mercure", inspect.Handler(hub, local.Request))
	mux.Handle(mercure.Path, hub)
	mux.HandleFunc("POST /login", login)
	mux.Handle("GET /rooms/{room}", hub.DiscoverMiddleware()(inRoom(c.read)))
	mux.Handle("POST /rooms/{room}", inRoom(c.write))
	mux.Handle("POST /rooms/{room}/typing", inRoom(c.typing))
	return http.NewCrossOriginProtection().Handler(mux)
}

func inRoom(serve func(w http.ResponseWriter, r *http.Request, me user, room string) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		me, ok := currentUser(r)
		switch {
		case !ok:
			http.Error(w, "log in first", http.StatusUnauthorized)
		case !slices.Contains(rooms, r.PathValue("room")):
			http.NotFound(w, r)
		default:
			if err := serve(w, r, me, "/rooms/"+r.PathValue("room")); err != nil {
				http.Error(w, err.Error(), http.StatusBadRequest)
			}
		}
	}
}

// read returns the room as it is now. The hub's history is the only database.
func (c *chat) read(w http.ResponseWriter, r *http.Request, me user, room string) error {
	type entry struct {
		ID   string          `json:"id"`
		Data json.RawMessage `json:"data"`
	}
	state := struct {
		Me       user     `json:"me"`
		Rooms    []string `json:"rooms"`
		Messages []entry  `json:"messages,omitempty"`
	}{Me: me, Rooms: rooms}

	past, err := c.hub.Subscribe(r.Context(), mercure.Filter{
		Topics: []mercure.Selector{mercure.Exact(room), mercure.Exact(inbox(me.ID))},
		Grant:  new(c.grant(me)), After: mercure.Earliest, HistoryOnly: true,
	})
	if err != nil {
		return err
	}
	defer past.Close()
	for u, err := range past.Updates() {
		if err == nil {
			state.Messages = append(state.Messages, entry{u.ID, json.RawMessage(u.Data)})
		} else if !errors.Is(err, mercure.ErrGap) {
			return err
		}
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	return json.NewEncoder(w).Encode(state)
}

// typing is ephemeral, so a page that reconnects later does not see it.
func (c *chat) typing(w http.ResponseWriter, r *http.Request, me user, room string) error {
	data, err := json.Marshal(me)
	if err != nil {
		return err
	}
	if _, err := c.hub.Publish(r.Context(), mercure.Update{Topic: room, Type: "typing", Data: string(data), Ephemeral: true}); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (c *chat) write(w http.ResponseWriter, r *http.Request, me user, room string) error {
	m := message{From: me, To: r.PostFormValue("to"), Text: strings.TrimSpace(r.PostFormValue("text")), At: time.Now()}
	if !validText(m.Text, 2000) {
		return errors.New("a message has 1 to 2000 characters")
	}
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	u := mercure.Update{Topic: room, Type: "chat", Data: string(data)}
	if m.To != "" {
		u.Topic, u.Alternates, u.Private = inbox(m.To), []string{inbox(me.ID)}, true
	}
	if _, err := c.hub.Publish(context.WithoutCancel(r.Context()), u); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
