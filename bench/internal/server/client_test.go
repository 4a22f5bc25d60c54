package server

import (
	"context"
	"errors"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/client"
	"github.com/mercure/mercure/internal/testkit"
)

// referenceClient returns a client of a new reference hub, with rights to the books.
func referenceClient(t *testing.T, file string) (*client.Client, *httptest.Server) {
	listener := httptest.NewServer(testkit.Must(newReference(file)).Handler)
	t.Cleanup(listener.Close)
	minter := testkit.Must(mercure.New(mercure.WithProtocol(mercure.Draft08), mercure.WithSecret([]byte(Secret)), mercure.WithURL(Audience)))
	defer minter.Close()
	token := testkit.Must(minter.Token(mercure.Grant{Subscribe: books, Publish: books}))
	return testkit.Must(client.New(listener.URL+mercure.Path, client.WithToken(token))), listener
}

var books = []mercure.Selector{mercure.URLPattern("https://example.com/books/:id")}

const book = "https://example.com/books/1"

// follow returns the data of so many events, with "GAP" for a gap.
func follow(t *testing.T, c *client.Client, f client.Filter, count int) string {
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Patience)
	defer cancel()
	var got []string
	for e, err := range c.Subscribe(ctx, f) {
		if errors.Is(err, mercure.ErrGap) {
			e.Data = "GAP"
		} else {
			testkit.Check(t, err)
		}
		got = append(got, e.Data)
		if len(got) == count {
			break
		}
	}
	return strings.Join(got, " ")
}

func TestOurClientWithTheReferenceHub(t *testing.T) {
	c, listener := referenceClient(t, filepath.Join(t.TempDir(), "history"))
	say := func(data string) string {
		return testkit.Must(c.Publish(t.Context(), mercure.Update{Topic: book, Data: data, Private: true}))
	}
	first := say("1")
	say("2\né")
	exact := []mercure.Selector{mercure.Exact(book)}
	for want, f := range map[string]client.Filter{
		"1 2\né": {Topics: books, After: mercure.Earliest},
		"2\né":   {Topics: exact, After: first},
		"GAP":    {Topics: exact, After: "unknown"},
	} {
		if got := follow(t, c, f, strings.Count(want, " ")+1); got != want {
			t.Errorf("after %s: got %q, want %q", f.After, got, want)
		}
	}

	// A connection that is cut is resumed.
	var opened int
	f := client.Filter{Topics: exact, After: say("3"), OnOpen: func() {
		opened++
		if opened == 1 {
			listener.CloseClientConnections()
		} else {
			say("4")
		}
	}}
	if got := follow(t, c, f, 1); got != "4" {
		t.Errorf("after a cut: %q", got)
	}

	if _, err := c.Publish(t.Context(), mercure.Update{Topic: "https://example.com/other"}); !errors.Is(err, mercure.ErrForbidden) {
		t.Errorf("a topic that is not granted: %v", err)
	}
}

func TestOurClientTellsOfWhatAReferenceHubWithNoHistoryMayHaveLost(t *testing.T) {
	c, listener := referenceClient(t, "")
	f := client.Filter{Topics: books, After: mercure.Earliest, OnOpen: listener.CloseClientConnections}
	if got := follow(t, c, f, 1); got != "GAP" {
		t.Errorf("got %q", got)
	}
}
