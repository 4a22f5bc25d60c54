package redisstore

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure/internal/core/position"
)

// A cluster drives a batcher as the channel would.
type cluster struct {
	batcher
	head    uint64
	flushes atomic.Int64
}

func runCluster(t *testing.T, test func(t *testing.T, c *cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := new(cluster)
		c.flush = func() { c.flushes.Add(1) }
		test(t, c)
	})
}

func (c *cluster) next() position.Position {
	c.head++
	return position.Position{Epoch: 1, Seq: c.head}
}

// announceEvery announces 200 commits of other nodes.
func (c *cluster) announceEvery(interval time.Duration) {
	for range 200 {
		time.Sleep(interval)
		c.announced(c.next())
	}
}

func (c *cluster) expectFlushesAfter(t *testing.T, wait time.Duration, want int64) {
	t.Helper()
	time.Sleep(wait)
	synctest.Wait()
	if got := c.flushes.Swap(0); got != want {
		t.Errorf("after %v there were %d flushes, want %d", wait, got, want)
	}
}

func TestAnnouncementsAreHeldOnlyWhileOtherNodesAreBusy(t *testing.T) {
	runCluster(t, func(t *testing.T, c *cluster) {
		c.announceEvery(10 * time.Millisecond)
		if c.shouldHold() {
			t.Error("one is held at 100 commits per second")
		}
		for range 200 {
			if c.shouldHold() {
				t.Fatal("one is held for the node's own commits")
			}
			time.Sleep(time.Millisecond)
			c.announced(c.next())
		}
		c.announceEvery(time.Millisecond)
		if !c.shouldHold() {
			t.Error("none is held at 1,000 commits per second")
		}
		time.Sleep(batchInterval)
		if c.shouldHold() {
			t.Error("one is held after the interval")
		}
	})
}

func TestAHeldAnnouncementIsFlushedUnlessItArrives(t *testing.T) {
	runCluster(t, func(t *testing.T, c *cluster) {
		c.announceEvery(time.Millisecond)
		c.wasHeld(c.next(), true)
		c.announced(c.next())
		c.expectFlushesAfter(t, time.Second, 0)

		c.announceEvery(time.Millisecond)
		c.wasHeld(c.next(), true)
		c.wasHeld(c.next(), false)
		c.expectFlushesAfter(t, flushAfter, 1)

		c.announceEvery(time.Millisecond)
		c.wasHeld(c.next(), false)
		c.expectFlushesAfter(t, flushAfter, 0)
		c.expectFlushesAfter(t, backupFlushAfter, 1)

		c.announceEvery(time.Millisecond)
		c.wasHeld(position.Position{}, true) // an append that failed, and may have been stored
		c.announced(c.next())
		c.expectFlushesAfter(t, flushAfter, 1)

		c.announceEvery(time.Millisecond)
		c.wasHeld(c.next(), true)
		c.flushNow()
		c.expectFlushesAfter(t, 0, 1)
		c.expectFlushesAfter(t, time.Second, 0)
	})
}

func TestFlushNowWaitsForAFlushThatHasBegun(t *testing.T) {
	began, finish := make(chan struct{}), make(chan struct{})
	var finished atomic.Bool
	b := batcher{flush: func() {
		close(began)
		<-finish
		finished.Store(true)
	}}
	b.wasHeld(position.Position{Epoch: 1, Seq: 1}, true)
	<-began
	go close(finish)
	b.flushNow()
	if !finished.Load() {
		t.Error("flushNow returned during the flush")
	}
}
