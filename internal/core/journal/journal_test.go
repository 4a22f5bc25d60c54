package journal_test

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/internal/testkit/simstore"
)

// A node is a journal, together with a sink that records what it receives.
type node struct {
	*journal.Journal
	t    *testing.T
	link *simstore.Link

	mu       sync.Mutex
	received []string
}

func start(t *testing.T, log *simstore.Log) *node {
	n := &node{t: t, link: log.Link()}
	n.Journal = journal.New(journal.Config{Store: n.link, Sizes: tuning.Default(), Log: slog.New(slog.DiscardHandler)})
	testkit.Check(t, n.Start(n))
	t.Cleanup(n.Close)
	n.received = nil
	return n
}

func (n *node) Restart(_ uint64, recent []*record.Entry, extent position.Extent) {
	n.Advance(append([]*record.Entry{{Update: record.Update{Data: "RESTART"}}}, recent...), extent)
}

func (n *node) Advance(entries []*record.Entry, _ position.Extent) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, e := range entries {
		switch e.Kind {
		case record.Loss:
			n.received = append(n.received, "LOSS")
		case record.Missed, record.Unreadable:
			n.received = append(n.received, fmt.Sprintf("%s-hole@%d", []string{"update", "presence"}[e.Class], e.Seq))
		default:
			n.received = append(n.received, e.Data)
		}
	}
}

func update(data string) *record.Entry {
	return record.New(record.Published, record.Update{Topic: "a", Data: data}, "")
}

func presence(data string) *record.Entry {
	return record.New(record.PresenceEvent, record.Update{Topic: "p", Data: data}, "")
}

func (n *node) publish(data string) { testkit.Check(n.t, n.Append(n.t.Context(), update(data))) }

// expect gives the node time to follow the log, and checks what its sink has received since the
// last call.
func (n *node) expect(want string) {
	n.t.Helper()
	time.Sleep(5 * time.Second)
	n.mu.Lock()
	defer n.mu.Unlock()
	if got := strings.Join(n.received, " "); got != want {
		n.t.Errorf("the sink had %q, want %q", got, want)
	}
	n.received = nil
}

func run(t *testing.T, test func(t *testing.T, old *simstore.Log)) {
	synctest.Test(t, func(t *testing.T) {
		_, log := simstore.New(100)
		test(t, log)
	})
}

func TestFailoversThatLoseNothingAreNoLoss(t *testing.T) {
	run(t, func(t *testing.T, old *simstore.Log) {
		n := start(t, old)
		n.publish("1")
		n.link.Connect(old.Fork(0))
		n.expect("1")
		n.link.Connect(old.Fork(0)) // this fork does not know the previous one, in which nothing was written
		n.publish("2")
		n.expect("2")
	})
}

func TestNodesThatKnewTheSameRecordsReportTheirLossOnce(t *testing.T) {
	run(t, func(t *testing.T, old *simstore.Log) {
		a, b := start(t, old), start(t, old)
		a.publish("kept")
		a.publish("lost")
		b.expect("kept lost")
		promoted := old.Fork(1)
		b.link.Connect(promoted)
		b.expect("RESTART kept LOSS")
		a.link.Connect(promoted)
		a.expect("kept lost RESTART kept LOSS")
		b.expect("")
	})
}

func TestNodeThatKnewMoreRecordsReportsTheirLossToo(t *testing.T) {
	run(t, func(t *testing.T, old *simstore.Log) {
		a, b := start(t, old), start(t, old)
		a.publish("lost")
		b.expect("lost")
		promoted := old.Fork(1)
		b.link.Connect(promoted)
		b.expect("RESTART LOSS")
		a.publish("lost too")
		a.link.Connect(promoted)
		b.expect("LOSS")
	})
}

func TestLostEpochAndLostReportAreReported(t *testing.T) {
	run(t, func(t *testing.T, snapshot *simstore.Log) {
		n := start(t, snapshot)
		n.publish("kept")
		n.link.Connect(snapshot.Fork(0))
		n.publish("lost")
		n.link.Connect(snapshot.Fork(0))
		n.expect("kept lost RESTART kept LOSS")
		n.link.Connect(snapshot.Fork(0))
		n.expect("RESTART kept LOSS")
	})
}

func TestLateAcknowledgementOfTheOldPrimaryIsReported(t *testing.T) {
	run(t, func(t *testing.T, old *simstore.Log) {
		n, promoted := start(t, old), old.Fork(0)
		n.link.RouteWrites(simstore.Route{Log: old, Delay: 3 * time.Second})
		n.link.RouteReads(simstore.Route{Log: promoted})
		time.AfterFunc(time.Second, func() { n.link.Connect(promoted) })
		n.publish("lost")
		n.expect("LOSS")
	})
}

func TestWritesToAnEpochThatWasNeverReadAreReported(t *testing.T) {
	run(t, func(t *testing.T, old *simstore.Log) {
		n := start(t, old)
		n.link.RouteReads(simstore.Route{})
		n.link.RouteWrites(simstore.Route{Log: old.Fork(0)})
		n.publish("lost")
		n.link.Connect(old.Fork(0))
		n.expect("LOSS")
	})
}

func TestNodeThatCannotReportFollowsNoFurther(t *testing.T) {
	run(t, func(t *testing.T, old *simstore.Log) {
		n := start(t, old)
		n.publish("revocation")
		promoted := old.Fork(1)
		promoted.Append(update("private"))
		n.link.RouteWrites(simstore.Route{})
		n.link.RouteReads(simstore.Route{Log: promoted})
		n.expect("revocation")
		if err := n.Sync(t.Context()); err == nil || !strings.Contains(err.Error(), "has lost records") {
			t.Errorf("Sync gave %v", err)
		}
		n.link.Connect(promoted)
		n.expect("RESTART private LOSS")
	})
}

func TestMissedOrUnreadableRecordIsAHoleInItsClass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, log := simstore.New(2)
		n := start(t, log)
		log.Append(update("1"), presence("2"), presence("3"), presence("4"), update("5"))
		n.expect("1 presence-hole@2 3 4 5")
		log.Append(update("6"), presence("7"), presence("8"), presence("9"), update("10"), update("11"))
		n.expect("update-hole@6 presence-hole@7 8 9 10 11")
		// One hole covers both classes, or a subscriber could stop between two holes and miss a
		// lost update.
		log.Append(update("12"), presence("13"), update("14"), presence("15"), presence("16"), update("17"), update("18"))
		n.expect("update-hole@14 15 16 17 18")
		n.link.RouteReads(simstore.Route{})
		log.Append(presence("19"), update("20"))
		log.Corrupt(19)
		log.Corrupt(20)
		n.link.Connect(log)
		n.expect("presence-hole@19 update-hole@20")
	})
}
