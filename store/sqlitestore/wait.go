package sqlitestore

import (
	"context"
	"sync"
	"time"
)

// database/sql gives no sign of a commit, and SQLite none of another process's. So the store polls: every
// maxPollDelay, and much more often just after a transaction of this process has published.
const (
	minPollDelay = 2 * time.Millisecond
	maxPollDelay = 100 * time.Millisecond
	// While an update is expected, the delay is this many times less than the time since it was published.
	pollBackoffDivisor = 8
)

// A watcher tracks how far the log is, and when to look again. The zero value is ready to use.
type watcher struct {
	mu sync.Mutex
	// known is the furthest that the log has been seen, in a transaction that has committed.
	known mark
	// expected is where the log will be if the last transaction that published commits.
	expected   mark
	expectedAt time.Time
	polledAt   time.Time
	needsTrim  bool          // the last write left records to drop
	changed    chan struct{} // closed when any of these but polledAt changes; nil until Wait needs it
}

func (w *watcher) update(apply func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	apply()
	if w.changed != nil {
		close(w.changed)
		w.changed = nil
	}
}

func (w *watcher) furthest() mark {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.known
}

// reached records where a transaction of the store's own found or left the log.
func (w *watcher) reached(m mark, needsTrim bool) {
	w.update(func() {
		if m.Generation > w.known.Generation || !m.isBehind(w.known) {
			w.known = m
		}
		w.needsTrim = w.needsTrim || needsTrim
	})
}

// expect records that the application's transaction has published.
func (w *watcher) expect(m mark) {
	w.update(func() {
		now := time.Now()
		if !w.known.isBehind(w.expected) && now.Sub(w.polledAt) > minPollDelay/2 {
			w.polledAt = now.Add(-minPollDelay / 2) // a poll at once would come before the commit
		}
		w.expected, w.expectedAt = m, now
	})
}

// A waitPlan is what Wait should do next.
type waitPlan struct {
	hasNews   bool            // the log is known to have changed
	untilPoll time.Duration   // otherwise, when to look; not positive means now
	changed   <-chan struct{} // closed if the plan changes before then
}

func (w *watcher) plan(epoch, head uint64) waitPlan {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.needsTrim || w.known.Epoch != epoch || w.known.Head > head {
		w.needsTrim = false
		return waitPlan{hasNews: true}
	}
	delay := maxPollDelay
	if w.known.isBehind(w.expected) {
		delay = min(max(time.Since(w.expectedAt)/pollBackoffDivisor, minPollDelay), maxPollDelay)
	}
	untilPoll := delay - time.Since(w.polledAt)
	if untilPoll <= 0 {
		w.polledAt = time.Now()
	}
	if w.changed == nil {
		w.changed = make(chan struct{})
	}
	return waitPlan{untilPoll: untilPoll, changed: w.changed}
}

// Wait implements [mercure.Store].
func (s *Store) Wait(ctx context.Context, epoch, head uint64) error {
	for ctx.Err() == nil {
		plan := s.watcher.plan(epoch, head)
		if plan.hasNews || plan.untilPoll <= 0 && s.pollFindsChange(ctx, epoch, head) {
			return nil
		}
		timer := time.NewTimer(plan.untilPoll)
		select {
		case <-timer.C:
		case <-plan.changed:
		case <-ctx.Done():
		}
		timer.Stop()
	}
	return ctx.Err()
}

// pollFindsChange reports whether the log is anywhere but at a position. It leaves errors for a read to report.
func (s *Store) pollFindsChange(ctx context.Context, epoch, head uint64) bool {
	var l *log
	err := s.withConn(ctx, func(q session) (err error) {
		l, err = s.loadLog(q)
		return err
	})
	return err == nil && (l.Epoch != epoch || l.Head != head)
}
