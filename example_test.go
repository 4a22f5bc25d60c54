package mercure_test

import (
	"bufio"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/go-chi/chi/v5"

	"github.com/mercure/mercure"
)

// listen does what a browser's EventSource does, for one event.
func listen(url string, then func()) {
	resp, err := http.Get(url)
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	then()
	for lines := bufio.NewScanner(resp.Body); lines.Scan(); {
		if data, ok := strings.CutPrefix(lines.Text(), "data: "); ok {
			fmt.Println(data)
			return
		}
	}
}

func Example() {
	hub, err := mercure.New(mercure.WithAnonymous())
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()
	mux := http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	server := httptest.NewServer(mux)
	defer server.Close()

	listen(server.URL+mercure.Path+"?topic=/books/{id}", func() {
		_, _ = hub.Publish(context.Background(), mercure.Update{Topic: "/books/1", Data: `{"stock":3}`})
	})
	// Output: {"stock":3}
}

func Example_chi() {
	hub, err := mercure.New(mercure.WithAnonymous(), mercure.WithURL("/api/live"))
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()
	router := chi.NewRouter()
	router.Mount("/api/live", hub)
	server := httptest.NewServer(router)
	defer server.Close()

	listen(server.URL+"/api/live?topic=news", func() {
		_, _ = hub.Publish(context.Background(), mercure.Update{Topic: "news", Data: "hello"})
	})
	// Output: hello
}

func ExampleHub_Subscribe() {
	ctx := context.Background()
	hub, _ := mercure.New()
	defer hub.Close()
	sub, err := hub.Subscribe(ctx, mercure.Filter{Topics: []mercure.Selector{mercure.Template("/books/{id}")}})
	if err != nil {
		log.Fatal(err)
	}
	defer sub.Close()
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/books/1", Data: "sold out"})

	for u, err := range sub.Updates() {
		if errors.Is(err, mercure.ErrGap) {
			continue // after reloading whatever the updates keep current
		}
		fmt.Println(u.Topic, u.Data, err)
		break
	}
	// Output: /books/1 sold out <nil>
}

func ExampleWithAuthorizer() {
	hub, _ := mercure.New(mercure.WithAuthorizer(func(r *http.Request) (mercure.Grant, error) {
		user, password, _ := r.BasicAuth() // or the application's own session
		if password != "sesame" {
			return mercure.Grant{}, mercure.ErrUnauthorized
		}
		return mercure.Grant{Subject: user, Subscribe: []mercure.Selector{mercure.Exact("/users/" + user)}}, nil
	}))
	defer hub.Close()
	server := httptest.NewServer(hub)
	defer server.Close()

	listen(strings.Replace(server.URL, "//", "//ann:sesame@", 1)+"?topic=*", func() {
		_, _ = hub.Publish(context.Background(), mercure.Update{Topic: "/users/bob", Data: "for Bob", Private: true})
		_, _ = hub.Publish(context.Background(), mercure.Update{Topic: "/users/ann", Data: "for Ann", Private: true})
	})
	// Output: for Ann
}

func ExampleHub_SetCookie() {
	secret := make([]byte, 32)
	_, _ = rand.Read(secret) // in production, load it from where you keep secrets
	hub, _ := mercure.New(mercure.WithSecret(secret))
	defer hub.Close()

	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "https://example.com/login", nil)
	if err := hub.SetCookie(w, r, mercure.Grant{Subject: "ann", Subscribe: []mercure.Selector{mercure.Exact("/users/ann")}}); err != nil {
		log.Fatal(err)
	}
	cookie, _ := http.ParseSetCookie(w.Header().Get("Set-Cookie"))
	fmt.Println(cookie.Name, cookie.Path, cookie.HttpOnly, cookie.Secure)
	// Output: mercureAuthorization /.well-known/mercure true true
}

