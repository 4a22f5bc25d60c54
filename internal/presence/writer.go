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

func size(s *Subscription) int { return 200 + len(s.Subject) + len(s.Text) + len(s.Payload) }

// write is the only goroutine that speaks for this node, so a count or a state
// that it sends is true at its place in the log.
func (t *Tracker) write() {
	ticker := time.NewTicker(beatInterval)
	defer ticker.Stop()
	// This is not nil for a while after an ask. In a short history the answers push one
	// another out, and each node that misses one asks again.
	var askAgain <-chan time.Time
	for {
		beat := false
		select {
		case <-askAgain:
			askAgain = nil
		case <-t.outbox.ready:
		case <-ticker.C:
			beat = t.anyone()
		case <-t.ctx.Done():
			return
		}
		reached := t.sendChanges()

		t.mu.Lock()
		due := t.due
		t.due = duties{}
		if askAgain != nil {
			t.due.ask, due.ask = due.ask, false
		}
		var orphans []*Subscription
		if due.reap {
			orphans = t.orphans()
		}
		t.mu.Unlock()

		var revived []*Subscription
		for _, k := range due.revive {
			if sub := t.announced[k]; sub != nil {
				revived = append(revived, sub)
			}
		}
		if due.reviveAll {
			revived = slices.Collect(maps.Values(t.announced))
		}
		t.sendEvents(revived, true)
		t.sendEvents(orphans, false)
		if due.ask {
			t.send(t.silent(note{Op: opAsk}))
			askAgain = time.After(askInterval)
		}
		if due.answer {
			t.sendState()
		}
		if beat || due.beat {
			t.send(t.silent(note{Op: opBeat, Count: len(t.announced)}))
		}
		if reached != nil {
			close(reached)
		}
	}
}

// anyone reports whether there is a subscription to vouch for or to watch over.
func (t *Tracker) anyone() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.nodes {
		if len(n.subs) > 0 {
			return true
		}
	}
	return len(t.announced) > 0
}

// sendChanges sends one batch, and returns the mark that it stopped at, if any.
func (t *Tracker) sendChanges() (reached chan struct{}) {
	var entries []*record.Entry
	for bytes := 0; bytes < batchBytes; {
		c, ok := t.outbox.pop()
		if !ok {
			break
		}
		t.outbox.signal() // there may be more
		if reached = c.reached; reached != nil {
			break
		}
		if c.active {
			t.announced[c.sub.key()] = c.sub
		} else {
			delete(t.announced, c.sub.key())
		}
		entries, bytes = append(entries, t.event(c.sub, c.active)), bytes+size(c.sub)
	}
	t.send(entries...)
	return reached
}

// batches splits subscriptions by size.
func batches(subs []*Subscription) (all [][]*Subscription) {
	start, bytes := 0, 0
	for i, sub := range subs {
		if bytes += size(sub); bytes >= batchBytes || i == len(subs)-1 {
			all, start, bytes = append(all, subs[start:i+1]), i+1, 0
		}
	}
	return all
}

func (t *Tracker) sendEvents(subs []*Subscription, active bool) {
	for _, batch := range batches(subs) {
		var entries []*record.Entry
		for _, sub := range batch {
			entries = append(entries, t.event(sub, active))
		}
		t.send(entries...)
	}
}

func (t *Tracker) sendState() {
	for _, part := range batches(slices.Collect(maps.Values(t.announced))) {
		t.send(t.silent(note{Op: opPart, Subs: part}))
	}
	t.send(t.silent(note{Op: opState, Count: len(t.announced)}))
}

func (t *Tracker) encode(m note) string {
	m.From = t.id
	text, _ := json.Marshal(m) // payloads were checked when they came in
	return string(text)
}

func (t *Tracker) silent(m note) *record.Entry {
	return record.New(record.PresenceNote, record.Update{}, t.encode(m))
}

func (t *Tracker) event(sub *Subscription, active bool) *record.Entry {
	m := note{Op: opLeave, Subs: []*Subscription{sub}}
	if active {
		m.Op = opJoin
	}
	return record.New(record.PresenceEvent, t.update(sub, active), t.encode(m))
}

// send tries until the entries are stored or the tracker closes.
func (t *Tracker) send(entries ...*record.Entry) {
	for len(entries) > 0 && t.journal.Append(t.ctx, entries...) != nil {
		for {
			if ctxsync.Sleep(t.ctx, 250*time.Millisecond) != nil {
				return
			}
			if entries[0].ID == "" {
				break // a note does no harm twice
			}
			// The failure may have hidden a success, and an event must not be repeated.
			// An empty note goes first, to wait behind a write that is still under way.
			if t.journal.Append(t.ctx, t.silent(note{})) != nil {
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
