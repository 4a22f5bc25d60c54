package presence

import (
	"encoding/json"
	"log/slog"
	"testing"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/testkit"
)

// newRoster returns a tracker that is not started, and so knows only what it is told.
func newRoster(id string) *Tracker {
	t := New(Shape{Draft: 7, Path: "/hub"}, nil, slog.New(slog.DiscardHandler))
	t.id = id
	t.Restart(nil)
	return t
}

func tell(t *Tracker, notes ...note) {
	for _, m := range notes {
		t.Apply(record.New(record.PresenceNote, record.Update{}, string(testkit.Must(json.Marshal(m)))))
	}
}

func onA(subscriber string) []*Subscription {
	return []*Subscription{{Node: "a", Subscriber: subscriber, Text: "/room"}}
}

func TestOnlyAWholeStateReplacesWhatWasKnown(t *testing.T) {
	r := newRoster("b")
	has := func(subscriber string) bool { return r.nodes["a"].subs[onA(subscriber)[0].key()] != nil }
	tell(r, note{Op: opJoin, From: "a", Subs: onA("ann")}, note{Op: opBeat, From: "a", Count: 2})
	if !r.due.ask {
		t.Error("a count that differs from the roster's raised no question")
	}
	bob, cyd, end := note{Op: opPart, From: "a", Subs: onA("bob")}, note{Op: opPart, From: "a", Subs: onA("cyd")}, note{Op: opState, From: "a", Count: 2}
	if tell(r, cyd, end); !has("ann") || has("cyd") {
		t.Error("half of a state was believed")
	}
	if tell(r, bob, cyd, end); has("ann") || !has("bob") || !has("cyd") {
		t.Error("a whole state was not believed")
	}
}

func TestTheLiveNodeWithTheLeastIDEndsADeadNodesSubscriptionsFirst(t *testing.T) {
	for id, want := range map[string]int{"b": deadAfter, "c": deadAfter + 2} {
		r := newRoster(id)
		tell(r, note{Op: opJoin, From: "a", Subs: onA("ann")})
		beats := 0
		for ; len(r.orphans()) == 0 && beats < 100; beats++ {
			tell(r, note{Op: opBeat, From: "b"}, note{Op: opBeat, From: "c"})
		}
		if beats != want {
			t.Errorf("%s acts after %d beats, want %d", id, beats, want)
		}
	}
}

func TestAFullBacklogLeavesOutOnlyThoseThatCameAndWent(t *testing.T) {
	b := newBacklog()
	announced, open := new(Subscription), new(Subscription)
	b.push(change{sub: announced, active: true})
	b.pop()
	for range 2 * maxBacklog {
		brief := new(Subscription)
		b.push(change{sub: brief, active: true})
		b.push(change{sub: brief})
	}
	b.push(change{sub: open, active: true})
	b.push(change{sub: announced})
	if b.queue.Len() > maxBacklog+2 {
		t.Errorf("it holds %d changes", b.queue.Len())
	}
	left := map[*Subscription]bool{announced: true}
	for c, ok := b.pop(); ok; c, ok = b.pop() {
		if c.active {
			left[c.sub] = true
		} else {
			delete(left, c.sub)
		}
	}
	if len(left) != 1 || !left[open] {
		t.Errorf("its changes leave %d subscriptions, want only the open one", len(left))
	}
}
