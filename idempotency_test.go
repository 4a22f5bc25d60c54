package mercure_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/client"
	"github.com/mercure/mercure/internal/testkit"
)

func keptData(t *testing.T, hub *mercure.Hub) string {
	t.Helper()
	var data []string
	for _, u := range kept(t, hub, &mercure.Grant{Subscribe: []mercure.Selector{mercure.All()}}) {
		data = append(data, u.Data+u.IdempotencyKey)
	}
	return strings.Join(data, " ")
}

func TestAKeyIsTheSameHoweverItIsPublished(t *testing.T) {
	s := start(t, open()...)
	token := testkit.Sign(`{"mercure":{"publish":["*"]}}`)
	remote := must(client.New(s.URL, client.WithToken(token)))
	keys := []string{"plain", `"quoted"`, ` spaces \ é `, strings.Repeat("k", 1024)}
	for _, key := range keys {
		id := s.send(mercure.Update{Topic: "a", Data: "first", IdempotencyKey: key})
		repeat := mercure.Update{Topic: "a", Data: "repeat", IdempotencyKey: key}
		for _, p := range []mercure.Publisher{s.hub, remote, client.Multi(s.hub, remote)} {
			if got := must(p.Publish(t.Context(), repeat)); got != id {
				t.Errorf("%T gave the id %s for %.20q, want %s", p, got, key, id)
			}
		}
		if key == "plain" {
			s.Do("POST", "", "topic=a&data=repeat", testkit.Bearer(token), "Idempotency-Key: plain").Expect(t, 200, id)
		}
	}
	if got := keptData(t, s.hub); got != "first first first first" || s.hub.Stats().Published != 4 {
		t.Errorf("the history is %q, and %d were counted", got, s.hub.Stats().Published)
	}
}

func TestPublishAllLeavesOutRepeats(t *testing.T) {
	hub := newHub(t)
	keyed := func(topic, key, data string) mercure.Update {
		return mercure.Update{Topic: topic, IdempotencyKey: key, Data: data}
	}
	first := must(hub.Publish(t.Context(), keyed("a", "bc", "1")))
	ids := must(hub.PublishAll(t.Context(), keyed("ab", "c", "2"), keyed("a", "bc", "no"), keyed("a", "", "3"), keyed("ab", "c", "no")))
	if got := keptData(t, hub); got != "1 2 3" || ids[1] != first || ids[3] != ids[0] {
		t.Errorf("the history is %q, and the ids are %q", got, ids)
	}
}

// A timeoutStore stores what it is given, and then fails as if the reply had been lost.
type timeoutStore struct {
	mercure.IdempotentStore
	fail bool
}

func (s *timeoutStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	x, err := s.IdempotentStore.Append(ctx, records)
	if !s.fail || records[0].Presence {
		return x, err
	}
	s.fail = false
	return mercure.Extent{}, context.DeadlineExceeded
}

func TestARetryAfterAnUnclearFailureIsDeliveredOnce(t *testing.T) {
	s := start(t, open(mercure.WithStore(&timeoutStore{mercure.NewMemoryStore(mercure.Retention{}).(mercure.IdempotentStore), true}))...)
	stream := s.Listen("?topic=a")
	u := mercure.Update{Topic: "a", Data: "once", IdempotencyKey: "order-1"}
	if _, err := s.hub.Publish(t.Context(), u); !errors.Is(err, mercure.ErrUnavailable) {
		t.Fatal(err)
	}
	id := s.send(u)
	s.say("a", "next")
	stream.Expect("once", "next")
	s.Listen("?topic=a", "Last-Event-ID: "+id).Expect("next")
}

func TestBadKeysAreRefused(t *testing.T) {
	s := start(t, open()...)
	id := s.send(mercure.Update{Topic: "a", IdempotencyKey: "k"})
	for want, u := range map[string]mercure.Update{
		"Limits.IDBytes":                    {IdempotencyKey: strings.Repeat("k", 1025)},
		"both an id and an idempotency key": {IdempotencyKey: "k", ID: "mine"},
		"control character":                 {IdempotencyKey: "a\r\nb"},
		"invalid UTF-8":                     {IdempotencyKey: "\xff"},
		"is reserved":                       {ID: id},
	} {
		u.Topic = "a"
		if _, err := s.hub.Publish(t.Context(), u); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	token := testkit.Bearer(testkit.Sign(`{"mercure":{"publish":["*"]}}`))
	s.post("topic=a", token, `Idempotency-Key: "open`).Expect(t, 400, "not a quoted string")
	s.post("topic=a", token, "Idempotency-Key: a", "Idempotency-Key: b").Expect(t, 400, "more than one")

	own := newHub(t, mercure.WithStore(struct{ mercure.Store }{mercure.NewMemoryStore(mercure.Retention{})}))
	if _, err := own.Publish(t.Context(), mercure.Update{Topic: "a", IdempotencyKey: "k"}); !errors.Is(err, mercure.ErrInvalid) || !strings.Contains(err.Error(), "IdempotentStore") {
		t.Errorf("a store that cannot honour a key gave %v", err)
	}
}

func TestAPublisherWithNoRightToATopicCannotSuppressItsUpdates(t *testing.T) {
	s := start(t, open()...)
	for range 2 {
		s.Do("POST", "", "topic=a&data=public", testkit.Bearer(testkit.Sign(`{"mercure":{"publish":[]}}`)), "Idempotency-Key: k").Expect(t, 200, "urn:")
	}
	s.send(mercure.Update{Topic: "a", Data: "private", Private: true, IdempotencyKey: "k"})
	if got := keptData(t, s.hub); got != "public private" {
		t.Errorf("the history is %q", got)
	}
}

func TestPublishingWithAnEndedContextIsLogged(t *testing.T) {
	s := start(t, open()...)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, publishErr := s.hub.Publish(ctx, mercure.Update{Topic: "a"})
	_, allErr := s.hub.PublishAll(ctx, mercure.Update{Topic: "a"})
	_, invalidErr := s.hub.Publish(ctx, mercure.Update{})
	if publishErr == nil || allErr == nil || invalidErr == nil || s.hub.Revoke(ctx, "ann") == nil || s.log.Count("WithoutCancel") != 3 {
		t.Errorf("the log is\n%s", s.log)
	}
}
