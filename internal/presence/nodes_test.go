package presence

import (
	"encoding/json"
	"log/slog"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/testkit"
)

// newTracker returns a tracker that is not started, and so knows only the messages that are applied to it.
func newTracker(id string) *Tracker {
	t := New(Format{Draft: 7, Path: "/hub"}, nil, slog.New(slog.DiscardHandler))
	t.id = id
	t.Restart(nil)
	return t
}

func applyMessages(t *Tracker, messages ...message) {
	for _, m := range messages {
		t.Apply(record.New(record.PresenceNote, record.Update{}, string(testkit.Must(json.Marshal(m)))))
	}
}

func subsOnNodeA(subscriber string) []*Subscription {
	return []*Subscription{{Node: "a", Subscriber: subscriber, Text: "/room"}}
}

func TestOnlyAWholeStateReplacesWhatWasKnown(t *testing.T) {
	tracker := newTracker("b")
	has := func(subscriber string) bool { return tracker.nodes["a"].subs[subsOnNodeA(subscriber)[0].key()] != nil }
	applyMessages(tracker, message{Op: opJoin, From: "a", Subs: subsOnNodeA("ann")}, message{Op: opHeartbeat, From: "a", Count: 2})
	if !tracker.pending.requestState {
		t.Error("a count that differs from the list's caused no request for the state")
	}
	bob := message{Op: opStatePart, From: "a", Subs: subsOnNodeA("bob")}
	cyd := message{Op: opStatePart, From: "a", Subs: subsOnNodeA("cyd")}
	end := message{Op: opStateEnd, From: "a", Count: 2}
	applyMessages(tracker, cyd, end)
	if !has("ann") || has("cyd") {
		t.Error("half of a state was believed")
	}
	applyMessages(tracker, bob, cyd, end)
	if has("ann") || !has("bob") || !has("cyd") {
		t.Error("a whole state was not believed")
	}
}

func TestTheLiveNodeWithTheLeastIDEndsADeadNodesSubscriptionsFirst(t *testing.T) {
	for id, want := range map[string]int{"b": deadAfter, "c": deadAfter + 2} {
		tracker := newTracker(id)
		applyMessages(tracker, message{Op: opJoin, From: "a", Subs: subsOnNodeA("ann")})
		heartbeats := 0
		for ; len(tracker.orphans()) == 0 && heartbeats < 100; heartbeats++ {
			applyMessages(tracker, message{Op: opHeartbeat, From: "b"}, message{Op: opHeartbeat, From: "c"})
		}
		if heartbeats != want {
			t.Errorf("%s acts after %d beats, want %d", id, heartbeats, want)
		}
	}
}

func TestAFullBacklogLeavesOutOnlyThoseThatCameAndWent(t *testing.T) {
	b := newBacklog()
	announced, open := new(Subscription), new(Subscription)
	b.push(change{sub: announced, active: true})
	b.pop()
	for range 2 * maxBacklog {
		shortLived := new(Subscription)
		b.push(change{sub: shortLived, active: true})
		b.push(change{sub: shortLived})
	}
	b.push(change{sub: open, active: true})
	b.push(change{sub: announced})
	if b.queue.Len() > maxBacklog+2 {
		t.Errorf("it holds %d changes", b.queue.Len())
	}
	remaining := map[*Subscription]bool{announced: true}
	for c, ok := b.pop(); ok; c, ok = b.pop() {
		if c.active {
			remaining[c.sub] = true
		} else {
			delete(remaining, c.sub)
		}
	}
	if len(remaining) != 1 || !remaining[open] {
		t.Errorf("its changes leave %d subscriptions, want only the open one", len(remaining))
	}
}

type idleConnection struct{}

func (idleConnection) MarkReplaced() {}

