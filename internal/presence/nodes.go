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
	// Generation and Joined are set only for the subscriptions of a [client]. Joined is an id that sorts by the time of
	// joining, as Subscriber does for others.
	Generation uint64 `json:"generation,omitempty"`
	Joined     string `json:"joined,omitempty"`
}

type subscriptionKey struct{ subscriber, matchType, text string }

func (s *Subscription) key() subscriptionKey {
	return subscriptionKey{s.Subscriber, s.matchType(), s.Text}
}

// A message is what a presence record tells every tracker. It is stored as JSON in the record's Note.
type message struct {
	Op    string          `json:"op"`
	From  string          `json:"from"`
	Subs  []*Subscription `json:"subs,omitempty"`
	Count int             `json:"count,omitempty"`
	// Applied comes with Count. It is the last presence record that the node had read when it counted.
	Applied uint64 `json:"applied,omitempty"`
	// Final marks a leave that is not due to a reconnect: a client has closed the subscription, or has not come back in time.
	Final bool   `json:"final,omitempty"`
	Key   string `json:"key,omitempty"` // for the ids of people
}

const (
	opJoin         = "join"
	opLeave        = "leave"
	opMove         = "move"  // the node now owns the clients that Subs names
	opHeartbeat    = "beat"  // the node is alive, and has Count subscriptions
	opRequestState = "ask"   // every node should send its state
	opStatePart    = "part"  // Subs holds some of the node's subscriptions
	opStateEnd     = "state" // all parts have been sent, and they replace what was known of the node
)

// A node is what the log has told us about one hub.
type node struct {
	subs             map[subscriptionKey]*Subscription
	parts            map[subscriptionKey]*Subscription // the parts of its state read so far, until opStateEnd
	complete         bool                              // subs holds all of the node's subscriptions
	isOld            bool                              // it is of a release that knows no clients
	missedHeartbeats int                               // the number of our own heartbeats since the node last wrote
	// changedByOthersAt is the last record with which another node changed subs. A count from before it may be out of date.
	changedByOthersAt uint64
}

func (t *Tracker) node(id string) *node {
	if t.nodes[id] == nil {
		t.nodes[id] = &node{subs: map[subscriptionKey]*Subscription{}}
	}
	return t.nodes[id]
}

// Restart implements feed.Watcher.
func (t *Tracker) Restart(recent []*record.Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.nodes == nil {
		t.load(recent)
		t.pending = pendingWork{} // we do not answer requests from before this node started
		t.mayBeIncomplete = len(recent) > 0
	} else {
		for _, n := range t.nodes {
			n.complete, n.changedByOthersAt = false, 0
		}
		for id := range t.streams {
			t.checkClient(id)
		}
		t.mayBeIncomplete = true
	}
	// If this node was silent for long enough, another may have taken it for dead, and the records that we
	// missed may include leaves for our own subscriptions.
	if !t.ownRecordSeenAt.IsZero() && time.Since(t.ownRecordSeenAt) >= (deadAfter-1)*heartbeatInterval {
		t.pending.rejoinAll = true
	}
	t.requestSeenAt = time.Time{}
	t.pending.requestState = t.mayBeIncomplete
	t.outbox.signal()
}

// load builds the initial list of subscriptions. The hook is not called for past joins and leaves, only
// for the subscriptions that remain after them.
func (t *Tracker) load(recent []*record.Entry) {
	hooks := t.hookQueue
	t.nodes, t.hookQueue = map[string]*node{}, nil
	for _, e := range recent {
		if e.IsPresence() && !e.Ephemeral {
			t.apply(e)
		}
	}
	t.hookQueue = hooks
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
	t.apply(e)
	if t.pending.requestState || t.pending.sendState || t.pending.endOrphans || t.pending.rejoin != nil {
		t.outbox.signal()
	}
}

