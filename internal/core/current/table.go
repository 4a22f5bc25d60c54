package current

import (
	"context"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// Config configures a Table.
type Config struct {
	Journal *journal.Journal
	Base    *match.Base
	Read    tuning.Limit
	// Evicted is told of values that the store's allowance has pushed out.
	Evicted func(n int)
}

// A Waker is told when a table is ready. Wake must not block.
type Waker interface{ Wake() }

// A Table is the current values of one log.
type Table struct {
	config Config
	seed   maphash.Seed
	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu      sync.RWMutex
	log     position.Extent // as far as Add has had it
	set     *set            // at log.Head; nil while loading
	loading *loading        // nil while there is a set
}

// New returns the table of a log that the node has followed as far as x.
func New(config Config, x position.Extent) *Table {
	t := &Table{config: config, seed: maphash.MakeSeed(), log: x}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	if x.Head == 0 {
		t.set = newSet(config.Base, t.seed)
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

// Add takes the log's next entries, of which x.Head is the last.
func (t *Table) Add(entries []*record.Entry, x position.Extent) {
	t.mu.Lock()
	defer t.mu.Unlock()
	evicted := t.log.Evicted
	t.log = x
	for _, e := range entries {
		unknown := (e.Kind == record.Missed || e.Kind == record.Unreadable) && !e.IsPresence()
		switch {
		case unknown && t.set != nil:
			t.startLoading()
		case unknown:
			t.loading.spoiled = true
		case e.Retain && t.set != nil:
			t.set.apply(e)
		case e.Retain:
			t.loading.backlog = append(t.loading.backlog, e)
		}
	}
	if t.set != nil && x.Evicted > evicted {
		t.config.Evicted(t.set.evict(evicted, x.Evicted))
	}
}

// A Query names the lists that have all the values for some selectors.
type Query []listKey

// Query prepares selectors for Snapshot.
func (t *Table) Query(selectors match.Set) Query {
	q := Query{wide}
	for _, s := range selectors.List {
		for _, k := range s.Keys(t.config.Base) {
			q = append(q, hash(t.seed, k))
		}
	}
	slices.Sort(q)
	return slices.Compact(q)
}

// Snapshot returns the values from a sequence number on, or nil while they are loading.
func (t *Table) Snapshot(q Query, seq uint64) *Snapshot {
	t.mu.RLock()
	if t.set == nil {
		t.mu.RUnlock()
		return nil
	}
	s := &Snapshot{Head: t.log.Head, version: t.set.version}
	for _, key := range q {
		if l := t.set.lists[key]; l != nil && l.values[len(l.values)-1].Seq >= seq {
			s.rest = append(s.rest, from(l.values, seq))
		}
	}
	t.mu.RUnlock()
	s.rest.order()
	return s
}

// Evicted reports whether an update that is not its topic's value may have been evicted,
// and not replaced.
func (t *Table) Evicted(e *record.Entry) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return e.Seq <= t.log.Evicted && (t.set == nil || t.set.byTopic[e.Topic] == nil)
}

// Await has w woken once the table is ready, unless Forget comes first.
func (t *Table) Await(w Waker) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.loading == nil {
		w.Wake()
	} else {
		t.loading.waiters[w] = struct{}{}
	}
}

// Forget undoes Await.
func (t *Table) Forget(w Waker) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.loading != nil {
		delete(t.loading.waiters, w)
	}
}

// Find returns the position of the current value that has an id. It returns the zero
// Position if there is none that counts, or if the values cannot be loaded just now.
func (t *Table) Find(ctx context.Context, id string, counts func(*record.Entry) bool) (position.Position, error) {
	t.mu.RLock()
	l := t.loading
	t.mu.RUnlock()
	if l != nil {
		select {
		case <-l.tried:
		case <-ctx.Done():
			return position.Position{}, fault.StoreFailed(ctx.Err())
		}
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.set == nil || t.set.byID[id] == nil || !counts(t.set.byID[id].Entry) {
		return position.Position{}, nil
	}
	return position.Position{Epoch: t.log.Epoch, Seq: t.set.byID[id].Seq}, nil
}
