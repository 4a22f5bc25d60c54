package current

import (
	"errors"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/ctxsync"
)

// loading is a table's state while it has no set. Table.mu guards it.
type loading struct {
	backlog      []*record.Entry // the retained updates since this attempt began
	missedRecord bool            // the node has missed a record since then
	waiters      map[history.Waker]struct{}
	firstAttempt chan struct{} // closed when the first attempt is over
}

var errLogChanged = errors.New("the store's values are not those of the log that this node followed")

// startLoading discards the set. The caller holds t.mu, or t is new.
func (t *Table) startLoading() {
	l := &loading{waiters: map[history.Waker]struct{}{}, firstAttempt: make(chan struct{})}
	t.set, t.loading = nil, l
	t.wg.Go(func() {
		err := t.load()
		close(l.firstAttempt)
		for failures := 1; err != nil; failures++ {
			if ctxsync.Sleep(t.ctx, ctxsync.Backoff(failures)) != nil {
				return
			}
			err = t.load()
		}
	})
}

// load makes one attempt.
func (t *Table) load() error {
	t.mu.Lock()
	began := t.log
	t.loading.backlog, t.loading.missedRecord = nil, false
	t.mu.Unlock()

	loaded, seen, err := t.read(began)
	if err != nil {
		return err
	}
	if t.install(loaded, seen) {
		return nil
	}
	if err := t.config.Journal.Sync(t.ctx); err != nil {
		return err
	}
	if t.install(loaded, seen) {
		return nil
	}
	return errLogChanged
}

// read returns the store's values that are not newer than a log, and the store's log as
// the last page showed it.
func (t *Table) read(began position.Extent) (loaded *set, seen position.Extent, err error) {
	j := t.config.Journal
	loaded, seen = newSet(t.keysOf), began
	for after := uint64(0); after < began.Head; {
		page, err := j.ReadValues(t.ctx, after, t.config.Read)
		if err != nil {
			return nil, seen, err
		}
		if !page.Extent.Continues(seen) {
			return nil, seen, errLogChanged
		}
		seen, after = page.Extent, page.Through
		for _, stored := range page.Until(began.Head).Records {
			if e := j.Decode(stored); e.Retain {
				loaded.apply(e)
			}
		}
	}
	return loaded, seen, nil
}

// install makes the table ready, if the node has followed as far as the store's log was
// seen, and has missed nothing on the way.
func (t *Table) install(loaded *set, seen position.Extent) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.loading
	if l.missedRecord || !t.log.Continues(seen) {
		return false
	}
	for _, e := range l.backlog {
		loaded.apply(e)
	}
	loaded.evict(0, t.log.Evicted)
	t.set, t.loading, t.evictedAtLoad = loaded, nil, seen.Evicted
	for w := range l.waiters {
		w.Wake()
	}
	return true
}
