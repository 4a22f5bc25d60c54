package mercure_test

import (
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
)

// Traffic leaves a short history's store at once, the tail later, and the index
// later still. A gap must mean the same at each stage.
var stages = []int{20, 1100, 5000}

func TestOthersTrafficIsNoGap(t *testing.T) {
	for _, traffic := range stages {
		s := start(t, open(keep(10))...)
		older, id := s.say("/rooms/1/text", "older"), s.send(mercure.Update{Topic: "/rooms/1/text", ID: "own"})
		cursor := s.hub.Cursor()
		for i := range traffic {
			s.say("/rooms/2/"+strconv.Itoa(i), "")
		}
		s.say("/rooms/1/text", "new")
		for _, query := range []string{"?topic=/rooms/1/text", "?topic=/rooms/1/{kind}", "?match_urlpattern=/rooms/1/*"} {
			for from, want := range map[string]string{cursor: cursor, id: id, older: mercure.Earliest} {
				stream := s.Listen(query, "Last-Event-ID: "+from)
				expectHeader(t, stream.Header, "Mercure-Last-Event-ID", want)
				stream.Expect("new")
			}
		}
		for _, query := range []string{"?topic=*", "?topic=/rooms/{id}/{kind}", "?topic=/rooms/2/3"} {
			expectHeader(t, s.get(query, "Last-Event-ID: "+cursor).Header, "Last-Event-ID", "-1")
		}
	}
}

func TestGapDoesNotShowAPrivateUpdateToOthers(t *testing.T) {
	bobs := []mercure.Selector{mercure.Template("/users/bob/{box}")}
	for _, traffic := range stages {
		s := start(t, keep(10))
		cursor := s.hub.Cursor()
		s.send(mercure.Update{Topic: "/users/ann/inbox", Private: true})
		id := s.send(mercure.Update{Topic: "/users/bob/inbox", Private: true})
		s.count("busy", traffic)
		for _, c := range []struct {
			grant      []mercure.Selector
			from, want string
		}{
			{nil, cursor, ""},
			{nil, id, "GAP"}, // as for an id that never was
			{[]mercure.Selector{mercure.Template("/users/ann/{box}")}, cursor, ""},
			{bobs, cursor, "GAP"},
			{bobs, id, ""},
		} {
			if got := replay(t, s.hub, mercure.Filter{Topics: bobs, After: c.from, Grant: &mercure.Grant{Subscribe: c.grant}}); got != c.want {
				t.Errorf("after %d, with %v from %s: got %q, want %q", traffic, c.grant, c.from, got, c.want)
			}
		}
	}
}

func TestUnderRestrictedReadingOnlyWhatIsGrantedIsAGap(t *testing.T) {
	s := start(t, keep(10), mercure.WithRestrictedReading())
	cursor := s.hub.Cursor()
	s.count("busy", 5000)
	for granted, want := range map[string]bool{"quiet": false, "busy": true} {
		got := replay(t, s.hub, mercure.Filter{Topics: everything, After: cursor, Grant: &mercure.Grant{Subscribe: []mercure.Selector{mercure.Exact(granted)}}})
		if strings.HasPrefix(got, "GAP") != want {
			t.Errorf("with %s granted, got %q", granted, got)
		}
	}
}

func TestRepeatedIDThatWasDroppedIsAGap(t *testing.T) {
	for _, traffic := range stages {
		s := start(t, keep(10))
		s.send(mercure.Update{Topic: "a", ID: "same"})
		s.count("busy", traffic/2)
		s.send(mercure.Update{Topic: "a", ID: "same"})
		s.count("busy", traffic)
		if got := replay(t, s.hub, after("same", mercure.Exact("a"))); got != "GAP" {
			t.Errorf("after %d, got %q", traffic, got)
		}
	}
}

func TestWhatWasDroppedBeforeANodeStartedIsAGap(t *testing.T) {
	store := keep(10)
	old := start(t, store)
	cursor := old.hub.Cursor()
	old.count("busy", 20)
	if there, here := replay(t, old.hub, after(cursor, mercure.Exact("quiet"))), replay(t, newHub(t, store), after(cursor, mercure.Exact("quiet"))); there != "" || here != "GAP" {
		t.Errorf("the node that saw it says %q, and a new one %q", there, here)
	}
}

func TestUnreadableRecordHidesNothingElse(t *testing.T) {
	for presence, want := range map[bool]string{true: "0 1 2 last", false: "0 1 2 GAP last"} {
		store := mercure.NewMemoryStore(mercure.Retention{})
		s := start(t, mercure.WithStore(store))
		s.count("a", 3)
		must(store.Append(t.Context(), []mercure.Record{{Data: "corrupt", Presence: presence}}))
		s.say("a", "last")
		for _, hub := range []*mercure.Hub{s.hub, newHub(t, mercure.WithStore(store))} {
			if got := replay(t, hub, after(mercure.Earliest, mercure.All())); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	}
}

func TestNodeTakenForDeadJoinsAgainThoughItsLeavesAreGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, link := cluster(t, mercure.Retention{Count: 10}, mercure.WithPresence(), mercure.WithHeartbeat(0))
		watcher := a.Listen("?topic="+mercure.Path+"/subscriptions/{id}/room", reader)
		b.Listen("?topic=room", bearer(sign(`{"sub":"bob"}`)))
		expect := func(active string) {
			t.Helper()
			if e := watcher.Next(); !strings.Contains(e.Data, `"active":`+active) {
				t.Fatalf("the watcher got %+v", e)
			}
		}
		expect("true")
		link.down.Store(true)
		expect("false")
		time.Sleep(2 * time.Minute) // in which the other node's beats push the leave out
		link.down.Store(false)
		expect("true")
		if got := subjects(a); got != "bob" {
			t.Errorf("%q are online", got)
		}
	})
}
