package feed

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// A Bundle is subscribers with one grant that are read as one, in the log's order. Each
// keeps its own position, and so has its own gaps. They are called its members, and are
// numbered from 0.
//
// End, Finish, Reason, Interest, Behind and Close may be called from anywhere. The other methods
// belong to one goroutine at a time.
type Bundle struct {
	members  []*member
	interest history.Interest
	waker    history.Waker
	cost     int           // of matching a topic against all their selectors and the grant
	reason   atomic.Uint32 // why it has ended, or 0

	// offered is the last record that dispatch looked at for a member, and permitted whether
	// the grant allows it. counted is the last that a Tally has it in. They are guarded by feed.mu.
	offered, counted uint64
	permitted        bool

	mu    sync.Mutex
	woken []*member // those with member.woken

	// The reader's own. A member is in at most one of ask and holding.
	ask       []*member // to be asked for their next update
	holding   []*member // that have given one, which waits for its turn
	searching int       // how many may yet find one that comes before those
	finished  int       // how many have had all that they will get
	told      []Place   // the memory of what Next last returned
}

// A member is a subscriber in a bundle.
type member struct {
	*Subscriber
	bundle *Bundle
	number int
	woken  bool // guarded by bundle.mu

	// The reader's own, as the bundle counts it.
	held                        *record.Entry
	queued, searching, finished bool
}

// Wake implements history.Waker.
func (m *member) Wake() {
	b := m.bundle
	b.mu.Lock()
	if !m.woken {
		m.woken = true
		b.woken = append(b.woken, m)
	}
	b.mu.Unlock()
	b.waker.Wake()
}

// A Place is where a member would resume.
type Place struct {
	Member int
	At     position.Position
}

func (m *member) place() Place { return Place{m.number, m.Position()} }

// Bundle places a subscriber for each query. whole has all their selectors, and the grant.
// missed has the members that start with a gap.
func (f *Feed) Bundle(ctx context.Context, whole Query, queries []Query, waker history.Waker) (_ *Bundle, missed []Place, err error) {
	b := &Bundle{waker: waker, interest: f.Interest(whole)}
	b.cost = b.interest.Cost()
	for number, q := range queries {
		m := &member{bundle: b, number: number}
		var gap bool
		m.Subscriber, gap, err = f.subscribe(ctx, q, m, b)
		if err != nil {
			b.End(Gone)
			b.Close()
			return nil, nil, err
		}
		if gap {
			missed = append(missed, m.place())
		}
		b.members = append(b.members, m)
	}
	b.Refresh()
	return b, missed, nil
}

// Next is [Subscriber.Next] for the bundle. With an update, fault.ErrGap or ErrReady, it returns the
// members that this is for, in a slice that is good until the next call.
func (b *Bundle) Next() (*record.Entry, []Place, error) {
	// Dispatch marks in the log's order. So once a member holds an update, all that were
	// marked for an earlier one have been woken, and a second round asks them.
	for range 2 {
		b.takeWoken()
		for len(b.ask) > 0 && b.Reason() == 0 {
			m := b.ask[len(b.ask)-1]
			if err := b.askLast(); err != nil {
				return nil, append(b.told[:0], m.place()), err
			}
		}
		if b.Reason() != 0 {
			return nil, nil, ErrEnded
		}
		if len(b.holding) == 0 || b.searching > 0 {
			return nil, nil, nil
		}
	}
	return b.release()
}

func (b *Bundle) takeWoken() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, m := range b.woken {
		m.woken = false
		b.enqueue(m)
	}
	b.woken = b.woken[:0]
}

func (b *Bundle) enqueue(m *member) {
	if !m.queued && m.held == nil && !m.finished {
		m.queued = true
		b.ask = append(b.ask, m)
	}
}

// askLast asks the last member in b.ask. If that has a gap or is ready, it stays there.
func (b *Bundle) askLast() error {
	m := b.ask[len(b.ask)-1]
	e, searching, err := m.next()
	if m.searching {
		b.searching--
	}
	m.searching = searching
	ended := errors.Is(err, ErrEnded)
	switch {
	case searching:
		b.searching++
	case e != nil:
		m.held = e
		b.holding = append(b.holding, m)
	case ended:
		b.noteEnd(m)
	case err != nil:
		return err
	}
	m.queued = false
	b.ask = b.ask[:len(b.ask)-1]
	return nil
}

// noteEnd ends the bundle with a member, unless the others are to have what is pending first.
func (b *Bundle) noteEnd(m *member) {
	m.finished = true
	b.finished++
	if m.finishing() == 0 || b.finished == len(b.members) {
		b.End(m.Reason())
	}
}

// release returns the earliest update that is held.
func (b *Bundle) release() (*record.Entry, []Place, error) {
	first := b.holding[0].held
	for _, m := range b.holding {
		if reason := m.Reason(); reason != 0 {
			b.End(reason)
			return nil, nil, ErrEnded
		}
		if m.held.Seq < first.Seq {
			first = m.held
		}
	}
	b.told = b.told[:0]
	for _, m := range b.holding {
		if m.held.Seq == first.Seq {
			b.told = append(b.told, m.place())
			m.held = nil
			b.enqueue(m)
		}
	}
	b.holding = slices.DeleteFunc(b.holding, func(m *member) bool { return m.held == nil })
	return first, b.told, nil
}

// Refresh has Next ask every member, which brings the places of idle ones up to date.
func (b *Bundle) Refresh() {
	for _, m := range b.members {
		b.enqueue(m)
	}
}

// Places returns where the members would resume. It leaves out any that is ahead of what
// Next has returned.
func (b *Bundle) Places() []Place {
	var places []Place
	for _, m := range b.members {
		if m.held == nil {
			places = append(places, m.place())
		}
	}
	return places
}

// Len returns the number of members.
func (b *Bundle) Len() int { return len(b.members) }

// Costly reports whether Next may spend long on matching, which each member does for itself.
func (b *Bundle) Costly() bool {
	return b.cost > maxSharedCost || b.cost*len(b.members) > 16*maxSharedCost
}

// End is [Subscriber.End].
func (b *Bundle) End(reason Reason) {
	b.reason.CompareAndSwap(0, uint32(reason))
	for _, m := range b.members {
		m.End(reason)
	}
}

// Finish is [Subscriber.Finish].
func (b *Bundle) Finish(reason Reason) {
	for _, m := range b.members {
		m.Finish(reason)
	}
}

// Reason is [Subscriber.Reason].
func (b *Bundle) Reason() Reason { return Reason(b.reason.Load()) }

// Close is [Subscriber.Close].
func (b *Bundle) Close() {
	for _, m := range b.members {
		m.Close()
	}
}
