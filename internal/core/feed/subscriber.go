package feed

import (
	"sync"
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
)

// A Listener is told what happens to a subscriber. Its methods must not block, or call the feed.
type Listener interface {
	// Wake says that it is time to call Next again.
	Wake()
	// Interrupt follows each call of End, even if the subscriber had ended before. The listener may
	// be stuck in a write, where it would not notice a Wake.
	Interrupt(Reason)
}

// A Subscriber reads the log for one connection. It has one or more subscriptions, which are called
// its members and are numbered from 0.
//
// End, Drain, Reason, Interest, Behind and Close may be called from any goroutine. The other methods
// must be called by one goroutine at a time, which is called the reading goroutine.
type Subscriber struct {
	// The fields that dispatch touches come first, to share cache lines.
	dispatchState

	// mu guards the next three fields, and each inbox's pending marks. It comes after Feed.mu, and no
	// other lock is taken while it is held.
	mu    sync.Mutex
	state state
	// markedThrough is the end of the last commit for which an inbox was marked. It is ahead of
	// view.dispatched while that commit is being dispatched to others.
	markedThrough uint64
	// backlog is about how many updates were left in the pass at the last call of NoteBacklog.
	backlog uint64

	// These fields do not change once Subscribe has returned.
	listener      Listener
	interest      history.Interest
	cost          int32 // of matching one topic; see history.Interest.Cost
	historyOnly   bool  // it ends after its first pass, and is never marked
	announceReady bool  // see Query.Ready
	hasLatest     bool  // some member asked for current values
	view          *view
	subject       string
	inboxes       []inbox
	routes        *routes // nil if there is one member

	// Only the reading goroutine uses these.
	members    []member
	reader     history.Reader
	pass       pass
	onlyMember [1]int // Result.Members, if there is one member

	ephemeral ephemeralRange

	// snapshotWeight is what it has reserved of the budget for snapshots.
	snapshotWeight atomic.Int64

	// The subscribers of one subject form a linked list, which Feed.mu guards.
	prevOfSubject, nextOfSubject *Subscriber
}

// End ends the subscriber now. The first reason stands.
func (s *Subscriber) End(reason Reason) {
	s.mu.Lock()
	s.state.end(reason, s.readableThrough())
	s.mu.Unlock()
	s.listener.Wake()
	s.listener.Interrupt(reason)
}

// Drain ends the subscriber once it has read all that has been dispatched so far.
func (s *Subscriber) Drain(reason Reason) {
	s.mu.Lock()
	s.state.drain(reason, s.readableThrough())
	s.mu.Unlock()
	s.listener.Wake()
}

// readableThrough returns how far the subscriber may read. Every record up to there that concerns it
// has been marked, or came before it. The caller holds s.mu.
func (s *Subscriber) readableThrough() uint64 {
	return s.state.limit(max(s.view.dispatched.Load(), s.markedThrough))
}

// drainReason returns why the subscriber is draining, or 0 if it is not.
func (s *Subscriber) drainReason() Reason {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state.drainReason()
}

// Reason returns why the subscriber ended, or 0.
func (s *Subscriber) Reason() Reason { return s.state.endReason() }

// Interest returns what all the members together ask for and may read, which never changes.
func (s *Subscriber) Interest() *history.Interest { return &s.interest }

// Costly reports whether the subscriber's patterns take too long to match for dispatch to do that.
// It is then marked for every update with one of its prefixes, and Next does the matching.
func (s *Subscriber) Costly() bool { return s.cost > maxDispatchCost }

// CaughtUp reports whether Next has returned all that the subscriber had missed when it began.
func (s *Subscriber) CaughtUp() bool { return !s.pass.first }

// NumMembers returns the number of members.
func (s *Subscriber) NumMembers() int { return len(s.members) }

// Position returns where a member would resume after what Next has returned. Once the subscriber has
// ended, it first brings the member's inbox up to date.
func (s *Subscriber) Position(number int) position.Position {
	m := &s.members[number]
	if s.Reason() != 0 {
		s.catchUpAfterEnd(m.inbox)
	}
	at := m.start()
	if m.inbox.inPass && m.lostValuesThrough == 0 {
		read := s.reader.At()
		if !m.watchesPresence {
			read = s.reader.PastUpdates()
		}
		at = max(at, min(read, s.pass.through))
	}
	p := s.view.Position(at)
	if m.snapshotFrom <= at {
		p.SnapshotFrom = m.snapshotFrom
	}
	return p
}

// catchUpAfterEnd moves an inbox over what was dispatched, and not marked, before the subscriber
// ended. Its position would otherwise be as old as its last wake-up.
func (s *Subscriber) catchUpAfterEnd(in *inbox) {
	if s.pass.active && s.pass.values == nil && s.reader.At() >= s.pass.through {
		s.closePass()
	}
	if in.inPass || s.historyOnly {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	in.skipUnmarked(s.readableThrough())
}

// Behind returns about how many updates the subscriber has yet to read. While it catches up from a
// cursor, every record on its way counts.
func (s *Subscriber) Behind() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	var pending uint64
	for i := range s.inboxes {
		pending = max(pending, s.inboxes[i].pending.count)
	}
	return s.backlog + pending
}

// NoteBacklog is called by the reading goroutine before it pauses, for the sake of Behind.
func (s *Subscriber) NoteBacklog() {
	var backlog uint64
	if s.pass.active {
		backlog = s.pass.through - min(s.reader.At(), s.pass.through)
	}
	if s.pass.marks.last != 0 {
		backlog = min(backlog, s.pass.marks.count)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backlog = backlog
}

// Close ends the subscriber, if it has not ended, and removes it from the feed. It may be called
// more than once.
func (s *Subscriber) Close() {
	s.End(Gone)
	s.reader.Close()
	s.releaseSnapshot()
	if s.view.values != nil {
		s.view.values.Forget(s.listener)
	}
	for i := range s.inboxes {
		s.inboxes[i].throttle.stop()
	}
	s.view.feed.remove(s)
}
