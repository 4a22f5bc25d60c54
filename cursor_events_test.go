package mercure_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/mercure/mercure"
)

func TestEachKindOfClientGetsItsFormOfCursor(t *testing.T) {
	const (
		accept, noCache, pragma = "Accept: text/event-stream", "Cache-Control: no-cache", "Pragma: no-cache"

		none, bare, named = ":\n", ":\nid: CURSOR\n\n", ":\nevent: mercure-cursor\nid: CURSOR\ndata: {\"type\":\"cursor\"}\n\n"
	)
	s := start(t, open()...)
	for _, c := range []struct {
		client, query string
		headers       []string
		want          string
	}{
		{"EventSource", "", with(accept, noCache, pragma, "Sec-Fetch-Mode: cors"), named},
		{"EventSource on plain HTTP", "", with(accept, noCache, pragma), named},
		{"EventSource behind Varnish", "", with(accept, pragma), named},
		{"EventSource that asks", "&cursor_events=1", native, named},
		{"EventSource that declines", "&cursor_events=0", native, none},
		{"Symfony", "", with(accept, noCache), none},
		{"fetch with Cache-Control", "", with(accept, noCache, "Sec-Fetch-Mode: cors"), none},
		{"a reloaded tab", "", with("Accept: text/html,*/*", noCache, pragma, "Sec-Fetch-Mode: navigate"), none},
		{"another client that asks", "&cursor_events=1", with(accept, noCache), bare},
		{"Python that declines", "&cursor_events=False", nil, none},
	} {
		stream := s.Listen("?topic=a"+c.query, c.headers...)
		want := strings.Replace(c.want, "CURSOR", s.hub.Cursor(), 1)
		want += "id: " + s.say("a", "x") + "\ndata: x\n\n"
		got := make([]byte, len(want))
		if must(io.ReadFull(stream.Body, got)); string(got) != want {
			t.Errorf("%s got %q, want %q", c.client, got, want)
		}
	}
}

func TestPageThatAClosingHubSendsAwayMissesNothing(t *testing.T) {
	store := keep(10)
	closing, other := start(t, open(store)...), start(t, open(store)...)
	check(t, closing.hub.Close())
	cursor := closing.Listen("?topic=a", native...).ExpectEnd()
	other.say("a", "meanwhile")
	other.Listen("?topic=a", "Last-Event-ID: "+cursor).Expect("meanwhile")

	if moved := closing.Listen("?topic=a&lastEventID=earliest", native...).ExpectEnd(); moved != "" {
		t.Error("a page that had a cursor was given another")
	}
	closing.get("", native...).Expect(t, http.StatusBadRequest, "topic")
}

func TestIDComesBackInLatin1(t *testing.T) {
	s := start(t, open()...)
	s.say("a", "before")
	s.send(mercure.Update{Topic: "a", ID: "café"})
	s.say("a", "after")
	for _, id := range []string{"café", "caf\xe9"} {
		stream := s.Listen("?topic=a", "Last-Event-ID: "+id)
		expectHeader(t, stream.Header, "Last-Event-ID", id)
		stream.Expect("after")
	}
}
