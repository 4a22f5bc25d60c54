package feed

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// ErrEnded is the last answer of [Subscriber.Next]. [Subscriber.Reason] says why.
var ErrEnded = errors.New("the subscription has ended")

// A Subscriber is a subscriber.
//
// End, Finish, Reason, Interest, Behind and Close may be called from anywhere. The other methods
// belong to one goroutine at a time, which is called its reader.
type Subscriber struct {
	// What dispatch touches comes first, to share a cache line.

	// offered is the last record that dispatch looked at for it, or deaf once it is revoked.
	// It is guarded by feed.mu.
	offered uint64
	inbox   inbox
	// costly says that its patterns take long to match, so that it is marked for more updates
	// than it matches, perhaps all, and matches them in its own time.
	costly bool
	// replayOnly says that it ends where the log stood when it began.
	replayOnly bool
	cost       uint16        // of its interest, or the most that fits
	reason     atomic.Uint32 // why it has ended, or 0; set under inbox.mu
	reader     history.Reader
	bundle     *Bundle // nil unless it is in one

	// The reader's own.
	latest    *latest // nil unless it wants current values
	taken     stretch // that it is reading
	lastTaken Reason  // if not 0, it ends for this reason after taken

	feed    *Feed
	view    *view
	subject string
	listing
}

// An inbox is what others leave for the reader.
type inbox struct {
	mu      sync.Mutex
	pending stretch
	// finishing, if not 0, is why it is to end once it has read what is pending.
	finishing Reason
	// quietUntil is what had been dispatched when it ended, if nothing was pending.
	quietUntil uint64
	// revokedAt, if not 0, is the record that revoked it. It is marked for nothing later, and
	// so must not move past that.
	revokedAt uint64
	// backlog is about how much of the stretch in hand was unread, when the reader last said.
	backlog uint64
}

// reach returns how far a subscriber with nothing pending may move. mu is held.
func (in *inbox) reach(dispatched uint64) uint64 {
	if in.revokedAt != 0 {
		return min(dispatched, in.revokedAt)
	}
	return dispatched
}

// A stretch is a part of the log that has something for a subscriber, and before
// which it has nothing to read.
type stretch struct {
	first, last uint64
	// marks is how many of its records were marked, among them first and last. As a
	// stretch is read, it may stay too high, and never gets too low. It is 0 for one
	// that came before the subscriber, and so was never dispatched to it.
	marks uint64
	dense bool // all its records were marked; set when it is taken
}

// nextMark returns the next marked record after a position, if that is known.
func (st stretch) nextMark(at uint64) (seq uint64, known bool) {
	switch {
	case st.marks == 0:
		return 0, false
	case at < st.first:
		return st.first, true
	case st.marks == 1:
		return st.last, true
	case st.dense:
		return at + 1, true
	}
	return 0, false
}

// A listing is where the feed has a subscriber. It is guarded by feed.mu.
type listing struct {
	slots                        []match.Slot[*Subscriber]
	prevOfSubject, nextOfSubject *Subscriber
}

func (s *Subscriber) mark(seq uint64) {
	in := &s.inbox
	in.mu.Lock()
	idle := in.pending.marks == 0
	if idle {
		in.pending.first = seq
	}
	in.pending.last = seq
	in.pending.marks++
	in.mu.Unlock()
	if idle {
		s.reader.Waker.Wake()
	}
}

// End ends the subscription now. The first reason stands.
func (s *Subscriber) End(reason Reason) {
	dispatched := s.view.dispatched.Load() // first, for the same reason as in take
	s.inbox.mu.Lock()
	first := s.reason.CompareAndSwap(0, uint32(reason))
	if first && s.inbox.pending.marks == 0 {
		s.inbox.quietUntil = s.inbox.reach(dispatched)
	}
	s.inbox.mu.Unlock()
	if first {
		s.reader.Waker.Wake()
	}
}

// Finish ends the subscription once the reader has had what is pending.
func (s *Subscriber) Finish(reason Reason) {
	s.inbox.mu.Lock()
	if s.inbox.revokedAt == 0 {
		s.inbox.finishing = reason
	}
	s.inbox.mu.Unlock()
	s.reader.Waker.Wake()
}

