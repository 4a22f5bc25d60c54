package mercuretest

import (
	"slices"

	"github.com/mercure/mercure"
)

// A User is a subscriber that stays connected, so that a test can check what it receives
// and whether it is disconnected. Unlike a browser, it does not reconnect. Call its methods
// only from the test's goroutine.
//
// A User ignores ephemeral updates. To test those, use
// [mercure.Hub.Subscribe].
type User struct {
	hub *Hub
	// replayFilter replays the updates that the user has been sent. It is used while the user is
	// connected.
	replayFilter mercure.Filter
	// grantProbe is an unread subscription with the same grant. Reading it shows, without waiting,
	// whether the grant has expired or been revoked since it was opened. It is nil once the grant is
	// known to have ended.
	grantProbe *mercure.Subscription

	// live holds the updates that a real subscription has received. It may be read only after ended is
	// closed.
	live  []mercure.Update
	ended chan struct{}
	// consumed is the number of updates that ExpectNext has returned.
	consumed int
}

// Connect returns a user with the grant, who is subscribed to the topics until the test
// ends. If no topics are given, the user subscribes to all topics.
func (h *Hub) Connect(g mercure.Grant, topics ...mercure.Selector) *User {
	h.t.Helper()
	if len(topics) == 0 {
		topics = []mercure.Selector{mercure.All()}
	}
	f := mercure.Filter{Topics: slices.Clone(topics), Grant: &g, After: h.Cursor()}
	g.Subscribe = slices.Clone(g.Subscribe) // the caller may modify its slice
	sub := h.subscribe(f)
	f.HistoryOnly = true
	u := &User{hub: h, replayFilter: f, grantProbe: h.subscribe(f), ended: make(chan struct{})}
	go func() {
		defer close(u.ended)
		for update, err := range sub.Updates() {
			if err == nil && !update.Ephemeral { // as in the replay, which must agree with this list
				u.live = append(u.live, update)
			}
		}
	}()
	h.t.Cleanup(func() {
		sub.Close()
		if u.grantProbe != nil {
			u.grantProbe.Close()
		}
		<-u.ended
	})
	return u
}

// unconsumed returns the updates that the user has received and ExpectNext has not yet returned.
func (u *User) unconsumed() (remaining []mercure.Update, connected bool) {
	h := u.hub
	h.t.Helper()
	if u.grantProbe != nil {
		// The next probe is opened before the current one is read, so no revocation falls between
		// them.
		sent, next := h.subscribe(u.replayFilter), h.subscribe(u.replayFilter)
		updates, _ := h.drain(sent)
		_, unauthorized := h.drain(u.grantProbe)
		if !unauthorized {
			u.grantProbe = next
			return updates[min(u.consumed, len(updates)):], true
		}
		next.Close()
		u.grantProbe = nil
	}
	<-u.ended
	return u.live[min(u.consumed, len(u.live)):], false
}

// ExpectNext returns the next update that the user has received. It stops the test if there
// is none, or if that update does not have the topic.
func (u *User) ExpectNext(topic string) mercure.Update {
	u.hub.t.Helper()
	updates, connected := u.unconsumed()
	if len(updates) == 0 || updates[0].Topic != topic && !slices.Contains(updates[0].Alternates, topic) {
		u.hub.t.Fatalf("%q (connected: %v) should have received an update on %q next, and has received some on %q", u.replayFilter.Grant.Subject, connected, topic, topicsOf(updates))
		return mercure.Update{}
	}
	u.consumed++
	return updates[0]
}

// ExpectNothing fails the test if the user has received an update that [User.ExpectNext]
// has not yet returned.
func (u *User) ExpectNothing() {
	u.hub.t.Helper()
	if updates, _ := u.unconsumed(); len(updates) > 0 {
		u.hub.t.Errorf("%q should have received nothing more, and has received updates on %q", u.replayFilter.Grant.Subject, topicsOf(updates))
	}
}

// ExpectEnded fails the test unless the user has been revoked, or its grant has expired.
func (u *User) ExpectEnded() {
	u.hub.t.Helper()
	if _, connected := u.unconsumed(); connected {
		u.hub.t.Errorf("%q is still connected; call Hub.Revoke with that subject", u.replayFilter.Grant.Subject)
	}
}

// ExpectConnected fails the test if the user has been revoked, or its grant has expired.
func (u *User) ExpectConnected() {
	u.hub.t.Helper()
	if _, connected := u.unconsumed(); !connected {
		u.hub.t.Errorf("%q is no longer connected", u.replayFilter.Grant.Subject)
	}
}
