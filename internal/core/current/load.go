package current

import (
	"errors"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/ctxsync"
)

// loading is a table's state while it has no set. Table.mu guards it.
type loading struct {
	backlog []*record.Entry // the retained updates since this attempt began
	spoiled bool            // the node has missed a record since then
	waiters map[Waker]struct{}
	tried   chan struct{} // closed when the first attempt is over
}

var errMoved = errors.New("the store's values are not those of the log that this node followed")

// startLoading throws the set away. t.mu is held, or t is new.
func (t *Table) startLoading() {
	l := &loading{waiters: map[Waker]struct{}{}, tried: make(chan struct{})}
	t.set, t.loading = nil, l
	t.wg.Go(func() {
		err := t.load()
		close(l.tried)
		for failures := 1; err != nil && ctxsync.Sleep(t.ctx, ctxsync.Backoff(failures)) == nil; failures++ {
			err = t.load()
		}
	})
}

// load makes one attempt.
func (t *Table) load() error {
	t.mu.Lock()
	began := t.log
	t.loading.backlog, t.loading.spoiled = nil, false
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
	return errMoved
}

// read returns the store's values that are not newer than a log, and the store's log as
// the last page showed it.
func (t *Table) read(began position.Extent) (loaded *set, seen position.Extent, err error) {
	j := t.config.Journal
	loaded, seen = newSet(t.config.Base, t.seed), began
	for after := uint64(0); after < began.Head; {
		page, err := j.ReadValues(t.ctx, after, t.config.Read)
		if err != nil {
			return nil, seen, err
		}
		if !page.Extent.Continues(seen) {
			return nil, seen, errMoved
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
	if l.spoiled || !t.log.Continues(seen) {
		return false
	}
	for _, e := range l.backlog {
		loaded.apply(e)
	}
	loaded.evict(0, t.log.Evicted)
	t.set, t.loading = loaded, nil
	for w := range l.waiters {
		w.Wake()
	}
	return true
}
