package presence

import (
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/ctxsync"
)

// A batch of events, or a part of the state, stops growing at about this size.
const batchBytes = 128 << 10

func estimatedSize(s *Subscription) int { return 200 + len(s.Subject) + len(s.Text) + len(s.Payload) }

// writeLoop is the only goroutine that writes this node's presence records, so a count or a state that it
// sends is accurate at its position in the log.
func (t *Tracker) writeLoop() {
	ticker := time.NewTicker(heartbeatInterval)
	defer ticker.Stop()
	// requestCooldown is not nil for a while after a request for state, and delays the next one. In a
	// short history the replies push one another out, and each node that misses one asks again.
	var requestCooldown <-chan time.Time
	for {
		heartbeatDue := false
		select {
		case <-requestCooldown:
			requestCooldown = nil
		case <-t.outbox.ready:
		case <-ticker.C:
			heartbeatDue = t.hasSubscriptions()
		case <-t.ctx.Done():
			return
		}
		flushed := t.sendChanges()
		t.sendClientChanges()

		t.mu.Lock()
		work := t.pending
		t.pending = pendingWork{}
		if requestCooldown != nil {
			t.pending.requestState, work.requestState = work.requestState, false
		}
		var orphans []*Subscription
		if work.endOrphans {
			orphans = t.orphans()
		}
		t.mu.Unlock()

		var rejoined []*Subscription
		for _, k := range work.rejoin {
			if sub := t.announced[k]; sub != nil {
				rejoined = append(rejoined, sub)
			}
		}
		if work.rejoinAll {
			rejoined = slices.Collect(maps.Values(t.announced))
		}
		t.sendEvents(rejoined, true)
		t.sendEvents(orphans, false)
		if work.requestState {
			t.send(t.messageEntry(message{Op: opRequestState}))
			requestCooldown = time.After(requestInterval)
		}
		if work.sendState {
			t.sendState()
		}
		if heartbeatDue || work.heartbeat {
			owned, applied := t.ownedByClients()
			t.send(t.messageEntry(message{Op: opHeartbeat, Count: len(t.announced) + len(owned), Applied: applied}))
		}
		if flushed != nil {
			close(flushed)
		}
	}
}

// hasSubscriptions reports whether any node has a subscription. Heartbeats are needed only then: to show
// that this node is alive, or to detect that another is not.
func (t *Tracker) hasSubscriptions() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.nodes {
		if len(n.subs) > 0 {
			return true
		}
	}
	return len(t.announced) > 0
}

// sendChanges sends one batch from the outbox. If it stopped at a flush marker, it returns the channel of
// that marker.
func (t *Tracker) sendChanges() (flushed chan struct{}) {
	var entries []*record.Entry
	for bytes := 0; bytes < batchBytes; {
		c, ok := t.outbox.pop()
		if !ok {
			break
		}
		t.outbox.signal() // there may be more
		flushed = c.flushed
		if flushed != nil {
			break
		}
		if c.active {
			t.announced[c.sub.key()] = c.sub
		} else {
			delete(t.announced, c.sub.key())
		}
		entries = append(entries, t.eventEntry(c.sub, c.active))
		bytes += estimatedSize(c.sub)
	}
	t.send(entries...)
	return flushed
}

// batches splits subscriptions by size.
func batches(subs []*Subscription) (all [][]*Subscription) {
	start, bytes := 0, 0
	for i, sub := range subs {
		bytes += estimatedSize(sub)
		if bytes >= batchBytes || i == len(subs)-1 {
			all = append(all, subs[start:i+1])
			start, bytes = i+1, 0
		}
	}
	return all
}

func (t *Tracker) sendEvents(subs []*Subscription, active bool) {
	for _, batch := range batches(subs) {
		var entries []*record.Entry
		for _, sub := range batch {
			entries = append(entries, t.eventEntry(sub, active))
		}
		t.send(entries...)
	}
}

func (t *Tracker) sendState() {
	subs, applied := t.ownedByClients()
	subs = slices.AppendSeq(subs, maps.Values(t.announced))
	for _, part := range batches(subs) {
		t.send(t.messageEntry(message{Op: opStatePart, Subs: part}))
	}
	t.send(t.messageEntry(message{Op: opStateEnd, Count: len(subs), Applied: applied}))
}

func (t *Tracker) encode(m message) string {
	m.From, m.Key = t.id, *t.personKey.Load()
	text, _ := json.Marshal(m) // payloads were checked when they came in
	return string(text)
}

// messageEntry returns a record that only trackers read, and no subscriber receives.
func (t *Tracker) messageEntry(m message) *record.Entry {
	return record.New(record.PresenceNote, record.Update{}, t.encode(m))
}

// eventEntry returns the record of a join or a leave, which is also an update for subscribers.
func (t *Tracker) eventEntry(sub *Subscription, active bool) *record.Entry {
	m := message{Op: opLeave, Subs: []*Subscription{sub}}
	if active {
		m.Op = opJoin
	}
	return t.entryOfEvent(m)
}

// entryOfEvent returns the record of a message that is the join or the leave of one subscription.
func (t *Tracker) entryOfEvent(m message) *record.Entry {
	return record.New(record.PresenceEvent, t.update(m.Subs[0], m.Op == opJoin), t.encode(m))
}

// send tries until the entries are stored or the tracker closes.
func (t *Tracker) send(entries ...*record.Entry) {
	for len(entries) > 0 && t.journal.Append(t.ctx, entries...) != nil {
		for {
			if ctxsync.Sleep(t.ctx, 250*time.Millisecond) != nil {
				return
			}
			if entries[0].ID == "" {
				break // these are not events, so storing them twice does no harm
			}
			// The append may have succeeded despite the error, and an event must not be repeated.
			// Appending an empty message first waits for any write that is still under way.
			if t.journal.Append(t.ctx, t.messageEntry(message{})) != nil {
				continue
			}
			_, stored, err := t.journal.Find(t.ctx, entries[0].ID)
			if stored {
				return
			}
			if err == nil {
				break
			}
		}
	}
}