// To rotate keys, list the new one first. The hub signs with it, and still accepts tokens that
// were signed with the old one.
func ExampleWithKeys() {
	oldKey := mercure.Key{ID: "old", Secret: []byte(rand.Text() + rand.Text())}
	newKey := mercure.Key{ID: "new", Secret: []byte(rand.Text() + rand.Text())}
	grant := mercure.Grant{Publish: []mercure.Selector{mercure.All()}}

	before, _ := mercure.New(mercure.WithKeys(oldKey))
	defer before.Close()
	oldToken, _ := before.Token(grant)

	hub, err := mercure.New(mercure.WithKeys(newKey, oldKey))
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()
	newToken, _ := hub.Token(grant)

	for _, token := range []string{oldToken, newToken} {
		r := httptest.NewRequest(http.MethodPost, mercure.Path, strings.NewReader("topic=/books/1&data=sold"))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		r.Header.Set("Authorization", "Bearer "+token)
		w := httptest.NewRecorder()
		hub.ServeHTTP(w, r)
		fmt.Println(w.Result().Status)
	}
	// Output:
	// 200 OK
	// 200 OK
}

func ExampleHub_Discover() {
	hub, _ := mercure.New(mercure.WithAnonymous())
	defer hub.Close()

	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/books/1", nil)
	hub.Discover(w, r) // before reading the book
	for _, header := range w.Header().Values("Link") {
		fmt.Println(strings.Replace(header, hub.Cursor(), "...", 1))
	}
	// Output:
	// </.well-known/mercure>; rel="mercure"; last-event-id="..."
	// </books/1>; rel="self"
}

func ExampleHub_Presence() {
	hub, _ := mercure.New(mercure.WithAnonymous(), mercure.WithPresence())
	defer hub.Close()
	server := httptest.NewServer(hub)
	defer server.Close()

	listen(server.URL+"?topic=/rooms/1", func() {
		here, _, _ := hub.Presence(context.Background(), mercure.Exact("/rooms/1"))
		_, _ = hub.Publish(context.Background(), mercure.Update{Topic: "/rooms/1", Data: fmt.Sprint(len(here), " online")})
	})
	// Output: 1 online
}

// A grant with PresenceSelector lets its user see who joins and leaves a topic. In a page, the
// browser module's presence method turns these events into a list of people.
func ExampleHub_PresenceSelector() {
	ctx := context.Background()
	hub, _ := mercure.New(mercure.WithPresence(), mercure.WithAuthorizer(func(r *http.Request) (mercure.Grant, error) {
		user, _, _ := r.BasicAuth() // a real application checks its session here
		return mercure.Grant{Subject: user, Payload: map[string]string{"name": user}}, nil
	}))
	defer hub.Close()
	server := httptest.NewServer(hub)
	defer server.Close()

	// Ann watches the room.
	room := []mercure.Selector{hub.PresenceSelector("/rooms/1")}
	ann, err := hub.Subscribe(ctx, mercure.Filter{Topics: room, Grant: &mercure.Grant{Subject: "ann", Subscribe: room}})
	if err != nil {
		log.Fatal(err)
	}
	defer ann.Close()

	// Bob enters it.
	r, _ := http.NewRequest(http.MethodGet, server.URL+"?topic=/rooms/1", nil)
	r.SetBasicAuth("bob", "")
	bob, err := http.DefaultClient.Do(r)
	if err != nil {
		log.Fatal(err)
	}
	defer bob.Body.Close()

	for u, err := range ann.Updates() {
		if err != nil {
			log.Fatal(err)
		}
		var event struct {
			Active  bool
			Payload struct{ Name string }
		}
		if err := json.Unmarshal([]byte(u.Data), &event); err != nil {
			log.Fatal(err)
		}
		fmt.Println(event.Payload.Name, "is in the room:", event.Active)
		break
	}
	// Output: bob is in the room: true
}

func ExampleHub_PublishAll() {
	ctx := context.Background()
	hub, _ := mercure.New()
	defer hub.Close()

	// Subscribers receive both updates or neither, with no other update between them.
	ids, err := hub.PublishAll(ctx,
		mercure.Update{Topic: "/accounts/ann", Data: "-10"},
		mercure.Update{Topic: "/accounts/bob", Data: "+10"},
	)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(len(ids), "updates published")

	sub, _ := hub.Subscribe(ctx, mercure.Filter{Topics: []mercure.Selector{mercure.All()}, After: mercure.Earliest, HistoryOnly: true})
	defer sub.Close()
	for u, err := range sub.Updates() {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(u.Topic, u.Data)
	}
	// Output:
	// 2 updates published
	// /accounts/ann -10
	// /accounts/bob +10
}