func (t *Tracker) apply(e *record.Entry) {
	var m message
	if json.Unmarshal([]byte(e.Note), &m) != nil {
		return
	}
	t.applied = e.Seq
	t.adoptPersonKey(m.Key)
	from := t.node(m.From)
	from.missedHeartbeats, from.isOld = 0, m.Key == ""
	if m.From == t.id {
		t.ownRecordSeenAt = time.Now()
	}
	for _, sub := range m.Subs {
		if sub != nil {
			t.applySub(m, from, sub)
		}
	}
	switch m.Op {
	case opRequestState:
		t.pending.sendState = true
		if m.From == t.id && t.requestSeenAt.IsZero() {
			t.requestSeenAt = time.Now()
		}
	case opStateEnd:
		if len(from.parts) == m.Count {
			t.replaceState(m.From)
		}
		from.parts = nil
		fallthrough
	case opHeartbeat:
		if m.Applied < from.changedByOthersAt {
			from.complete = from.complete || m.Op == opStateEnd
			break
		}
		from.complete = len(from.subs) == m.Count
		// Only a heartbeat prompts a request for state; the reply to an earlier request never does.
		t.pending.requestState = t.pending.requestState || !from.complete && m.Op == opHeartbeat
	}
	if m.Op == opHeartbeat && m.From == t.id {
		t.countMissedHeartbeats()
	}
}

func (t *Tracker) applySub(m message, from *node, sub *Subscription) {
	switch m.Op {
	case opJoin:
		if sub.Generation != 0 {
			t.addToClient(m.From, sub)
		} else {
			t.add(from, sub)
		}
	case opMove:
		t.claim(m.From, sub.Subscriber, sub.Generation)
	case opLeave:
		if c := t.clients[sub.Subscriber]; c != nil {
			if sub.Generation > c.generation {
				t.claim(m.From, sub.Subscriber, sub.Generation)
			}
			t.removeFromClient(m.From, c, sub.key())
			return
		}
		t.remove(t.node(sub.Node), sub.key())
		if sub.Node == t.id && m.From != t.id {
			t.pending.rejoin = append(t.pending.rejoin, sub.key()) // another node took this one for dead
		}
	case opStatePart:
		if from.parts == nil {
			from.parts = map[subscriptionKey]*Subscription{}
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

func (t *Tracker) remove(n *node, k subscriptionKey) {
	if sub := n.subs[k]; sub != nil {
		delete(n.subs, k)
		t.notify(sub, false)
	}
}

func (t *Tracker) replaceState(id string) {
	n := t.node(id)
	for k := range n.subs {
		switch c := t.clients[k.subscriber]; {
		case n.parts[k] != nil:
		case c != nil:
			t.removeFromClient(id, c, k)
		default:
			t.remove(n, k)
		}
	}
	for _, sub := range n.parts {
		if sub.Generation == 0 {
			t.add(n, sub)
		} else if t.claim(id, sub.Subscriber, sub.Generation) {
			t.addToClient(id, sub)
		}
	}
}

func (t *Tracker) notify(sub *Subscription, active bool) {
	if t.hookQueue != nil {
		t.hookQueue.push(change{sub: sub, active: active})
	}
}

// countMissedHeartbeats is called for each of our own heartbeats that we read back from the log. Measuring
// the silence of other nodes this way means that none looks dead because the store is down or we are
// behind.
func (t *Tracker) countMissedHeartbeats() {
	for id, n := range t.nodes {
		if id == t.id {
			continue
		}
		n.missedHeartbeats++
		if n.missedHeartbeats >= deadAfter && len(n.subs) == 0 {
			delete(t.nodes, id)
		} else if n.missedHeartbeats >= deadAfter {
			t.pending.endOrphans = true
		}
	}
}

// orphans returns the subscriptions of dead nodes that this node should end. The live node with the lowest
// id acts first, so that each subscription gets only one leave.
func (t *Tracker) orphans() (subs []*Subscription) {
	limit := deadAfter
	for id, n := range t.nodes {
		if id < t.id && n.missedHeartbeats < deadAfter {
			limit = deadAfter + 2
		}
	}
	for _, n := range t.nodes {
		if n.missedHeartbeats >= limit {
			for _, sub := range n.subs {
				subs = append(subs, sub)
			}
		}
	}
	return subs
}

// settled reports whether the other nodes have had time to answer our request for their state.
func (t *Tracker) settled() bool {
	if t.mayBeIncomplete && !t.requestSeenAt.IsZero() {
		wait := time.Second
		for _, n := range t.nodes {
			if !n.complete {
				wait = heartbeatInterval
			}
		}
		t.mayBeIncomplete = time.Since(t.requestSeenAt) < wait
	}
	return !t.mayBeIncomplete
}
