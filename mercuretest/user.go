package mercuretest

import (
	"slices"

	"github.com/mercure/mercure"
)

// A User is a subscriber that stays connected, so that a test can see what it receives, and
// whether it is cut off. Unlike a browser it does not come back. Its methods are for the test's
// own goroutine.
type User struct {
	hub *Hub
	// past replays what it has been sent, for as long as it is connected.
	past mercure.Filter
	// witness is of the same grant, and is left unread: reading it tells, with no wait,
	// whether the grant has ended since it was opened. It is nil once that is known.
	witness *mercure.Subscription

	// live is what a real subscription has had. It may be read once ended is closed.
	live  []mercure.Update
	ended chan struct{}
	// expected is how many of its updates the test has accounted for.
	expected int
}

// Connect subscribes a user with a grant to the topics, or with none given to all, until the
// test ends.
func (h *Hub) Connect(g mercure.Grant, topics ...mercure.Selector) *User {
	h.t.Helper()
	if len(topics) == 0 {
		topics = []mercure.Selector{mercure.All()}
	}
	f := mercure.Filter{Topics: slices.Clone(topics), Grant: &g, After: h.Cursor()}
	g.Subscribe = slices.Clone(g.Subscribe) // the application may change its own
	sub := h.subscribe(f)
	f.HistoryOnly = true
	u := &User{hub: h, past: f, witness: h.subscribe(f), ended: make(chan struct{})}
	go func() {
		defer close(u.ended)
		for update, err := range sub.Updates() {
			if err == nil {
				u.live = append(u.live, update)
			}
		}
	}()
	h.t.Cleanup(func() {
		sub.Close()
		if u.witness != nil {
			u.witness.Close()
		}
		<-u.ended
	})
	return u
}

// look returns the updates that it has received and the test has not accounted for.
func (u *User) look() (unexpected []mercure.Update, connected bool) {
	h := u.hub
	h.t.Helper()
	if u.witness != nil {
		// Each is opened before the last is read, so no revocation falls between them.
		sent, next := h.subscribe(u.past), h.subscribe(u.past)
		updates, _ := h.drain(sent)
		_, barred := h.drain(u.witness)
		if !barred {
			u.witness = next
			return updates[min(u.expected, len(updates)):], true
		}
		next.Close()
		u.witness = nil
	}
	<-u.ended
	return u.live[min(u.expected, len(u.live)):], false
}

// ExpectNext returns the next update that the user has received. It stops the test if there is
// none, or if that is not about the topic.
func (u *User) ExpectNext(topic string) mercure.Update {
	u.hub.t.Helper()
	updates, connected := u.look()
	if len(updates) == 0 || updates[0].Topic != topic && !slices.Contains(updates[0].Alternates, topic) {
		u.hub.t.Fatalf("%q (connected: %v) should have received an update on %q next, and has received some on %q", u.past.Grant.Subject, connected, topic, topicsOf(updates))
		return mercure.Update{}
	}
	u.expected++
	return updates[0]
}

// ExpectNothing fails the test if the user has received more than ExpectNext has returned.
func (u *User) ExpectNothing() {
	u.hub.t.Helper()
	if updates, _ := u.look(); len(updates) > 0 {
		u.hub.t.Errorf("%q should have received nothing more, and has received updates on %q", u.past.Grant.Subject, topicsOf(updates))
	}
}

// ExpectEnded fails the test unless the user has been revoked, or its grant has expired.
func (u *User) ExpectEnded() {
	u.hub.t.Helper()
	if _, connected := u.look(); connected {
		u.hub.t.Errorf("%q is still connected; call Hub.Revoke with that subject", u.past.Grant.Subject)
	}
}

// ExpectConnected fails the test if the user has been revoked, or its grant has expired.
func (u *User) ExpectConnected() {
	u.hub.t.Helper()
	if _, connected := u.look(); !connected {
		u.hub.t.Errorf("%q is no longer connected", u.past.Grant.Subject)
	}
}