// Reason returns why the subscription ended, or 0.
func (s *Subscriber) Reason() Reason { return Reason(s.reason.Load()) }

// Position returns where to resume after what Next has returned.
func (s *Subscriber) Position() position.Position {
	at := s.reader.At()
	// An idle reader's position is as old as its last wake-up.
	if s.Reason() != 0 && at >= s.taken.last {
		s.inbox.mu.Lock()
		at = max(at, s.inbox.quietUntil)
		s.inbox.mu.Unlock()
	}
	p := s.view.Position(at)
	if s.latest != nil && s.latest.owed <= at {
		p.SnapshotFrom = s.latest.owed
	}
	return p
}

// Costly reports whether Next may spend long on matching.
func (s *Subscriber) Costly() bool { return s.costly }

// Next returns the next update. It never blocks: if there is none yet it returns
// nil, and the waker is told when to ask again. After fault.ErrGap and ErrReady it
// goes on.
func (s *Subscriber) Next() (*record.Entry, error) {
	e, _, err := s.next()
	return e, err
}

// next is Next, and also says whether it has nothing only because it is still searching.
func (s *Subscriber) next() (_ *record.Entry, searching bool, _ error) {
	for s.Reason() == 0 {
		e, done, err := s.step()
		switch {
		case done:
			if more := s.take(); !more {
				return nil, false, nil
			}
		case e != nil:
			return e, false, nil
		case err == nil:
		case errors.Is(err, fault.ErrGap), errors.Is(err, ErrReady):
			return nil, false, err
		case !errors.Is(err, history.ErrWait):
			s.End(Closed)
		case s.stuck() && s.finishing() != 0:
			s.End(s.finishing()) // it can catch up on another node
		default:
			s.NoteBacklog()
			return nil, true, nil
		}
	}
	return nil, false, ErrEnded
}

// step goes on in the stretch that was taken, or reports that it is done.
func (s *Subscriber) step() (e *record.Entry, done bool, err error) {
	switch {
	case s.latest != nil:
		return s.readLatest()
	case s.reader.At() >= s.taken.last:
		return nil, true, nil
	}
	e, err = s.read()
	return e, false, err
}

// stuck reports whether it waits for a store that may not answer.
func (s *Subscriber) stuck() bool { return s.reader.Stuck() || s.latest != nil && s.latest.blind }

// finishing returns why it is to end after what is pending, or 0.
func (s *Subscriber) finishing() Reason {
	s.inbox.mu.Lock()
	defer s.inbox.mu.Unlock()
	return s.inbox.finishing
}

// read takes the next update of the stretch from the log.
func (s *Subscriber) read() (e *record.Entry, err error) {
	if seq, known := s.taken.nextMark(s.reader.At()); known {
		s.reader.SkipTo(seq - 1)
		e, err = s.reader.Next(seq, !s.costly)
	} else {
		e, err = s.reader.Next(s.taken.last, false)
	}
	if e != nil && s.taken.marks > 0 {
		s.taken.marks--
	}
	return e, err
}

// take starts on the pending stretch, and reports whether Next has more to do.
func (s *Subscriber) take() (more bool) {
	if s.lastTaken != 0 {
		if s.finishing() == Revoked {
			s.lastTaken = Revoked
		}
		s.End(s.lastTaken)
		return true
	}
	if s.latest != nil {
		s.refresh()
	}
	// This is read first. All up to it is then in pending, or not for this subscriber.
	dispatched := s.view.dispatched.Load()
	in := &s.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	in.backlog = 0
	switch {
	case s.Reason() != 0:
		return true // and if it was reset, what is pending may be of another log
	case in.pending.marks == 0:
		s.reader.SkipTo(in.reach(dispatched))
		s.reader.Rest()
		s.lastTaken = in.finishing
		return s.lastTaken != 0
	case s.latest != nil && !s.latest.admit():
		return false
	}
	s.taken, s.lastTaken, in.pending = in.pending, in.finishing, stretch{}
	s.taken.dense = s.taken.marks == s.taken.last-s.taken.first+1
	return true
}
