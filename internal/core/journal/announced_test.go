package journal_test

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/internal/testkit/simstore"
)

// A listener is a node that follows announcements, which the test passes to it one by one.
type listener struct {
	*node
	journal.Announcer
	log     *simstore.Log
	commits []journal.Announcement
}

func runListener(t *testing.T, test func(l *listener)) {
	synctest.Test(t, func(t *testing.T) {
		world, log := simstore.New(100)
		l := &listener{node: &node{t: t, link: log.Link()}, log: log}
		world.OnCommit(func(a journal.Announcement) { l.commits = append(l.commits, a) })
		l.Journal = journal.New(journal.Config{Store: l.link, Announcer: &l.Announcer, Sizes: tuning.Default(), Log: slog.New(slog.DiscardHandler)})
		testkit.Check(t, l.Start(l.node))
		defer l.Close()
		time.Sleep(50 * time.Millisecond)
		l.received = nil
		l.link.Reads.Store(0)
		test(l)
	})
}

// expectNow checks what the sink has received and how often the store was read since the last call. No time passes.
func (l *listener) expectNow(want string, reads int64) {
	l.t.Helper()
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	if got, gotReads := strings.Join(l.received, " "), l.link.Reads.Swap(0); got != want || gotReads != reads {
		l.t.Errorf("the sink had %q after %d reads, want %q after %d", got, gotReads, want, reads)
	}
	l.received = nil
}

func TestAnnouncedCommitsNeedNoRead(t *testing.T) {
	runListener(t, func(l *listener) {
		l.log.Append(update("1"), presence("2"))
		l.Announce(l.commits[0])
		l.Announce(l.commits[0])
		l.expectNow("1 2", 0)
		l.publish("own")
		l.Announce(l.commits[1])
		l.expectNow("own", 0)
	})
}

func TestALostAnnouncementIsMadeUpForByTheNextOrByAPoll(t *testing.T) {
	runListener(t, func(l *listener) {
		l.log.Append(update("1"))
		l.log.Append(update("2"))
		l.Announce(l.commits[1])
		l.expectNow("1 2", 1)
		l.log.Append(update("3"))
		time.Sleep(time.Second)
		l.expectNow("3", 1)
	})
}

func TestOwnCommitWaitsForTheAnnouncementsBeforeIt(t *testing.T) {
	runListener(t, func(l *listener) {
		l.log.Append(update("1"))
		l.Announce(l.commits[0])
		l.log.Append(update("2"))
		second := l.commits[1]
		time.AfterFunc(time.Millisecond, func() { l.Announce(second) })
		l.publish("own")
		l.expectNow("1 2 own", 0)

		l.log.Append(update("never announced"))
		l.publish("own")
		l.expectNow("never announced own", 1)
	})
}

func TestForgedAnnouncementsCauseOnlyABoundedNumberOfReads(t *testing.T) {
	runListener(t, func(l *listener) {
		for i := range uint64(1000) {
			l.Announce(journal.Announcement{Extent: position.Extent{Epoch: i % 3, Head: 1 << 60}})
			time.Sleep(100 * time.Microsecond)
		}
		time.Sleep(50 * time.Millisecond)
		if reads := l.link.Reads.Swap(0); reads == 0 || reads > 12 {
			t.Errorf("a tenth of a second of them caused %d reads", reads)
		}
		l.log.Append(update("1"))
		l.Announce(l.commits[0])
		l.expectNow("1", 0)
	})
}

func TestTheLossOfAnAnnouncedCommitIsReported(t *testing.T) {
	runListener(t, func(l *listener) {
		l.log.Append(update("lost"))
		l.Announce(l.commits[0])
		l.link.Connect(l.log.Fork(1))
		l.expect("lost RESTART LOSS")
	})
}
