package mercure_test

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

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

func ExampleWithKeys() {
	current, old := []byte(rand.Text()+rand.Text()), []byte(rand.Text()+rand.Text())
	hub, err := mercure.New(mercure.WithKeys(
		mercure.Key{Secret: current, Role: mercure.Publishers},
		mercure.Key{Secret: old, Role: mercure.Publishers},
		mercure.Key{URL: "https://login.example.com/jwks.json", Issuer: "https://login.example.com", Role: mercure.Subscribers},
	))
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()
	_, err = hub.Token(mercure.Grant{Subscribe: []mercure.Selector{mercure.All()}})
	fmt.Println(err)
	// Output: mercure: the hub has no secret or private key that signs for subscribers (WithSecret or WithKeys)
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
