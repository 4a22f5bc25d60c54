package presence

import (
	"encoding/json"
	"time"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// A Subscription is one connection's interest in one selector. It is immutable,
// and its JSON form is stored.
type Subscription struct {
	Node       string          `json:"node"`
	Subscriber string          `json:"subscriber"`
	Subject    string          `json:"subject,omitempty"`
	Kind       match.Kind      `json:"kind"`
	Text       string          `json:"text"`
	Payload    json.RawMessage `json:"payload,omitempty"`
}

type key struct{ subscriber, matchType, text string }

func (s *Subscription) key() key { return key{s.Subscriber, s.matchType(), s.Text} }

// A note is what a presence record tells the rosters. It is stored.
type note struct {
	Op    string          `json:"op"`
	From  string          `json:"from"`
	Subs  []*Subscription `json:"subs,omitempty"`
	Count int             `json:"count,omitempty"`
}

const (
	opJoin  = "join"
	opLeave = "leave"
	opBeat  = "beat"  // the node is alive, and has Count subscriptions
	opAsk   = "ask"   // every node should send its state
	opPart  = "part"  // some of the node's state
	opState = "state" // the parts are complete, and replace what was known
)

// A node is what the log has said of one hub.
type node struct {
	subs, parts map[key]*Subscription
	complete    bool // subs is all that it has
	silent      int  // our own beats since it last wrote
}

func (t *Tracker) node(id string) *node {
	if t.nodes[id] == nil {
		t.nodes[id] = &node{subs: map[key]*Subscription{}}
	}
	return t.nodes[id]
}

// Restart implements feed.Watcher.
func (t *Tracker) Restart(recent []*record.Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.nodes == nil {
		t.load(recent)
		t.due = duties{} // what was asked before we came is not ours to answer
		t.unsure = len(recent) > 0
	} else {
		for _, n := range t.nodes {
			n.complete = false
		}
		t.unsure = true
	}
	// If we were silent for long enough, what was missed may be our own leaves.
	if !t.heard.IsZero() && time.Since(t.heard) >= (deadAfter-1)*beatInterval {
		t.due.reviveAll = true
	}
	t.asked, t.due.ask = time.Time{}, t.unsure
	t.outbox.signal()
}

// load builds the first roster. The past is not news to the hooks, but what is
// left of it is.
func (t *Tracker) load(recent []*record.Entry) {
	hooks := t.hooks
	t.nodes, t.hooks = map[string]*node{}, nil
	for _, e := range recent {
		if e.IsPresence() {
			t.apply(e)
		}
	}
	t.hooks = hooks
	for _, n := range t.nodes {
		for _, sub := range n.subs {
			t.notify(sub, true)
		}
	}
}

// Apply implements feed.Watcher.
func (t *Tracker) Apply(e *record.Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.apply(e); t.due.ask || t.due.answer || t.due.reap || t.due.revive != nil {
		t.outbox.signal()
	}
}

func (t *Tracker) apply(e *record.Entry) {
	var m note
	if json.Unmarshal([]byte(e.Note), &m) != nil {
		return
	}
	from := t.node(m.From)
	from.silent = 0
	if m.From == t.id {
		t.heard = time.Now()
	}
	for _, sub := range m.Subs {
		if sub != nil {
			t.applySub(m, from, sub)
		}
	}
	switch m.Op {
	case opAsk:
		if t.due.answer = true; m.From == t.id && t.asked.IsZero() {
			t.asked = time.Now()
		}
	case opState:
		if len(from.parts) == m.Count {
			t.replace(from)
		}
		from.parts = nil
		fallthrough
	case opBeat:
		from.complete = len(from.subs) == m.Count
		t.due.ask = t.due.ask || !from.complete && m.Op == opBeat // never in answer to an answer
	}
	if m.Op == opBeat && m.From == t.id {
		t.age()
	}
}

func (t *Tracker) applySub(m note, from *node, sub *Subscription) {
	switch m.Op {
	case opJoin:
		t.add(from, sub)
	case opLeave:
		t.remove(t.node(sub.Node), sub.key())
		if sub.Node == t.id && m.From != t.id {
			t.due.revive = append(t.due.revive, sub.key()) // we were taken for dead
		}
	case opPart:
		if from.parts == nil {
			from.parts = map[key]*Subscription{}
		}
		from.parts[sub.key()] = sub
	}
}

func (t *Tracker) add(n *node, sub *Subscription) {
	if n.subs[sub.key()] == nil {
		n.subs[sub.key()] = sub
		t.notify(sub, true)
	}
}

func (t *Tracker) remove(n *node, k key) {
	if sub := n.subs[k]; sub != nil {
		delete(n.subs, k)
		t.notify(sub, false)
	}
}

func (t *Tracker) replace(n *node) {
	for k := range n.subs {
		if n.parts[k] == nil {
			t.remove(n, k)
		}
	}
	for _, sub := range n.parts {
		t.add(n, sub)
	}
}

func (t *Tracker) notify(sub *Subscription, active bool) {
	if t.hooks != nil {
		t.hooks.push(change{sub: sub, active: active})
	}
}

// age measures the others' silence in our own beats as the log returns them,
// so that no node looks dead because the store is down or we are behind.
func (t *Tracker) age() {
	for id, n := range t.nodes {
		if id == t.id {
			continue
		}
		if n.silent++; n.silent >= deadAfter && len(n.subs) == 0 {
			delete(t.nodes, id)
		} else if n.silent >= deadAfter {
			t.due.reap = true
		}
	}
}

// orphans returns the subscriptions of dead nodes that it falls to us to end.
// The live node with the least id goes first, so that each gets one leave.
func (t *Tracker) orphans() (subs []*Subscription) {
	limit := deadAfter
	for id, n := range t.nodes {
		if id < t.id && n.silent < deadAfter {
			limit = deadAfter + 2
		}
	}
	for _, n := range t.nodes {
		if n.silent >= limit {
			for _, sub := range n.subs {
				subs = append(subs, sub)
			}
		}
	}
	return subs
}

// settled reports whether the other nodes have had their chance to answer.
func (t *Tracker) settled() bool {
	if t.unsure && !t.asked.IsZero() {
		wait := time.Second
		for _, n := range t.nodes {
			if !n.complete {
				wait = beatInterval
			}
		}
		t.unsure = time.Since(t.asked) < wait
	}
	return !t.unsure
}