// A subscriber that starts from a cursor receives what was published after the cursor was taken.
func ExampleHub_Cursor() {
	ctx := context.Background()
	hub, _ := mercure.New()
	defer hub.Close()

	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/books/1", Data: "3 in stock"})
	cursor := hub.Cursor()
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/books/1", Data: "2 in stock"})
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/books/1", Data: "1 in stock"})

	sub, err := hub.Subscribe(ctx, mercure.Filter{
		Topics:      []mercure.Selector{mercure.Exact("/books/1")},
		After:       cursor,
		HistoryOnly: true, // without this, the loop would wait for more updates
	})
	if err != nil {
		log.Fatal(err)
	}
	defer sub.Close()
	for u, err := range sub.Updates() {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(u.Data)
	}
	// Output:
	// 2 in stock
	// 1 in stock
}

// If an update after the cursor has left the history, the subscriber is told of the gap, and then
// receives the updates that remain.
func ExampleHub_Cursor_gap() {
	ctx := context.Background()
	hub, _ := mercure.New(mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 2})))
	defer hub.Close()

	cursor := hub.Cursor()
	for _, data := range []string{"3 in stock", "2 in stock", "1 in stock"} {
		_, _ = hub.Publish(ctx, mercure.Update{Topic: "/books/1", Data: data})
	}

	sub, err := hub.Subscribe(ctx, mercure.Filter{Topics: []mercure.Selector{mercure.Exact("/books/1")}, After: cursor, HistoryOnly: true})
	if err != nil {
		log.Fatal(err)
	}
	defer sub.Close()
	for u, err := range sub.Updates() {
		switch {
		case errors.Is(err, mercure.ErrGap):
			fmt.Println("gap: read the book from the database again")
		case err != nil:
			log.Fatal(err)
		default:
			fmt.Println(u.Data)
		}
	}
	// Output:
	// gap: read the book from the database again
	// 2 in stock
	// 1 in stock
}

// With an idempotency key, a retry does not publish the update twice.
func ExampleUpdate_idempotencyKey() {
	ctx := context.Background()
	hub, _ := mercure.New()
	defer hub.Close()

	shipped := mercure.Update{Topic: "/orders/1", Data: "shipped", IdempotencyKey: "shipment-7"}
	firstID, err := hub.Publish(ctx, shipped)
	if err != nil {
		log.Fatal(err)
	}
	retryID, err := hub.Publish(ctx, shipped) // as after a timeout
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("same id:", firstID == retryID)
	fmt.Println("updates published:", hub.Stats().Published)
	// Output:
	// same id: true
	// updates published: 1
}

// An ephemeral update reaches connected subscribers, and is not replayed to later ones.
func ExampleUpdate_ephemeral() {
	ctx := context.Background()
	hub, _ := mercure.New()
	defer hub.Close()
	room := []mercure.Selector{mercure.Exact("/rooms/1")}
	printUntilHello := func(name string, sub *mercure.Subscription) {
		for u, err := range sub.Updates() {
			if err != nil {
				log.Fatal(err)
			}
			fmt.Println(name, "receives:", u.Data)
			if u.Data == "Hello" {
				return
			}
		}
	}

	bob, _ := hub.Subscribe(ctx, mercure.Filter{Topics: room})
	defer bob.Close()
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/rooms/1", Data: "Ann is typing", Ephemeral: true})
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/rooms/1", Data: "Hello"})
	printUntilHello("Bob", bob)

	carol, _ := hub.Subscribe(ctx, mercure.Filter{Topics: room, After: mercure.Earliest})
	defer carol.Close()
	printUntilHello("Carol", carol)
	// Output:
	// Bob receives: Ann is typing
	// Bob receives: Hello
	// Carol receives: Hello
}

