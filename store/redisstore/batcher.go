package redisstore

import (
	"sync"
	"time"

	"github.com/mercure/mercure/internal/core/position"
)

const (
	// The log is busy if other nodes made busyCommits commits in the last busyPeriod.
	busyPeriod  = 50 * time.Millisecond
	busyCommits = 25
	// batchInterval is how long after an announcement the next ones are held back, while the log is busy.
	batchInterval = 2500 * time.Microsecond
	// flushAfter is how long after an announcement the writer of the first held one has them sent, if no commit has.
	flushAfter = 2 * batchInterval
	// backupFlushAfter is the same for the other writers, in case the first has gone.
	backupFlushAfter = 4 * flushAfter
)

// A batcher decides when an append's announcement is held back, to be sent with the next ones.
//
// Most of what an announcement costs, in Redis and on each node, is the write to a socket and waking its reader.
// Announcements that are sent together share that. One node's commits are never held for each other, since it
// batches its own updates already.
type batcher struct {
	flush func() // has the server send what it holds
	// flushing is held during a flush, so that flushNow can wait for it. It is taken before mu.
	flushing sync.Mutex

	mu          sync.Mutex
	periodStart time.Time
	commits     int  // in this period: those announced, minus this node's own
	busy        bool // whether the period before was
	heardAt     time.Time
	heard       position.Position // the end of the last commit announced
	held        position.Position // the end of this node's last commit that was held back
	timer       *time.Timer       // calls flush; nil once this node's commits have been announced
}

// announced records that a commit has arrived on the channel.
func (b *batcher) announced(end position.Position) {
	now := time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	if elapsed := now.Sub(b.periodStart); elapsed >= busyPeriod {
		b.periodStart, b.commits, b.busy = now, 0, b.commits >= busyCommits && elapsed < 2*busyPeriod
	}
	b.commits++
	b.heardAt, b.heard = now, end
	if b.timer != nil && end.Epoch == b.held.Epoch && end.Seq >= b.held.Seq {
		b.timer.Stop()
		b.timer = nil
	}
}

// shouldHold is called once for each append, and reports whether to hold its announcement back.
func (b *batcher) shouldHold() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.commits--
	return b.busy && time.Since(b.heardAt) < batchInterval
}

// wasHeld makes sure that a commit of this node is announced soon. first says that no other was being held.
func (b *batcher) wasHeld(end position.Position, first bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if end.Epoch == b.heard.Epoch && end.Seq <= b.heard.Seq {
		return
	}
	b.held = end
	wait := flushAfter
	if !first {
		if b.timer != nil {
			return
		}
		wait = backupFlushAfter
	}
	if b.timer != nil {
		b.timer.Stop() // it is for a batch that has been sent since
	}
	var timer *time.Timer
	timer = time.AfterFunc(wait-time.Since(b.heardAt), func() {
		b.flushing.Lock()
		defer b.flushing.Unlock()
		b.mu.Lock()
		current := b.timer == timer
		if current {
			b.timer = nil
		}
		b.mu.Unlock()
		if current {
			b.flush()
		}
	})
	b.timer = timer
}

// flushNow does at once what the timer would do, if anything, and waits for any flush that has begun.
func (b *batcher) flushNow() {
	b.flushing.Lock()
	defer b.flushing.Unlock()
	b.mu.Lock()
	pending := b.timer != nil
	if pending {
		b.timer.Stop()
	}
	b.timer = nil
	b.mu.Unlock()
	if pending {
		b.flush()
	}
}
