package feed

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/record"
)

// What [Sub.Next] returns beside fault.ErrGap.
var (
	// ErrEnded is final. [Sub.Reason] says why.
	ErrEnded = errors.New("the subscription has ended")
	// ErrCold asks for a call to [Sub.Fetch].
	ErrCold = errors.New("the next record is not in memory")
)

// A Sub is a position in the log. It owns no queue: dispatch only notes the
// stretch that holds its updates, and the reader walks that stretch.
//
// End, Finish, Reason and Close may be called from anywhere. The other methods
// belong to one reader at a time.
type Sub struct {
	// What dispatch touches comes first, to share a cache line.
	offered uint64 // guarded by feed.mu
	mu      sync.Mutex
	pending stretch
	costly  bool
	covered bool // each of its selectors is in its grant, so a match is a right
	Audience
	waker      Waker
	reason     atomic.Uint32
	finishing  Reason   // guarded by mu
	quietUntil Position // where the log was if it ended with nothing pending; guarded by mu

	feed       *Feed
	selectors  match.Set
	subject    string
	presence   bool // it may get presence events, so losing one is a gap
	generation int

	// Guarded by feed.mu.
	slots                        []match.Slot[*Sub]
	prevOfSubject, nextOfSubject *Sub

	// The reader's own.
	epoch, at, upto uint64
	left            uint64 // matches between at and upto; 0 if not known
	lastStretch     Reason // set if it ends at upto
	forgiven        floors // the loss that it has been told of
	loss            floors // what it is about to be told of, if gap is set
	lossesUntil     uint64 // Loss records up to here are no news to it
	fromOldest, gap bool
	page            []*record.Entry
}

// A stretch holds count matches, among them first and last.
type stretch struct{ first, last, count uint64 }

func (s *Sub) mark(seq uint64) {
	s.mu.Lock()
	idle := s.pending.count == 0
	if idle {
		s.pending.first = seq
	}
	s.pending.last = seq
	s.pending.count++
	s.mu.Unlock()
	if idle {
		s.waker.Wake()
	}
}

// End ends the subscription now. The first reason stands.
func (s *Sub) End(reason Reason) {
	now := s.feed.Position() // first, for the same reason as in take
	s.mu.Lock()
	first := s.reason.CompareAndSwap(0, uint32(reason))
	if first && s.pending.count == 0 {
		s.quietUntil = now
	}
	s.mu.Unlock()
	if first {
		s.waker.Wake()
	}
}

// Finish ends the subscription once the reader has had what is pending.
func (s *Sub) Finish(reason Reason) {
	s.mu.Lock()
	s.finishing = reason
	s.mu.Unlock()
	s.waker.Wake()
}

// Finishing reports whether Finish has been called.
func (s *Sub) Finishing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.finishing != 0
}

// Reason returns why the subscription ended, or 0.
func (s *Sub) Reason() Reason { return Reason(s.reason.Load()) }

// Position returns where to resume after what Next has returned.
func (s *Sub) Position() Position {
	// An idle reader's position is as old as its last wake-up, and may have left
	// the history since.
	if s.Reason() != 0 && s.at >= s.upto {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.quietUntil.Seq > s.at {
			return s.quietUntil
		}
	}
	return Position{s.epoch, s.at}
}

// Costly reports whether Next may spend long on matching.
func (s *Sub) Costly() bool { return s.costly }

