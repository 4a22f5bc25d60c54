package history

import (
	"context"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// lookupPause is the minimum time between two id lookups in the store. Such lookups are needed only
// until the index is built, and a large number of them would delay the build.
const lookupPause = 5 * time.Millisecond

// Locate returns the position that a cursor or an update's id stands for, or the zero Position if
// there is none. If the position is in the store's log, the journal has followed the log that far
// by the time Locate returns, though it may have replaced this History in doing so.
func (h *History) Locate(ctx context.Context, in *Interest, cursor string) (p position.Position, err error) {
	if h.journal.Local() {
		// Syncing with a local store is cheap, and records may have expired since the last read.
		if err := h.journal.Sync(ctx); err != nil {
			return p, err
		}
	}
	switch {
	case position.IsEarliest(cursor):
	case strings.HasPrefix(cursor, position.CursorPrefix):
		if parsed, ok := position.Parse(cursor); ok {
			p = parsed
		}
	case len(cursor) <= record.MaxIDBytes && utf8.ValidString(cursor) && !strings.Contains(cursor, "\x00"):
		p, err = h.locateID(ctx, h.hasher.query(in), cursor)
	}
	if err == nil && p != (position.Position{}) && !h.Contains(p) {
		err = h.journal.Sync(ctx) // the client may come from a node that is ahead of this one
	}
	return p, err
}

// locateID finds the oldest update that has the id. A publisher may repeat an id, and resuming from
// a later update with that id could skip updates.
func (h *History) locateID(ctx context.Context, q *query, id string) (position.Position, error) {
	if p, known := h.locateInMemory(q, id); known {
		return p, nil
	}
	select {
	case <-h.indexBuilt:
	case h.lookupSlot <- struct{}{}:
		if !h.isIndexBuilt() {
			defer func() { time.AfterFunc(lookupPause, func() { <-h.lookupSlot }) }()
			return h.locateInStore(ctx, q, id)
		}
		<-h.lookupSlot
	case <-ctx.Done():
		return position.Position{}, fault.StoreFailed(ctx.Err())
	case <-h.ctx.Done():
		return position.Position{}, fault.HubClosed
	}
	return h.locateWithSync(ctx, q, id)
}

func (h *History) isIndexBuilt() bool { return h.current.Load().index.from == 0 }

func (h *History) locateInStore(ctx context.Context, q *query, id string) (position.Position, error) {
	if p, known := h.locateInMemory(q, id); known { // the index has grown during the wait
		return p, nil
	}
	p, found, err := h.journal.Find(ctx, id)
	if err != nil || found {
		return p, err
	}
	p, _ = h.locateInMemory(q, id) // the store may have dropped the record just now
	return p, nil
}

// locateWithSync is locateInMemory for a complete index, which lacks only the records that this
// node has yet to read. If the id is not found, it syncs with the store and looks again.
func (h *History) locateWithSync(ctx context.Context, q *query, id string) (position.Position, error) {
	if p, known := h.locateInMemory(q, id); known {
		return p, nil
	}
	err := h.journal.Sync(ctx)
	p, _ := h.locateInMemory(q, id)
	return p, err
}

// locateInMemory looks for an id without reading the store. If known is true, the store has no
// better answer.
func (h *History) locateInMemory(q *query, id string) (p position.Position, known bool) {
	s := h.current.Load()
	at := func(seq uint64) position.Position { return position.Position{Epoch: s.log.Epoch, Seq: seq} }
	for class := range q.numClasses() {
		seq, unambiguous := h.findDropped(s, class, q, id)
		switch {
		case unambiguous:
			return at(seq), true
		case seq != 0:
			return position.Position{}, true
		}
	}
	complete := s.index.from == 0
	for class := range record.NumClasses {
		seq, unique := s.index.byClass[class].findID(h.hasher.id(id), s.droppedThrough(class))
		if seq != 0 {
			return at(seq), unique || complete
		}
	}
	for _, e := range s.after(s.index.through) {
		if e.ID == id && e.Seq > s.droppedThrough(e.Class) {
			return at(e.Seq), e.GeneratedID || complete
		}
	}
	return position.Position{}, false
}