func TestALeaveFromANewerStreamIsNotUndoneByThePreviousOwner(t *testing.T) {
	subsOf := func(generation uint64, texts ...string) (subs []*Subscription) {
		for _, text := range texts {
			subs = append(subs, &Subscription{Subscriber: "tab", Generation: generation, Text: text})
		}
		return subs
	}
	previous, next := newTracker("a"), newTracker("b")
	previous.Join(subsOf(1, "/room", "/row"), idleConnection{})
	next.Join(subsOf(2, "/room"), idleConnection{})
	for _, tracker := range []*Tracker{previous, next} {
		applyMessages(tracker, message{Op: opJoin, From: "a", Key: "k", Subs: subsOf(1, "/room", "/row")})
	}
	var written, reaction clientChanges
	next.planClient("tab", &written)
	applyMessages(previous, message{Op: opLeave, From: "b", Key: "k", Subs: written.leaves})
	previous.planClient("tab", &reaction)
	if len(written.leaves) != 1 || len(reaction.joins) != 0 {
		t.Errorf("%d leaves were answered with %d joins", len(written.leaves), len(reaction.joins))
	}
}

func TestAMoveIsALeaveAndAJoinWhileAnOldNodeRuns(t *testing.T) {
	for key, want := range map[string][3]int{"k": {1, 0, 0}, "": {0, 1, 1}} {
		tracker := newTracker("b")
		applyMessages(tracker, message{Op: opHeartbeat, From: "c", Key: key},
			message{Op: opJoin, From: "a", Key: "k", Subs: []*Subscription{{Node: "a", Subscriber: "tab", Generation: 1}}})
		tracker.Join([]*Subscription{{Node: "b", Subscriber: "tab", Generation: 2}}, idleConnection{})
		var c clientChanges
		tracker.planClient("tab", &c)
		if got := [3]int{len(c.moves), len(c.leaves), len(c.joins)}; got != want {
			t.Errorf("beside a node with the key %q, the moves, leaves and joins are %v", key, got)
		}
	}
}

func TestAPersonFieldIsReusedOnlyForTheSameEventAndKey(t *testing.T) {
	tracker := newTracker("b")
	joinOf := func(subject string) *record.Entry { // all have the same sequence number, as after the log is replaced
		return record.New(record.PresenceEvent, record.Update{Topic: "t"}, tracker.encode(message{Op: opJoin, Subs: []*Subscription{{Subject: subject}}}))
	}
	ann, bob := joinOf("ann"), joinOf("bob")
	for _, key := range []string{"2", "1"} {
		tracker.adoptPersonKey(key)
		for _, e := range []*record.Entry{ann, ann, bob, ann} {
			if got, want := string(tracker.AppendPerson(nil, e)), formatPerson(key, e.Note); got != want || got == "" {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	}
}

// No messages may cause a panic, or leave a client's subscription on any node but its owner.
func FuzzMessages(f *testing.F) {
	f.Add(`{"op":"join","from":"a","key":"k","subs":[{"node":"a","subscriber":"c","generation":1}]}
{"op":"move","from":"b","subs":[{"subscriber":"c","generation":2}]}
{"op":"part","from":"a","subs":[{"node":"a","subscriber":"c","text":"x","generation":3},null]}
{"op":"state","from":"a","count":1}
{"op":"leave","from":"b","final":true,"subs":[{"node":"a","subscriber":"c","generation":4}]}`)
	f.Fuzz(func(t *testing.T, notes string) {
		tracker := newTracker("b")
		for note := range strings.Lines(notes) {
			e := record.New(record.PresenceNote, record.Update{}, note)
			tracker.Apply(e)
			if field := formatPerson("k", note); strings.Count(field, "\n") > 1 {
				t.Fatalf("the field is %q", field)
			}
		}
		for id, c := range tracker.clients {
			tracker.planClient(id, new(clientChanges))
			for k := range c.subs {
				if tracker.node(c.owner).subs[k] == nil {
					t.Fatalf("the owner of %q lacks %v", id, k)
				}
			}
		}
	})
}
