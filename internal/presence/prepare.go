package presence

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// freePayloadBytes is how much of each subscription's payload is not charged to its connection. The
// application chooses the payload, and one of ordinary size must not lower how many subscriptions a page
// can have.
const freePayloadBytes = 1 << 10

// Prepare returns the subscriptions of a new connection. It refuses one whose join records would be over
// MaxJoinBytes.
func (t *Tracker) Prepare(rights *token.Rights, selectors match.Set) ([]*Subscription, error) {
	var (
		subs       []*Subscription
		seen       = map[subscriptionKey]bool{}
		subscriber = record.NewID()
		bytes      int
	)
	for _, s := range selectors.List {
		sub := &Subscription{t.id, subscriber, rights.Subject, s.Kind, s.Text, rights.Payload(s.Text)}
		if sub.Payload != nil && !json.Valid(slices.Concat([]byte("[[["), sub.Payload, []byte("]]]"))) {
			sub.Payload = nil // it is nested so deeply that a message could not be read back
		}
		if seen[sub.key()] {
			continue
		}
		seen[sub.key()] = true
		subs = append(subs, sub)

		// A record has the payload twice: in the event, and in the message for other nodes.
		bytes += len(t.eventEntry(sub, true).Raw) - 2*min(len(sub.Payload), freePayloadBytes)
		if bytes > t.MaxJoinBytes {
			return nil, fault.OverLimit.New(fmt.Sprintf(
				"the presence records of these selectors are over the limit of %d bytes; that grows with Limits.Selectors", t.MaxJoinBytes))
		}
	}
	return subs, nil
}
