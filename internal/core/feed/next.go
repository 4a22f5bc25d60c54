package feed

import (
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/record"
)

// A Kind is a kind of Result.
type Kind uint8

// The kinds of result.
const (
	// Idle means that there is nothing to deliver now. The Listener is woken when there may be.
	Idle Kind = iota + 1
	// Update means that Entry is the next update for Members.
	Update
	// Gap means that Members may have missed updates. They go on from where they now are.
	Gap
	// Ready means that Members have had all the current values. It comes only with Query.Ready.
	Ready
	// Ended means that the subscriber has ended. [Subscriber.Reason] says why.
	Ended
)

// A Result is what [Subscriber.Next] returns.
type Result struct {
	Kind  Kind
	Entry *record.Entry
	// Members has the numbers of the members that the result is for. It is valid until the next call.
	Members []int
}

// again is the result of a step that has nothing for the caller of Next.
var again Result

// Next returns what the subscriber is to be told next. It never waits for the store.
func (s *Subscriber) Next() Result {
	for s.Reason() == 0 {
		if result := s.step(); result.Kind != again.Kind {
			return result
		}
	}
	return Result{Kind: Ended}
}

func (s *Subscriber) step() Result {
	switch {
	case !s.pass.active:
		return s.startPass()
	case s.pass.values != nil:
		return s.mergeValues()
	case s.reader.At() < s.pass.through:
		return s.readLog(s.pass.through)
	default:
		return s.finishPass()
	}
}

// readLog reads towards a sequence number, as far as the next update or loss.
func (s *Subscriber) readLog(through uint64) Result {
	matched := false
	if seq, known := s.pass.nextMark(s.reader.At()); known {
		s.reader.SkipTo(min(seq-1, through))
		if seq <= through {
			// The reader cannot take a mark for a match if that may be an ephemeral update.
			through, matched = seq, !s.Costly() && seq > s.ephemeral.through.Load()
		}
	}
	switch e, paused := s.nextEphemeral(through); {
	case paused:
		return s.skip(maxSkipped)
	case e == nil:
	case e.Seq == s.reader.At()+1:
		s.reader.SkipTo(e.Seq)
		return s.deliverFromLog(e)
	default:
		through, matched = e.Seq-1, false
	}
	switch read := s.reader.Next(through, matched); read.Status {
	case history.Found:
		return s.deliverFromLog(read.Entry)
	case history.Lost:
		return s.handleLoss(read.Loss)
	case history.Waiting:
		return s.wait(s.reader.StoreFailing())
	case history.Closed:
		s.End(Closed)
	case history.Done:
	}
	return again
}

// deliverFromLog delivers an update that the reader has just passed.
func (s *Subscriber) deliverFromLog(e *record.Entry) Result {
	if s.pass.marks.count > 0 {
		s.pass.marks.count--
	}
	replaced := s.hasLatest && e.SetsValue() && s.view.replaced(e, s.pass.through)
	return s.deliver(e, s.matchingMembers(e, true), func(m *member) bool {
		return m.wantsFromLog(e) && (!replaced || !m.latest)
	})
}

// deliver delivers an update to those of the matching members that want it. It overwrites matching.
func (s *Subscriber) deliver(e *record.Entry, matching []int, wants func(*member) bool) Result {
	recipients := matching[:0]
	for _, number := range matching {
		if m := &s.members[number]; wants(m) {
			m.receive(e)
			recipients = append(recipients, number)
		}
	}
	if len(recipients) == 0 {
		return s.skip(1)
	}
	return Result{Kind: Update, Entry: e, Members: recipients}
}

// maxSkipped is how much work a subscriber does on updates that it does not deliver, before it pauses.
const maxSkipped = 1024

// skip counts such work. A pause lets the caller send what it has, and serve other subscribers.
func (s *Subscriber) skip(work int32) Result {
	s.pass.skipped += work
	if s.pass.skipped < maxSkipped {
		return again
	}
	s.pass.skipped = 0
	s.listener.Wake()
	return s.wait(false)
}

// wait is the result of a pass that cannot go on until the listener is woken. A draining subscriber does
// not wait for a store that may never answer, since it can catch up on another node.
func (s *Subscriber) wait(mayNeverEnd bool) Result {
	if mayNeverEnd {
		if reason := s.drainReason(); reason != 0 {
			s.End(reason)
			return again
		}
	}
	s.NoteBacklog()
	return Result{Kind: Idle}
}

// handleLoss works out what a loss means for each member of the pass.
func (s *Subscriber) handleLoss(loss *history.Loss) Result {
	var (
		gaps                  []int
		affected, needsValues bool
		covered               = s.heldSnapshotCovers(loss) // and no member needs more than the merge has for it
	)
	for m := range s.membersInPass() {
		inMerge := m.snapshotFrom != 0
		effect := m.applyLoss(loss, loss.Of(s.selectorsOf(m)))
		if effect == unaffected {
			continue
		}
		affected = true
		needsValues = needsValues || m.latest
		covered = covered && inMerge && effect == lostValues
		if effect == hasGap {
			gaps = append(gaps, int(m.number))
		}
	}
	switch {
	case !affected:
		return s.skip(1)
	case covered:
		return s.checkEvictions(s.pass.values.held)
	case needsValues:
		s.extendPass(loss.Through()) // or the next pass would report the same gap again
		s.startValues(true)
	case !s.historyOnly:
		s.extendPass(loss.Through())
	}
	if len(gaps) == 0 {
		return again
	}
	return Result{Kind: Gap, Members: gaps}
}
