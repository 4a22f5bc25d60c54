package feed

import (
	"context"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/record"
)

// indexedID is the oldest entry in the tail that bears an id.
type indexedID struct {
	seq uint64
	// oldest is set once it is known that the store has none older. A publisher
	// may repeat an id, and resuming from a later one could skip updates.
	oldest bool
}

func (f *Feed) remember(e *record.Entry) {
	if e.Visible() && !f.config.Local && f.ids[e.ID] == nil {
		f.ids[e.ID] = &indexedID{e.Seq, e.Minted}
	}
}

func (f *Feed) forget(e *record.Entry) {
	if known := f.ids[e.ID]; known != nil && known.seq == e.Seq {
		delete(f.ids, e.ID)
	}
}

// locate returns the position that a cursor or an update's id stands for. If
// it is in the log, this node has dispatched up to it.
func (f *Feed) locate(ctx context.Context, cursor string) (p Position, ok bool, err error) {
	if strings.HasPrefix(cursor, CursorPrefix) {
		p, ok = parseCursor(cursor)
	} else {
		p, ok, err = f.Find(ctx, cursor)
	}
	// The client may come from a node that is ahead of this one. A local store
	// costs nothing to ask, and may have aged records out.
	if ok && (f.config.Local || !f.tail.Load().contains(p)) {
		err = f.Sync(ctx)
	}
	return p, ok, err
}

// Find returns the position of the oldest update that bears the id.
func (f *Feed) Find(ctx context.Context, id string) (Position, bool, error) {
	if len(id) > record.MaxIDBytes || !utf8.ValidString(id) || strings.Contains(id, "\x00") {
		return Position{}, false, nil
	}
	f.mu.Lock()
	t, known := f.tail.Load(), f.ids[id]
	f.mu.Unlock()
	if f.confirmed(known) {
		return Position{t.Epoch, known.seq}, true, nil
	}
	// Not shared with other callers: a lookup already under way may have begun
	// before the update was stored.
	release, err := f.acquire(ctx)
	if err != nil {
		return Position{}, false, err
	}
	defer release()
	if f.confirmed(known) { // by whoever held the slot before
		return Position{t.Epoch, known.seq}, true, nil
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	seq, x, err := f.config.Store.Find(ctx, id)
	if err != nil {
		return Position{}, false, f.failure(err)
	}
	if known != nil && known.seq == seq && x.Epoch == t.Epoch {
		f.mu.Lock()
		known.oldest = true
		f.mu.Unlock()
	}
	return Position{x.Epoch, seq}, seq != 0, nil
}

func (f *Feed) confirmed(known *indexedID) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return known != nil && known.oldest
}

// acquire takes one of the few slots in which subscribers may call the store,
// so that a crowd of them cannot starve publishers of connections.
func (f *Feed) acquire(ctx context.Context) (release func(), err error) {
	select {
	case f.slots <- struct{}{}:
		return func() { <-f.slots }, nil
	case <-ctx.Done():
		return nil, f.failure(ctx.Err())
	case <-f.ctx.Done():
		return nil, ErrClosed
	}
}

// A page is a read from before the tail, which subscribers at one place share.
type page struct {
	done    chan struct{}
	from    Position // where the node was when the read began
	entries []*record.Entry
	extent  Extent
	err     error
}

type pageKey struct {
	generation int
	after      uint64
}

func (f *Feed) history(ctx context.Context, key pageKey) (*page, error) {
	f.mu.Lock()
	if f.closed {
		f.mu.Unlock()
		return nil, ErrClosed
	}
	p := f.pages[key]
	if p == nil {
		p = &page{done: make(chan struct{}), from: f.tail.Load().position()}
		f.pages[key] = p
		f.wg.Go(func() { f.load(key, p) })
	}
	f.mu.Unlock()
	select {
	case <-p.done:
		return p, p.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (f *Feed) load(key pageKey, p *page) {
	defer close(p.done)
	release, err := f.acquire(f.ctx)
	if err == nil {
		p.entries, p.extent, err = f.read(f.ctx, key.after)
		release()
	}
	if err != nil {
		p.err = f.failure(err)
	}
	f.mu.Lock()
	delete(f.pages, key)
	f.mu.Unlock()
}
