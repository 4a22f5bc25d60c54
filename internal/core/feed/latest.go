package feed

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/current"
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// ErrReady is what [Subscriber.Next] says, to one that asked, when it has had the current values.
var ErrReady = errors.New("the current values are complete")

// maxPassed is how many updates a subscriber passes over before it pauses, as a
// history.Reader does.
const maxPassed = 1024

// latest is the state of a subscriber that wants current values. It is the reader's own.
//
// Such a subscriber merges two sources by sequence number. Up to the head of a snapshot,
// values come from that and all else from the log. So it gets the values that the log no
// longer has, and none that had been replaced.
type latest struct {
	query current.Query
	// blind says that it cannot go on until it has a new snapshot, as at the start and
	// after a gap.
	blind    bool
	snapshot *current.Snapshot // nil once it has no more
	head     uint64            // of the last snapshot
	peeked   *record.Entry     // the snapshot's next value for the subscriber, if that is known
	// owed is the lowest sequence number that a value yet to be given may have. It is 0
	// if all will come from the log.
	owed uint64

	announces bool // it asked for ErrReady
	unready   bool // and that is due
	passed    int  // updates since the last pause

	// With an interval, a stretch may be taken only while open, which timer sets.
	interval time.Duration
	open     atomic.Bool
	timer    *time.Timer
	admitted bool // what refresh found
}

// startLatest follows the placing of the reader. owed is where its values start, or 0 if
// it has those up to its position.
func (s *Subscriber) startLatest(q Query, owed uint64) {
	l := &latest{query: s.view.values.Query(q.Selectors), blind: true, owed: owed, announces: q.Ready, interval: q.Interval}
	s.latest = l
	if l.interval > 0 {
		l.timer = time.AfterFunc(l.interval, func() {
			l.open.Store(true)
			s.reader.Waker.Wake()
		})
	}
	s.look()
}

// look takes the snapshot that a blind subscriber needs, if the values are ready. All up
// to the snapshot's head becomes the stretch that it is reading.
func (s *Subscriber) look() {
	l := s.latest
	s.feed.mu.Lock()
	defer s.feed.mu.Unlock()
	if s.offered == deaf {
		s.End(Revoked) // the values are of a later time
	}
	if s.Reason() != 0 {
		return
	}
	from := l.owed
	if from == 0 {
		from = s.reader.At() + 1
	}
	snapshot := s.view.values.Snapshot(l.query, from)
	if snapshot == nil {
		return
	}
	l.use(snapshot, from)
	l.blind, l.unready = false, l.announces
	s.inbox.mu.Lock()
	defer s.inbox.mu.Unlock()
	s.taken, s.inbox.pending = stretch{last: snapshot.Head}, stretch{}
}

func (l *latest) use(snapshot *current.Snapshot, from uint64) {
	l.snapshot, l.head, l.peeked, l.owed = snapshot, snapshot.Head, nil, from
}

// readLatest is read for such a subscriber. It reports done once the stretch is.
func (s *Subscriber) readLatest() (e *record.Entry, done bool, err error) {
	l := s.latest
	if l.blind {
		s.look()
		if l.blind {
			s.view.values.Await(s.reader.Waker)
			return nil, false, history.ErrWait
		}
		return nil, false, nil
	}
	if err := s.peek(); err != nil {
		return nil, false, err
	}
	if s.taken.marks > 0 {
		s.reader.SkipTo(s.taken.first - 1)
	}
	at, v := s.reader.At(), l.peeked
	switch {
	case v != nil && (v.Seq <= at || v.Seq == at+1 && v.Seq <= s.taken.last):
		s.reader.SkipTo(v.Seq)
		s.reader.Begin()
		l.peeked, l.owed = nil, v.Seq+1
		return v, false, nil
	case at >= s.taken.last && l.unready:
		l.unready = false
		return nil, false, ErrReady
	case at >= s.taken.last:
		return nil, true, nil
	case v != nil:
		e, err = s.reader.Next(min(s.taken.last, v.Seq-1), false)
	default:
		e, err = s.read()
	}
	switch {
	case errors.Is(err, fault.ErrGap):
		l.blind, l.snapshot, l.peeked, l.owed = true, nil, nil, 1
	case e != nil && e.SetsValue() && e.Seq <= l.head && !s.view.values.Evicted(e):
		return nil, false, s.pass(1)
	}
	return e, false, err
}

// peek finds the snapshot's next value for the subscriber, if there is one.
func (s *Subscriber) peek() error {
	l := s.latest
	for l.peeked == nil && l.snapshot != nil {
		v := l.snapshot.Next()
		switch {
		case v == nil:
			l.snapshot, l.owed = nil, 0
		case s.reader.Concerns(v):
			l.peeked, l.owed = v, v.Seq
		default:
			if err := s.pass(16); err != nil { // matching is what takes time
				return err
			}
		}
	}
	return nil
}

func (s *Subscriber) pass(cost int) error {
	l := s.latest
	l.passed += cost
	if l.passed < maxPassed {
		return nil
	}
	l.passed = 0
	s.reader.Waker.Wake()
	return history.ErrWait
}

// refresh comes before take. It gets a snapshot if the pending stretch may have values
// that have been replaced, and is about to be taken.
func (s *Subscriber) refresh() {
	l := s.latest
	s.inbox.mu.Lock()
	marks, finishing := s.inbox.pending.marks, s.inbox.finishing
	s.inbox.mu.Unlock()
	l.admitted = l.interval == 0 || l.open.Load() || finishing != 0
	if marks <= 1 || !l.admitted {
		return
	}
	from := s.reader.At() + 1
	snapshot := s.view.values.Snapshot(l.query, from)
	// It must not skip a value for one that it will never be sent.
	if snapshot != nil && !s.revokedBy(snapshot.Head) {
		l.use(snapshot, from)
	}
}

// admit reports whether a stretch may be taken now, and if so starts the next interval.
func (l *latest) admit() bool {
	if l.admitted && l.interval > 0 {
		l.open.Store(false)
		l.timer.Reset(l.interval)
	}
	return l.admitted
}

// closeLatest may be called from anywhere.
func (s *Subscriber) closeLatest() {
	s.view.values.Forget(s.reader.Waker)
	if s.latest.timer != nil {
		s.latest.timer.Stop()
	}
}
