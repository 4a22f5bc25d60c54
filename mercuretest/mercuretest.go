// Package mercuretest helps an application test what it publishes, and who would
// get it. It uses a real hub, and never sleeps: an update is there as soon as
// Publish has returned.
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

// A Hub is a real hub that keeps all its history. Give the code under test the
// Hub itself as a [mercure.Publisher], or the [mercure.Hub] in it.
type Hub struct {
	*mercure.Hub
	t testing.TB
}

// NewHub returns a hub that closes when the test ends. With no options it has a
// random secret, so that it can sign tokens. Pass the application's own options
// where they decide who gets what.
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

// Published returns the updates so far that the selector matches, private ones
// included, oldest first. With presence on, that includes subscription events.
func (h *Hub) Published(topics mercure.Selector) []mercure.Update {
	h.t.Helper()
	return h.seenBy(mercure.Grant{Subscribe: []mercure.Selector{mercure.All()}}, topics)
}

// ExpectPublished returns the latest update on a topic. If there is none, it
// stops the test and says what was published instead.
func (h *Hub) ExpectPublished(topic string) mercure.Update {
	h.t.Helper()
	updates := h.Published(mercure.Exact(topic))
	if len(updates) == 0 {
		h.t.Fatalf("nothing was published on %q; there were updates on %q", topic, topicsOf(h.Published(mercure.All())))
		return mercure.Update{}
	}
	return updates[len(updates)-1]
}

// ExpectReceives fails the test unless a subscriber with the grant would get the
// update, which comes from ExpectPublished or Published.
func (h *Hub) ExpectReceives(g mercure.Grant, u mercure.Update) {
	h.t.Helper()
	h.expect(g, u, true, "would not")
}

// ExpectNotReceives fails the test if a subscriber with the grant would get the
// update, or if that was never published.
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

// ExpectValue fails the test unless the data is a topic's current value, private or not.
// Empty data expects the topic to have none.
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
