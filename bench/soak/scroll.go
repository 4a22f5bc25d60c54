package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

const scrollers = 10

// scroll replaces its stream twice per second, as the browser module does while a list scrolls, and at times becomes a new client.
func scroll(ctx context.Context, hub *mercure.Hub, address string, number int) {
	secret, previous := "", io.Closer(http.NoBody)
	defer func() { _ = previous.Close() }()
	for generation := 1; ; generation++ {
		if generation%20 == 1 {
			secret = rand.Text()
		}
		query := url.Values{
			"topic": {"/typing", fmt.Sprint("/rows/", generation)}, "mercure_sub": {"0 all " + hub.Cursor(), "1 all "},
			"mercure_client": {fmt.Sprint(secret, " ", generation)}, "mercure_continue": {"0"},
		}
		r := testkit.Must(http.NewRequestWithContext(ctx, http.MethodGet, address+"?"+query.Encode(), nil))
		r.Header.Set("Authorization", "Bearer "+testkit.Must(hub.Token(mercure.Grant{Subject: fmt.Sprint("scroller ", number)})))
		resp, err := http.DefaultClient.Do(r)
		if ctx.Err() != nil {
			return
		} else if err != nil || resp.StatusCode != http.StatusOK {
			log.Fatalf("scroller %d cannot connect: %v %v", number, resp, err)
		}
		connections.Add(1)
		go func() { _, _ = io.Copy(io.Discard, resp.Body) }()
		_ = previous.Close()
		previous = resp.Body
		time.Sleep(500 * time.Millisecond)
	}
}
