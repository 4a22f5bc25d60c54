package current

import (
	"context"
	"sync"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/fault"
)

// Config configures a Table.
type Config struct {
	Journal *journal.Journal
	Read    tuning.Limit
	Monitor *Monitor
}

// A Table is the current values of one log.
type Table struct {
	config Config
	keysOf KeysFunc
	ctx    context.Context // canceled by Close
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu      sync.RWMutex
	log     position.Extent // as far as Add has been given it
	set     *set            // the values at log.Head; nil while loading
	loading *loading        // nil while there is a set
	// evictedAtLoad is what the store had evicted when the set was read. It can be ahead of log.Evicted.
	evictedAtLoad uint64
}

// New returns the table of a log that the node has followed as far as extent.
func New(config Config, keysOf KeysFunc, extent position.Extent) *Table {
	t := &Table{config: config, keysOf: keysOf, log: extent}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	if extent.Head == 0 {
		t.set = newSet(keysOf)
	} else {
		t.startLoading()
	}
	return t
}

// Close stops any loading, and waits for that. Add must not be called after it.
func (t *Table) Close() {
	t.cancel()
	t.wg.Wait()
}

// Add takes the log's next entries, of which extent.Head is the last.
func (t *Table) Add(entries []*record.Entry, extent position.Extent) {
	t.mu.Lock()
	defer t.mu.Unlock()
	evicted := t.log.Evicted
	t.log = extent
	for _, e := range entries {
		unknown := (e.Kind == record.Missed || e.Kind == record.Unreadable) && !e.IsPresence()
		switch {
		case unknown && t.set != nil:
			t.startLoading()
		case unknown:
			t.loading.missedRecord = true
		case e.Retain && t.set != nil:
			if old := t.set.apply(e); old != nil {
				t.config.Monitor.replaced(old, e)
			}
		case e.Retain:
			t.loading.backlog = append(t.loading.backlog, e)
		}
	}
	if t.set != nil && extent.Evicted > evicted {
		t.config.Monitor.evicted(t.set.evict(evicted, extent.Evicted))
	}
}

// Snapshot returns the values after a sequence number that may have one of the keys. While the
// values are loading it returns nil, and waker is woken when they are ready, unless Forget comes first.
func (t *Table) Snapshot(keys []history.Key, after uint64, waker history.Waker) *Snapshot {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.set == nil {
		t.loading.waiters[waker] = struct{}{}
		return nil
	}
	s := &Snapshot{Evicted: max(t.log.Evicted, t.evictedAtLoad), version: t.set.version}
	include := func(l *list) {
		if l == nil {
			return
		}
		newest := l.values[len(l.values)-1].Seq
		s.Newest = max(s.Newest, newest)
		if newest > after {
			s.lists = append(s.lists, valuesAfter(l.values, after))
			s.Weight += l.live + l.dead
		}
	}
	for _, k := range keys {
		include(t.set.lists[listKey(k)])
		include(t.set.lists[sharedList(k)])
	}
	s.lists.init()
	return s
}

// Forget cancels the wake-up that Snapshot has arranged, if any.
func (t *Table) Forget(waker history.Waker) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.loading != nil {
		delete(t.loading.waiters, waker)
	}
}

// Seq returns the sequence number of a topic's current value. It returns 0 if there is none, or if
// the values are loading.
func (t *Table) Seq(topic string) uint64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.set == nil || t.set.byTopic[topic] == nil {
		return 0
	}
	return t.set.byTopic[topic].Seq
}

// Find returns the current value that has an id. It returns nil if there is none, or if the values
// cannot be loaded just now.
func (t *Table) Find(ctx context.Context, id string) (*record.Entry, error) {
	t.mu.RLock()
	l := t.loading
	t.mu.RUnlock()
	if l != nil {
		select {
		case <-l.firstAttempt:
		case <-ctx.Done():
			return nil, fault.StoreFailed(ctx.Err())
		}
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.set == nil || t.set.byID[id] == nil {
		return nil, nil
	}
	return t.set.byID[id].Entry, nil
}
