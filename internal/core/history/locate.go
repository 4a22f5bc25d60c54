package history

import (
	"context"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// Ids are looked up in the store only until the index is built, and a large number of lookups would
// delay the build.
const (
	// lookupPause is the minimum time between two lookups.
	lookupPause = 5 * time.Millisecond
	// maxLookups is how many lookups one subscriber may cause. For further ids it waits for the
	// index, for at most maxIndexWait.
	maxLookups   = 4
	maxIndexWait = 10 * time.Second
)

// A Cursor is where one subscription asks to resume.
type Cursor struct {
	// Text is a cursor, an update's id, the name for the start of the history, or empty.
	Text string
	// Selectors are the indexes of the subscription's selectors in the Interest, or nil for all.
	Selectors []int
}

// Locate returns the position that each cursor stands for, or the zero Position if there is none. If
// a position is in the store's log, the journal has followed the log that far by the time Locate
// returns, though it may have replaced this History in doing so.
//
// However many cursors there are, Locate makes a bounded number of calls to the store.
func (h *History) Locate(ctx context.Context, in *Interest, cursors []Cursor) ([]position.Position, error) {
	if h.journal.Local() {
		// Syncing with a local store is cheap, and records may have expired since the last read.
		if err := h.journal.Sync(ctx); err != nil {
			return nil, err
		}
	}
	l := &locator{History: h, interest: in, cursors: cursors, positions: make([]position.Position, len(cursors))}
	for i, c := range cursors {
		if position.HoldsPosition(c.Text) {
			if p, ok := position.Parse(c.Text); ok {
				l.positions[i] = p
			}
		} else if isValidID(c.Text) {
			l.unknown = append(l.unknown, i)
		}
	}
	l.searchMemory()
	if err := l.searchStoreUntilIndexed(ctx); err != nil {
		return nil, err
	}
	// The client may come from a node that is ahead of this one.
	isAhead := func(p position.Position) bool { return p != (position.Position{}) && !h.Contains(p) }
	if len(l.unknown) > 0 || slices.ContainsFunc(l.positions, isAhead) {
		if err := h.journal.Sync(ctx); err != nil {
			return nil, err
		}
		l.searchMemory()
	}
	for _, i := range l.unknown {
		if seq := h.current.Load().ephemeral.findID(cursors[i].Text); seq != 0 && l.positions[i] == (position.Position{}) {
			l.positions[i] = h.Position(seq)
		}
	}
	return l.positions, nil
}

func isValidID(text string) bool {
	storable := len(text) <= record.MaxIDBytes && utf8.ValidString(text) && !strings.Contains(text, "\x00")
	return text != "" && position.IsID(text) && storable
}

// A locator is the state of one call of Locate. It finds the oldest update that has each id. A
// publisher may repeat an id, and resuming from a later update with that id could skip updates.
type locator struct {
	*History
	interest  *Interest
	cursors   []Cursor
	positions []position.Position // the best answer so far for each cursor
	unknown   []int               // the cursors with ids for which the store may have a better answer
}

// searchMemory looks for the unknown ids without reading the store.
func (l *locator) searchMemory() {
	if len(l.unknown) == 0 {
		return
	}
	search := newIDSearch(l.History, l.interest)
	l.unknown = slices.DeleteFunc(l.unknown, func(i int) (known bool) {
		l.positions[i], known = search.find(l.cursors[i])
		return known
	})
}

// searchStoreUntilIndexed returns once no id is unknown, or the complete index has been searched.
func (l *locator) searchStoreUntilIndexed(ctx context.Context) error {
	for lookups := 0; len(l.unknown) > 0; lookups++ {
		slot := l.lookupSlot
		var timeout <-chan time.Time
		if lookups == maxLookups {
			slot, timeout = nil, time.After(maxIndexWait)
		}
		select {
		case <-l.indexBuilt:
		case slot <- struct{}{}:
			if !l.isIndexBuilt() {
				err := l.searchStore(ctx)
				time.AfterFunc(lookupPause, func() { <-slot })
				if err != nil {
					return err
				}
				continue
			}
			<-slot
		case <-timeout:
			return fault.StoreFailed(context.DeadlineExceeded)
		case <-ctx.Done():
			return fault.StoreFailed(ctx.Err())
		case <-l.ctx.Done():
			return fault.HubClosed
		}
		l.searchMemory()
		return nil
	}
	return nil
}

func (h *History) isIndexBuilt() bool { return h.current.Load().index.from == 0 }

// searchStore asks the store for the first unknown id. The caller holds lookupSlot.
func (l *locator) searchStore(ctx context.Context) error {
	l.searchMemory() // the index has grown during the wait
	if len(l.unknown) == 0 {
		return nil
	}
	id := l.cursors[l.unknown[0]].Text
	p, found, err := l.journal.Find(ctx, id)
	if err != nil {
		return err
	}
	if !found {
		l.searchMemory() // the store may have dropped the record just now
	}
	l.unknown = slices.DeleteFunc(l.unknown, func(i int) bool {
		if found && l.cursors[i].Text == id {
			l.positions[i] = p
		}
		return l.cursors[i].Text == id
	})
	return nil
}
