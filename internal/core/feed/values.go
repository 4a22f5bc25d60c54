package feed

import (
	"math"
	"slices"

	"github.com/mercure/mercure/internal/core/current"
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/record"
)

// A valueMerge is the part of a pass that takes current values from the table, for the members that cannot
// get them from the log. They are merged with the log in order of sequence number.
//
// It normally takes the values in small batches, each from a new snapshot, so that a client that stalls holds
// a position and one batch. A value that is replaced between two batches is missed, and the record that
// replaced it comes later in the log. So a member is ready only when the pass has reached that record.
//
// That would starve a client which reads more slowly than the history turns over: each time, it would get
// the oldest few values and lose the rest. So after a loss the merge holds one snapshot to its end, if there
// is room (see snapshot_budget.go). So does that of Query.HistoryOnly, which reads the values of one moment.
type valueMerge struct {
	keys  []history.Key
	batch []*record.Entry // the next values that may match
	after uint64          // the next batch starts after this sequence number
	last  bool            // no batch follows this one

	wantsHeld bool
	held      *current.Snapshot // nil unless it holds one
	// heldThrough is where the pass ended when held was taken. held has every value that was current there.
	heldThrough uint64
}

// unmatchedValueWork is what a value that does not match counts for in maxSkipped.
const unmatchedValueWork = 16

// startValues starts the merge, or starts it again, for the members that need values. afterLoss says that
// the subscriber has fallen behind the history.
func (s *Subscriber) startValues(afterLoss bool) {
	var needy []*member
	from := uint64(math.MaxUint64)
	for m := range s.membersInPass() {
		s.pass.readyDue = s.pass.readyDue || m.readyDue
		if m.snapshotFrom != 0 {
			needy = append(needy, m)
			from = min(from, m.snapshotFrom)
		}
	}
	if len(needy) == 0 {
		return
	}
	s.releaseSnapshot()
	s.pass.values = &valueMerge{
		keys:  s.view.ValueKeys(&s.interest, s.sinceOf(slices.Values(needy))),
		after: from - 1, wantsHeld: afterLoss || s.historyOnly,
	}
}

// heldSnapshotCovers reports whether the merge can go on after a loss of values, because it holds a snapshot
// with all the values of the pass. If the loss reaches beyond the pass, the next pass meets the rest of it.
// So this pass must not be extended over that, as it could be if it had more of the log to read.
func (s *Subscriber) heldSnapshotCovers(loss *history.Loss) bool {
	merge, through := s.pass.values, s.pass.through
	if merge == nil || merge.held == nil || merge.heldThrough != through {
		return false
	}
	return loss.Through() <= through || s.reader.At() >= through
}

// mergeValues is one step of a pass that has a merge. It takes whichever comes first of the next value
// and the next record of the log.
func (s *Subscriber) mergeValues() Result {
	merge := s.pass.values
	switch {
	case len(merge.batch) == 0 && merge.last:
		s.stopValues()
		return again
	case len(merge.batch) == 0:
		return s.loadValues()
	case s.reader.At()+1 < merge.batch[0].Seq:
		return s.readLog(merge.batch[0].Seq - 1)
	}
	e := merge.batch[0]
	merge.batch[0] = nil
	merge.batch = merge.batch[1:]

	// If the value is also the log's next record, all members get it in one block.
	inLog := s.reader.Accept(e)
	matching := s.matchingMembers(e, false)
	if len(matching) == 0 || !s.interest.MayRead(e) {
		return s.skip(unmatchedValueWork)
	}
	return s.deliver(e, matching, func(m *member) bool { return m.wantsFromSnapshot(e) || inLog && m.wantsFromLog(e) })
}

// loadValues takes the next batch from the table.
func (s *Subscriber) loadValues() Result {
	merge := s.pass.values
	snapshot := merge.held
	if snapshot == nil {
		snapshot = s.view.values.Snapshot(merge.keys, merge.after, s.listener)
	}
	if snapshot == nil {
		return s.wait(true) // the table is loading
	}
	if result := s.checkEvictions(snapshot); result.Kind == Gap {
		return result
	}
	s.pass.readyAt = max(s.pass.readyAt, snapshot.Newest)
	if merge.wantsHeld && (s.historyOnly || s.reserveSnapshot(snapshot.Weight)) {
		s.extendPass(s.pass.readyAt)
		merge.held, merge.heldThrough = snapshot, s.pass.through
	}
	merge.wantsHeld = false
	merge.fill(snapshot, s.pass.through, s.view.feed.config.History.Sizes.ValueBatchBytes)
	return again
}

// fill takes a batch of the values up to a sequence number.
func (merge *valueMerge) fill(snapshot *current.Snapshot, through uint64, maxWeight int) {
	for weight := 0; weight < maxWeight; {
		e := snapshot.Next()
		if e == nil || e.Seq > through {
			merge.last = true
			return
		}
		merge.batch = append(merge.batch, e)
		merge.after = e.Seq
		weight += current.Weight(e)
	}
}

// checkEvictions gives a gap to each member that relies on a snapshot for a value which that may lack.
func (s *Subscriber) checkEvictions(snapshot *current.Snapshot) Result {
	var gaps []int
	for m := range s.membersInPass() {
		if m.mayMissEvicted(snapshot.Evicted) {
			m.requestAllValues()
			gaps = append(gaps, int(m.number))
		}
	}
	if len(gaps) == 0 {
		return again
	}
	s.extendPass(s.reader.PastUpdates()) // over any loss that the held snapshot covered
	s.startValues(s.pass.values.wantsHeld || s.pass.values.held != nil)
	return Result{Kind: Gap, Members: gaps}
}

// stopValues ends the merge. The rest of the pass comes from the log.
func (s *Subscriber) stopValues() {
	s.releaseSnapshot()
	s.pass.values = nil
	for m := range s.membersInPass() {
		m.snapshotFrom = 0
		m.lostValuesThrough = 0
	}
}

// announceValues comes at the end of a pass in which members were given all the current values.
func (s *Subscriber) announceValues() Result {
	if s.pass.readyAt > s.pass.through {
		if !s.extendPass(s.pass.readyAt) {
			s.End(s.drainReason()) // it has to stop before its values are complete
		}
		return again
	}
	s.pass.readyDue = false
	var ready []int
	for m := range s.membersInPass() {
		if m.readyDue {
			m.readyDue = false
			ready = append(ready, int(m.number))
		}
	}
	if !s.announceReady {
		return again
	}
	return Result{Kind: Ready, Members: ready}
}

// replaced reports whether a later record, up to a sequence number, has replaced or removed a value.
func (v *view) replaced(e *record.Entry, through uint64) bool {
	if e.Seq >= through {
		return false
	}
	// The table nearly always knows, and is quicker to ask.
	if current := v.values.Seq(e.Topic); current >= e.Seq && current <= through {
		return current > e.Seq
	}
	return v.Replaced(e, through)
}