// Next returns the next update, or nil if there is none yet. It never blocks.
// After fault.ErrGap it goes on with what is kept.
func (s *Sub) Next() (*record.Entry, error) {
	for s.Reason() == 0 {
		if s.gap {
			// Only now does the position cross the hole, so a cursor taken before the
			// gap was reported still has it ahead.
			s.gap = false
			s.forgive(s.loss)
			return nil, fault.ErrGap
		}
		if s.at >= s.upto {
			if !s.take() {
				return nil, nil
			}
			continue
		}
		if s.left == 1 {
			s.at = s.upto - 1
		}
		dense := s.left == s.upto-s.at
		e, err := s.step()
		if err != nil {
			return nil, err
		}
		if e == nil {
			continue
		}
		forgiven := e.Seq <= s.forgiven.of(e.Presence())
		if e.Kind == record.Unreadable || e.Kind == record.Loss && e.Seq > s.lossesUntil {
			if s.left = 0; !forgiven {
				return nil, fault.ErrGap
			}
			continue
		}
		// Counting can spare a match, but never decides on what is not for everyone.
		known := dense && !e.Private && len(e.Targets) == 0 && !s.Restricted
		if !known && (!s.selectors.MatchesAny(e.Topics) || !s.mayRead(e)) {
			continue
		}
		s.left -= min(s.left, 1)
		if !forgiven {
			return e, nil
		}
	}
	return nil, ErrEnded
}

// take starts on the pending stretch, and reports whether there is more to do.
func (s *Sub) take() bool {
	s.page, s.fromOldest = nil, false
	if s.lastStretch != 0 {
		s.End(s.lastStretch)
		return true
	}
	// These are read first: all up to dispatched is then in pending or not for us.
	dispatched, t := s.feed.dispatched.Load(), s.feed.tail.Load()
	s.mu.Lock()
	pending, ended := s.pending, s.Reason() != 0
	s.pending, s.lastStretch = stretch{}, s.finishing
	s.mu.Unlock()
	if ended {
		return true // and if it is a reset, what was read above is of another log
	}
	s.epoch = t.Epoch
	if pending.count == 0 {
		s.at = max(s.at, dispatched)
		return s.lastStretch != 0
	}
	s.at, s.upto, s.left = pending.first-1, pending.last, pending.count
	if s.costly {
		s.left = 0
	}
	return true
}

// step moves over one record and returns it, or moves to upto and returns nil.
func (s *Sub) step() (*record.Entry, error) {
	entries := after(s.page, s.at)
	if len(entries) == 0 {
		t := s.feed.tail.Load()
		if s.page = nil; t.generation != s.generation {
			return nil, ErrEnded
		}
		if s.at < t.base {
			return nil, ErrCold
		}
		entries, s.epoch = after(t.entries, s.at), t.Epoch
	}
	s.fromOldest = false
	if len(entries) == 0 || entries[0].Seq > s.upto {
		s.at = s.upto
		return nil, nil
	}
	s.at = entries[0].Seq
	return entries[0], nil
}

// Fetch reads on from the store.
func (s *Sub) Fetch(ctx context.Context) error {
	p, err := s.feed.history(ctx, pageKey{s.generation, s.at})
	if err != nil {
		return err
	}
	if s.Reason() != 0 {
		return nil // and if it is a reset, the page may be of another log
	}
	if !p.extent.contains(p.from) {
		// Only the follower can say what this means for the subscriber.
		return cmp.Or(s.feed.Sync(ctx), errStoreChanged)
	}
	// The page may have holes, so the count of matches no longer holds.
	s.page, s.epoch, s.left = p.entries, p.from.Epoch, 0
	gone, since := s.feed.floors(p.extent), s.at
	if s.fromOldest {
		since = s.upto // it asked for what is kept, so it cannot miss what went before it began
	}
	if s.fromOldest = false; s.lost(since, gone) {
		s.gap, s.loss = true, gone
		return nil
	}
	if s.forgive(gone); len(p.entries) == 0 {
		s.at = min(s.upto, p.from.Seq)
	}
	return nil
}

var errStoreChanged = errors.New("the store no longer has the log that this node followed")

// lost reports whether a record after seq that might be for s is gone, and s
// has not been told.
func (s *Sub) lost(seq uint64, gone floors) bool {
	return gone.updates > max(seq, s.forgiven.updates) || s.presence && gone.presence > max(seq, s.forgiven.presence)
}

// forgive moves on to the oldest record that is kept and might be for s.
func (s *Sub) forgive(gone floors) {
	s.forgiven = s.forgiven.merge(gone)
	oldest := gone.updates
	if s.presence {
		oldest = min(oldest, gone.presence)
	}
	s.at = max(s.at, min(oldest, s.upto))
}
