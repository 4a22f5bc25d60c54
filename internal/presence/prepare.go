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
// MaxJoinBytes. If the connection is a stream of a [client], clientID and generation are set.
func (t *Tracker) Prepare(rights *token.Rights, selectors match.Set, clientID string, generation uint64) ([]*Subscription, error) {
	var (
		subs  []*Subscription
		seen  = map[subscriptionKey]bool{}
		id    = record.NewID()
		bytes int
	)
	for _, s := range selectors.List {
		sub := &Subscription{Node: t.id, Subscriber: id, Subject: rights.Subject, Kind: s.Kind, Text: s.Text, Payload: rights.Payload(s.Text)}
		if sub.Payload != nil && !json.Valid(slices.Concat([]byte("[[["), sub.Payload, []byte("]]]"))) {
			sub.Payload = nil // it is nested so deeply that a message could not be read back
		}
		if clientID != "" {
			sub.Subscriber, sub.Generation, sub.Joined = clientID, generation, id
			if sub.Payload != nil {
				sub.Payload, _ = json.Marshal(sub.Payload) // as it will be read from the log, to be compared with that
			}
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
