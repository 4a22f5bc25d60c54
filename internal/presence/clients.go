package presence

import (
	"bytes"
	"crypto/sha256"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/mercure/mercure/internal/core/record"
)

// A client is a subscriber that outlives its connections. It replaces one stream with another, perhaps on another node,
// and only the subscriptions that differ join or leave. Each stream has a greater generation than the last.
//
// Every node derives two things from the log: which subscriptions a client has, and which node owns them. A join or a leave
// always takes effect, whoever wrote it, because watchers have seen it. The owner is the node that has written the greatest
// generation, or among equals the last to write it. The node that has the client's newest stream writes whatever it takes to
// make the log agree with that stream, and looks again after each record that concerns the client. So two nodes that write at
// once cause at worst a leave and a join too many.
type client struct {
	owner      string // a node, whose subs include the client's
	generation uint64
	subs       map[subscriptionKey]*Subscription // never empty
}

// A Connection is the stream that some subscriptions belong to.
type Connection interface {
	// MarkReplaced is called if presence no longer shows a client's stream, which must therefore end soon.
	// It must not call the tracker.
	MarkReplaced()
}

// A clientStream is a client's newest stream on this node, while it is open and for lingerTime afterwards.
type clientStream struct {
	generation uint64
	subs       []*Subscription
	connection Connection
	linger     *time.Timer // nil while the stream is open
}

// lingerTime is how long a client has to open its next stream, before its subscriptions leave.
const lingerTime = 3 * time.Second

// ClientID returns the subscriber id of the client that has a secret. Nobody else can take the id over.
func ClientID(secret, subject string) string {
	sum := sha256.Sum256([]byte(secret + " " + subject)) // the secret has no space
	return "urn:ulid:" + ulid.ULID(sum[:16]).String()
}

// joinClient is Join for the subscriptions of a client.
func (t *Tracker) joinClient(subs []*Subscription, connection Connection) (leave func()) {
	id, stream := subs[0].Subscriber, &clientStream{generation: subs[0].Generation, subs: subs, connection: connection}
	t.mu.Lock()
	defer t.mu.Unlock()
	previous := t.streams[id]
	if previous != nil && previous.generation > stream.generation {
		connection.MarkReplaced()
		return func() {}
	}
	if previous != nil && previous.linger != nil {
		previous.linger.Stop()
	}
	t.streams[id] = stream
	t.checkClient(id)
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.streams[id] == stream {
			stream.linger = time.AfterFunc(lingerTime, func() { t.endLinger(id, stream) })
		}
	}
}

func (t *Tracker) endLinger(id string, stream *clientStream) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.streams[id] == stream {
		delete(t.streams, id)
		t.checkClient(id)
	}
}

// endAllLingering has the clients whose streams have ended leave now. The caller holds t.mu.
func (t *Tracker) endAllLingering() {
	for id, stream := range t.streams {
		if stream.linger != nil {
			stream.linger.Stop()
			delete(t.streams, id)
			t.checkClient(id)
		}
	}
}

// checkClient has the writing goroutine look at a client, if that is this node's business. The caller holds t.mu.
func (t *Tracker) checkClient(id string) {
	c := t.clients[id]
	if t.streams[id] == nil && (c == nil || c.owner != t.id) {
		delete(t.clientsToCheck, id)
		return
	}
	t.clientsToCheck[id] = struct{}{}
	t.outbox.signal()
}

// claim makes a node the owner of a client, unless the log has a greater generation. It reports whether it did.
func (t *Tracker) claim(node, id string, generation uint64) bool {
	c := t.clients[id]
	if c == nil {
		return true
	}
	if generation < c.generation {
		return false
	}
	if c.owner != node {
		if stream := t.streams[id]; c.owner == t.id && stream != nil && stream.generation <= generation {
			stream.connection.MarkReplaced()
			delete(t.streams, id)
		}
		previous, next := t.node(c.owner), t.node(node)
		for k, sub := range c.subs {
			delete(previous.subs, k)
			next.subs[k] = sub
		}
		previous.changedByOthersAt = t.applied
	}
	c.owner, c.generation = node, generation
	t.checkClient(id)
	return true
}

