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

// lookupPause is the time between two lookups of ids in the store. They are needed only
// until the index is built, and a crowd of them would hold that up.
const lookupPause = 5 * time.Millisecond

// Locate returns the position that a cursor or an update's id stands for, or the
// zero Position if there is none. If it is in the store's log, the journal has
// followed that far, though perhaps into another History.
func (h *History) Locate(ctx context.Context, in *Interest, cursor string) (p position.Position, err error) {
	if h.journal.Local() {
		// It costs nothing to ask, and records may have aged out.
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

// locateID finds the oldest update that has the id, since a publisher may repeat
// one, and to resume from a later one could skip updates.
func (h *History) locateID(ctx context.Context, q *query, id string) (position.Position, error) {
	if p, known := h.recall(q, id); known {
		return p, nil
	}
	select {
	case <-h.built:
	case h.lookingUp <- struct{}{}:
		if !h.isBuilt() {
			defer func() { time.AfterFunc(lookupPause, func() { <-h.lookingUp }) }()
			return h.askStore(ctx, q, id)
		}
		<-h.lookingUp
	case <-ctx.Done():
		return position.Position{}, fault.StoreFailed(ctx.Err())
	case <-h.ctx.Done():
		return position.Position{}, fault.HubClosed
	}
	return h.recallNewest(ctx, q, id)
}

func (h *History) isBuilt() bool { return h.current.Load().index.from == 0 }

func (h *History) askStore(ctx context.Context, q *query, id string) (position.Position, error) {
	if p, known := h.recall(q, id); known { // the index has grown during the wait
		return p, nil
	}
	p, found, err := h.journal.Find(ctx, id)
	if err != nil || found {
		return p, err
	}
	p, _ = h.recall(q, id) // it may have been dropped just now
	return p, nil
}

// recallNewest is recall for a complete index, which lacks only what this node has
// yet to follow.
func (h *History) recallNewest(ctx context.Context, q *query, id string) (position.Position, error) {
	if p, known := h.recall(q, id); known {
		return p, nil
	}
	err := h.journal.Sync(ctx)
	p, _ := h.recall(q, id)
	return p, err
}

// recall looks for an id in memory. If known, the store has no better answer.
func (h *History) recall(q *query, id string) (p position.Position, known bool) {
	s := h.current.Load()
	at := func(seq uint64) position.Position { return position.Position{Epoch: s.log.Epoch, Seq: seq} }
	for lane := range q.lanes() {
		seq, sure := h.findDropped(s, lane, q, id)
		switch {
		case sure:
			return at(seq), true
		case seq != 0:
			return position.Position{}, true
		}
	}
	complete := s.index.from == 0
	for lane := range record.NumClasses {
		if seq, unique := s.index.lanes[lane].find(h.hasher.id(id), s.floor(lane)); seq != 0 {
			return at(seq), unique || complete
		}
	}
	for _, e := range s.after(s.index.through) {
		if e.ID == id && e.Seq > s.floor(e.Class) {
			return at(e.Seq), e.GeneratedID || complete
		}
	}
	return position.Position{}, false
}