// A subscriber with Latest starts with the newest retained update of each topic.
func ExampleUpdate_retain() {
	ctx := context.Background()
	hub, _ := mercure.New()
	defer hub.Close()

	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/gauges/cpu", Data: "10%", Retain: true})
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/gauges/disk", Data: "7%", Retain: true})
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/gauges/cpu", Data: "42%", Retain: true})

	sub, err := hub.Subscribe(ctx, mercure.Filter{
		Topics:      []mercure.Selector{mercure.Template("/gauges/{name}")},
		Latest:      true,
		HistoryOnly: true, // without this, the loop would wait for more updates
	})
	if err != nil {
		log.Fatal(err)
	}
	defer sub.Close()
	for u, err := range sub.Updates() {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(u.Topic, u.Data)
	}
	// Output:
	// /gauges/disk 7%
	// /gauges/cpu 42%
}

// A revoked user receives what was published before Revoke, and nothing after it.
func ExampleHub_Revoke() {
	ctx := context.Background()
	hub, _ := mercure.New()
	defer hub.Close()
	project := []mercure.Selector{mercure.Exact("/projects/1")}
	ann, err := hub.Subscribe(ctx, mercure.Filter{Topics: project, Grant: &mercure.Grant{Subject: "ann", Subscribe: project}})
	if err != nil {
		log.Fatal(err)
	}
	defer ann.Close()

	// Remove Ann from the project in your database first, so that she cannot reconnect to it.
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/projects/1", Data: "Ann has left the project", Private: true})
	if err := hub.Revoke(ctx, "ann"); err != nil {
		log.Fatal(err)
	}
	_, _ = hub.Publish(ctx, mercure.Update{Topic: "/projects/1", Data: "for members only", Private: true})

	for u, err := range ann.Updates() {
		switch {
		case errors.Is(err, mercure.ErrUnauthorized):
			fmt.Println("Ann's subscription has ended")
		case err != nil:
			log.Fatal(err)
		default:
			fmt.Println(u.Data)
		}
	}
	// Output:
	// Ann has left the project
	// Ann's subscription has ended
}

// A worker publishes to the log that a web server's hub serves.
func ExampleWithPublishOnly() {
	ctx := context.Background()
	// Separate processes would each open the same SQLite, PostgreSQL or Redis store.
	store := mercure.NewMemoryStore(mercure.Retention{})

	hub, _ := mercure.New(mercure.WithStore(store))
	defer hub.Close()
	sub, _ := hub.Subscribe(ctx, mercure.Filter{Topics: []mercure.Selector{mercure.Exact("/jobs/7")}})
	defer sub.Close()

	worker, err := mercure.New(mercure.WithStore(store), mercure.WithPublishOnly())
	if err != nil {
		log.Fatal(err)
	}
	defer worker.Close()
	if _, err := worker.Publish(ctx, mercure.Update{Topic: "/jobs/7", Data: "done"}); err != nil {
		log.Fatal(err)
	}

	for u, err := range sub.Updates() {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(u.Topic, u.Data)
		break
	}
	// Output: /jobs/7 done
}

// A graceful shutdown sends each stream its pending updates before it ends the stream.
func ExampleHub_Shutdown() {
	hub, _ := mercure.New(mercure.WithAnonymous())
	server := httptest.NewServer(hub)
	defer server.Close()
	stream, err := http.Get(server.URL + "?topic=news")
	if err != nil {
		log.Fatal(err)
	}
	defer stream.Body.Close()
	_, _ = hub.Publish(context.Background(), mercure.Update{Topic: "news", Data: "back soon"})

	// Shut down the http.Server first, then the hub. Close a durable store after both.
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	if err := errors.Join(server.Config.Shutdown(ctx), hub.Shutdown(ctx)); err != nil {
		log.Fatal(err)
	}

	events, err := io.ReadAll(stream.Body)
	fmt.Println("the update arrived:", strings.Contains(string(events), "data: back soon"))
	fmt.Println("the stream ended cleanly:", err == nil)
	// Output:
	// the update arrived: true
	// the stream ended cleanly: true
}