// addToClient applies the join of a client's subscription, which a node has written.
func (t *Tracker) addToClient(from string, sub *Subscription) {
	id := sub.Subscriber
	t.claim(from, id, sub.Generation)
	if t.clients[id] == nil {
		t.clients[id] = &client{owner: from, generation: sub.Generation, subs: map[subscriptionKey]*Subscription{}}
	}
	c := t.clients[id]
	if c.subs[sub.key()] == nil {
		c.subs[sub.key()] = sub
	}
	owner := t.node(c.owner)
	t.add(owner, sub)
	if c.owner != from {
		owner.changedByOthersAt = t.applied
	}
	t.checkClient(id)
}

// removeFromClient applies the leave of a client's subscription, which a node has written.
func (t *Tracker) removeFromClient(from string, c *client, k subscriptionKey) {
	owner := t.node(c.owner)
	t.remove(owner, k)
	if c.owner != from {
		owner.changedByOthersAt = t.applied
	}
	delete(c.subs, k)
	if len(c.subs) == 0 {
		delete(t.clients, k.subscriber)
	}
	t.checkClient(k.subscriber)
}

// clientChanges is what a node must write to make the log agree with its clients' streams.
type clientChanges struct {
	leaves, joins []*Subscription
	moves         []*Subscription // each has only the subscriber and the generation
}

// planClient adds the changes for one client. The caller holds t.mu.
func (t *Tracker) planClient(id string, changes *clientChanges) {
	c, stream := t.clients[id], t.streams[id]
	if c == nil {
		c = &client{owner: t.id}
	}
	if stream != nil && stream.generation < c.generation {
		stream.connection.MarkReplaced()
		delete(t.streams, id)
		stream = nil
	}
	if stream == nil && c.owner != t.id {
		return
	}
	kept, generation := map[subscriptionKey]bool{}, c.generation
	eventsBefore := len(changes.joins) + len(changes.leaves)
	if stream != nil {
		generation = stream.generation
		canKeep := c.owner == t.id || !t.hasOldNode()
		for _, sub := range stream.subs {
			if old := c.subs[sub.key()]; canKeep && old != nil && bytes.Equal(old.Payload, sub.Payload) {
				kept[sub.key()] = true
			} else {
				changes.joins = append(changes.joins, sub)
			}
		}
	}
	for k, sub := range c.subs {
		if !kept[k] {
			// The leave claims the client, or else the previous owner might read it first and undo it.
			leave := *sub
			leave.Generation = generation
			changes.leaves = append(changes.leaves, &leave)
		}
	}
	if c.owner != t.id && len(changes.joins)+len(changes.leaves) == eventsBefore {
		changes.moves = append(changes.moves, &Subscription{Subscriber: id, Generation: generation})
	}
}

// hasOldNode reports whether a node of an earlier release is running. To it, a move must be a leave and a join.
func (t *Tracker) hasOldNode() bool {
	for _, n := range t.nodes {
		if n.isOld && n.missedHeartbeats < deadAfter {
			return true
		}
	}
	return false
}

// sendClientChanges runs on the writing goroutine.
func (t *Tracker) sendClientChanges() {
	var changes clientChanges
	t.mu.Lock()
	for id := range t.clientsToCheck {
		t.planClient(id, &changes)
	}
	clear(t.clientsToCheck)
	final := !t.draining
	t.mu.Unlock()

	var (
		entries []*record.Entry
		size    int
	)
	add := func(e *record.Entry) {
		entries, size = append(entries, e), size+len(e.Raw)
		if size >= batchBytes {
			t.send(entries...)
			entries, size = nil, 0
		}
	}
	for _, sub := range changes.leaves {
		add(t.entryOfEvent(message{Op: opLeave, Subs: []*Subscription{sub}, Final: final}))
	}
	for _, sub := range changes.joins {
		add(t.eventEntry(sub, true))
	}
	for _, moves := range batches(changes.moves) { // last, since send tells by the first entry whether there are events
		add(t.messageEntry(message{Op: opMove, Subs: moves}))
	}
	t.send(entries...)
}

// ownedByClients returns the subscriptions of the clients that this node owns, and the last record that it has applied.
func (t *Tracker) ownedByClients() (subs []*Subscription, applied uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range t.clients {
		if c.owner != t.id {
			continue
		}
		for _, sub := range c.subs {
			current := *sub
			current.Node, current.Generation = t.id, c.generation
			subs = append(subs, &current)
		}
	}
	return subs, t.applied
}
