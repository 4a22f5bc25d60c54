// Package mercuretest helps an application test what it publishes, and who would receive
// it. It uses a real hub. Tests need no sleeps, because an update is visible to the Expect
// methods as soon as Publish has returned.
package mercuretest

import (
	"context"
	"crypto/rand"
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/mercure/mercure"
)

// A Hub is a real hub that keeps its whole history. Pass it to the code under test as a
// [mercure.Publisher], or pass its embedded [mercure.Hub].
type Hub struct {
	*mercure.Hub
	t testing.TB
}

// NewHub returns a hub that is closed when the test ends. If no options are given, the hub
// has a random secret, so that it can sign tokens. Pass the application's own options if
// they affect who receives what.
func NewHub(t testing.TB, options ...mercure.Option) *Hub {
	t.Helper()
	store := mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: -1, Bytes: -1}))
	if len(options) == 0 {
		options = []mercure.Option{mercure.WithSecret([]byte(rand.Text() + rand.Text()))}
	}
	hub, err := mercure.New(append([]mercure.Option{store}, options...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = hub.Close() })
	return &Hub{hub, t}
}

// seenBy replays the history as a subscriber with the grant would get it.
func (h *Hub) seenBy(g mercure.Grant, topics mercure.Selector) []mercure.Update {
	h.t.Helper()
	updates, _ := h.drain(h.subscribe(mercure.Filter{Topics: []mercure.Selector{topics}, After: mercure.Earliest, Grant: &g, HistoryOnly: true}))
	return updates
}

func (h *Hub) subscribe(f mercure.Filter) *mercure.Subscription {
	h.t.Helper()
	sub, err := h.Subscribe(context.Background(), f)
	if err != nil {
		h.t.Fatal(err)
	}
	return sub
}

// drain reads a subscription to its end, and reports whether it ended by expiry or revocation.
func (h *Hub) drain(sub *mercure.Subscription) (updates []mercure.Update, unauthorized bool) {
	h.t.Helper()
	defer sub.Close()
	for u, err := range sub.Updates() {
		switch {
		case err == nil:
			updates = append(updates, u)
		case errors.Is(err, mercure.ErrUnauthorized):
			unauthorized = true
		default:
			h.t.Fatal(err)
		}
	}
	return updates, unauthorized
}

// Published returns the updates published so far that match the selector, oldest first. It
// includes private updates and, if presence is on, subscription events. It does not include
// ephemeral updates, which are never replayed.
func (h *Hub) Published(topics mercure.Selector) []mercure.Update {
	h.t.Helper()
	return h.seenBy(mercure.Grant{Subscribe: []mercure.Selector{mercure.All()}}, topics)
}

// ExpectPublished returns the latest update on a topic. If there is none, it stops the test
// and reports what was published instead.
func (h *Hub) ExpectPublished(topic string) mercure.Update {
	h.t.Helper()
	updates := h.Published(mercure.Exact(topic))
	if len(updates) == 0 {
		h.t.Fatalf("nothing was published on %q; there were updates on %q", topic, topicsOf(h.Published(mercure.All())))
		return mercure.Update{}
	}
	return updates[len(updates)-1]
}

// ExpectReceives fails the test unless a subscriber with the grant would receive the
// update. Get the update from [Hub.ExpectPublished] or [Hub.Published].
func (h *Hub) ExpectReceives(g mercure.Grant, u mercure.Update) {
	h.t.Helper()
	h.expect(g, u, true, "would not")
}

// ExpectNotReceives fails the test if a subscriber with the grant would receive the update.
// It also fails if the update was never published.
func (h *Hub) ExpectNotReceives(g mercure.Grant, u mercure.Update) {
	h.t.Helper()
	h.expect(g, u, false, "would")
}

func (h *Hub) expect(g mercure.Grant, u mercure.Update, want bool, actualOutcome string) {
	h.t.Helper()
	same := func(other mercure.Update) bool { return reflect.DeepEqual(u, other) }
	if !slices.ContainsFunc(h.Published(mercure.All()), same) {
		h.t.Errorf("the update on %q was not published; take it from ExpectPublished", u.Topic)
	} else if slices.ContainsFunc(h.seenBy(g, mercure.All()), same) != want {
		h.t.Errorf("%q, who may subscribe to %q, %s get the update on %q (private: %v)", g.Subject, g.Subscribe, actualOutcome, u.Topic, u.Private)
	}
}

func topicsOf(updates []mercure.Update) (topics []string) {
	for _, u := range updates {
		topics = append(topics, u.Topic)
	}
	return topics
}

// ExpectValue fails the test unless data is the topic's current value, whether that is
// private or public. If data is empty, the topic must have no value.
func (h *Hub) ExpectValue(topic, data string) {
	h.t.Helper()
	values, _ := h.drain(h.subscribe(mercure.Filter{
		Topics: []mercure.Selector{mercure.Exact(topic)}, Grant: &mercure.Grant{Subscribe: []mercure.Selector{mercure.All()}},
		Latest: true, HistoryOnly: true,
	}))
	i := slices.IndexFunc(values, func(u mercure.Update) bool { return u.Topic == topic }) // a match on an alternate does not count
	switch {
	case i < 0 && data != "":
		h.t.Errorf("%q has no current value, want %q; was it published with Retain?", topic, data)
	case i >= 0 && values[i].Data != data:
		h.t.Errorf("the current value of %q is %q, want %q", topic, values[i].Data, data)
	}
}
