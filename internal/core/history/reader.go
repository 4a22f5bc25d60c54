package history

import (
	"errors"
	"slices"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// ErrWait means that the answer has to be read from the store, or that the reader has searched for
// long enough without a pause. The reader's Waker is called when it is time to try again.
var ErrWait = errors.New("the next record is not at hand")

// A Waker is notified when a reader can continue. Wake must not block.
type Waker interface{ Wake() }

// A Reader is a position in a history, together with an Interest. Close may be called from any
// goroutine. The other methods must be called by one goroutine at a time.
type Reader struct {
	Interest
	Waker   Waker
	history *History

	// at is the reader's position. Every record up to there that concerns the reader has been
	// returned by Next, or has been reported as a gap, or came before the reader started.
	at uint64
	// handledThrough gives the same guarantee as at, per retention class. It can be ahead of at,
	// because the reader handles all the dropped records of a class at once.
	handledThrough [record.NumClasses]uint64
	// ignoreLossThrough is the head of the log at the time the reader started, if it started with a
	// gap or from the oldest record that was kept. Records up to there that are lost before the
	// first delivery are not a gap.
	ignoreLossThrough uint64
	delivered         bool  // Next has returned an update, or Begin has been called
	skipped           int32 // the number of records examined and skipped since Next last paused

	search  *search      // nil until the reader needs the index
	request *readRequest // nil until the reader needs the store; guarded by fetcher.mu
}

// A search is the state of a reader's lookups in the index.
type search struct {
	*query
	// candidates holds the sequence numbers of the next records that may concern the reader, in
	// order and with none left out. The reader removes them as it passes them.
	candidates []uint64
}

// Reader returns a reader at a sequence number, such as the head.
func (h *History) Reader(in Interest, waker Waker, at uint64) Reader {
	return Reader{Interest: in, Waker: waker, history: h, at: at}
}

// At returns the sequence number that the reader is just after.
func (r *Reader) At() uint64 { return r.at }

// SkipTo moves the reader forward, over records that do not concern it.
func (r *Reader) SkipTo(seq uint64) { r.at = max(r.at, seq) }

// Begin tells the reader that the subscriber has received an update from another source. From then
// on a loss is a gap, rather than just a later start of the history.
func (r *Reader) Begin() { r.delivered = true }

// Rest frees the memory that the reader needed for catching up.
func (r *Reader) Rest() { r.search = nil }

func (r *Reader) ensureSearch() *search {
	if r.search == nil {
		r.search = &search{query: r.history.hasher.query(&r.Interest)}
	}
	return r.search
}

// Rewind moves a new reader back from the head to the oldest record that is kept.
func (r *Reader) Rewind() {
	head := r.at
	r.at, r.ignoreLossThrough = 0, head
	r.markDroppedHandled(r.history.current.Load(), head)
}

// Resume moves a new reader back from the head to a position. It reports a gap if the position is
// not in the log, or if something that concerns the reader has been lost since. The reader is then
// placed after the loss, so that the subscriber does not get the same gap each time it reconnects.
func (r *Reader) Resume(from position.Position) (gap bool) {
	s, head := r.history.current.Load(), r.at
	if from.Seq > head || !s.log.Contains(from) {
		r.Rewind()
		return true
	}
	r.at = from.Seq
	// What the store has dropped is not replayed, even if the tail still has it.
	for class := range r.numClasses() {
		concerns := func(e *record.Entry) bool { return e.Class == class && r.Concerns(e) }
		gap = gap || slices.ContainsFunc(s.between(r.at, min(s.droppedThrough(class), head)), concerns)
	}
	if r.skipUnavailable(s) {
		gap = true
	}
	r.markDroppedHandled(s, head)
	if hole := r.newestHole(s, head); hole != 0 {
		r.at, gap = hole, true
	}
	if gap {
		r.ignoreLossThrough = head
	}
	return gap
}

// newestHole returns the newest hole ahead of the reader that is known, or 0.
func (r *Reader) newestHole(s *snapshot, head uint64) (seq uint64) {
	for class := range r.numClasses() {
		seq = max(seq, r.history.newestHole(s, class, max(r.at, r.handledThrough[class]), head))
	}
	for _, unreadable := range r.history.fetcher.unreadableRecords() {
		if unreadable > max(seq, r.at) && unreadable <= head && r.isCandidate(s, unreadable) {
			seq = unreadable
		}
	}
	return seq
}

func (r *Reader) isCandidate(s *snapshot, seq uint64) bool {
	for class := range r.numClasses() {
		found, _ := s.index.byClass[class].appendNext(nil, r.ensureSearch().keys, max(seq-1, r.handledThrough[class]), 1)
		if slices.Contains(found, seq) {
			return true
		}
	}
	return false
}

// markDroppedHandled marks every record that the store has dropped, up to head, as handled, and
// skips those records.
func (r *Reader) markDroppedHandled(s *snapshot, head uint64) {
	for class := range record.NumClasses {
		r.handledThrough[class] = max(r.handledThrough[class], min(s.droppedThrough(class), head))
	}
	r.skipHandled(s)
}

// skipHandled moves the reader over the records that handledThrough covers, and stops at the first
// that it does not cover. Resuming from a position before those records would report a gap.
func (r *Reader) skipHandled(s *snapshot) {
	handled := r.handledThrough[:r.numClasses()]
	r.SkipTo(slices.Min(handled))
	goal := slices.Max(handled)
	if r.at < goal && r.at >= s.index.from && r.at < s.index.through {
		q := r.ensureSearch()
		r.findCandidates(s)
		next := s.index.through + 1
		if len(q.candidates) > 0 {
			next = q.candidates[0]
		}
		r.at = min(next-1, goal)
	}
	if r.at < s.base {
		return
	}
	for _, e := range s.between(r.at, goal) {
		if e.Seq > r.handledThrough[e.Class] {
			return
		}
		r.at = e.Seq
	}
}

// skipUnavailable handles the records that have left both the store and the tail, and reports
// whether their loss is a gap for the reader.
func (r *Reader) skipUnavailable(s *snapshot) (gap bool) {
	var moved bool
	for class := range r.numClasses() {
		handled := max(r.at, r.handledThrough[class])
		if s.unavailableThrough(class) <= handled {
			continue
		}
		loss := r.history.newestLoss(s, class, r.ensureSearch().query, handled)
		gap = gap || loss > handled && !r.ignoresLoss(loss)
		r.handledThrough[class] = s.unavailableThrough(class)
		r.search.candidates = nil // some candidates may no longer be available
		moved = true
	}
	if moved {
		r.skipHandled(s)
	}
	return gap
}

// ignoresLoss reports whether losing a record is not a gap, and only makes the history start later
// than it first appeared to.
func (r *Reader) ignoresLoss(seq uint64) bool { return !r.delivered && seq <= r.ignoreLossThrough }

// Next returns the reader's next update with a sequence number up to upto, which must already have
// been added to the history. It returns nil once the reader is at upto. After it returns
// fault.ErrGap, it can be called again to continue.
//
// If matched is true, upto is the very next record, and is known to match the reader's selectors.
func (r *Reader) Next(upto uint64, matched bool) (*record.Entry, error) {
	for r.at < upto {
		s := r.history.current.Load()
		if r.at < s.base && r.skipUnavailable(s) {
			return nil, fault.ErrGap
		}
		// If the match may be among the records that are already handled, the index decides.
		direct := matched && upto > slices.Max(r.handledThrough[:])
		if !direct && r.at < upto {
			if err := r.skipToCandidate(s, upto); err != nil {
				return nil, err
			}
		}
		if r.at >= upto {
			break
		}
		e, err := r.nextEntry(s)
		if err != nil {
			return nil, err
		}
		if e == nil {
			continue
		}
		r.at = e.Seq
		switch {
		case e.Seq <= r.handledThrough[e.Class]:
		case e.IsHole():
			if r.isGap(e) {
				return nil, fault.ErrGap
			}
		case matched && e.Seq == upto && r.MayRead(e), r.Concerns(e):
			r.delivered = true
			return e, nil
		}
		// A pause lets the caller send what it has, serve other subscribers, and notice that the
		// stream has ended.
		r.skipped++
		if int(r.skipped) >= r.history.sizes.Lookahead {
			r.skipped = 0
			r.Waker.Wake()
			return nil, ErrWait
		}
	}
	return nil, nil
}

func (r *Reader) isGap(hole *record.Entry) bool {
	// The records that a Loss record reports are not part of this log, so a replay of this log is
	// complete without them.
	old := hole.Kind == record.Loss && hole.Seq <= r.ignoreLossThrough
	return r.Concerns(hole) && !old && !r.ignoresLoss(hole.Seq)
}

// skipToCandidate moves the reader to just before the next record that may concern it, or to upto.
// The caller has already handled the records that are unavailable.
func (r *Reader) skipToCandidate(s *snapshot, upto uint64) error {
	short := r.at >= s.base && upto-r.at <= uint64(r.history.sizes.Lookahead)
	if short || r.at >= s.index.through {
		return nil // every record is a candidate
	}
	if r.at < s.index.from {
		return r.history.awaitIndex(r)
	}
	q := r.ensureSearch()
	for len(q.candidates) > 0 && q.candidates[0] <= r.at {
		q.candidates = q.candidates[1:]
	}
	if len(q.candidates) == 0 {
		r.findCandidates(s)
	}
	if len(q.candidates) == 0 {
		r.at = min(s.index.through, upto)
	} else {
		r.at = min(q.candidates[0]-1, upto)
	}
	return nil
}

// findCandidates looks up the reader's next candidates. If it finds none, the index has none.
func (r *Reader) findCandidates(s *snapshot) {
	q := r.search
	limit := max(r.history.sizes.Lookahead, len(q.keys)/4) // each call searches for every key
	var found []uint64
	complete := s.index.through // found has every candidate up to this sequence number
	for class := range r.numClasses() {
		var through uint64
		found, through = s.index.byClass[class].appendNext(found, q.keys, max(r.at, r.handledThrough[class]), limit)
		if through != 0 {
			complete = min(complete, through)
		}
	}
	slices.Sort(found)
	found = slices.Compact(found)
	n, _ := slices.BinarySearch(found, complete+1)
	q.candidates = slices.Clone(found[:min(n, limit)])
}

// nextEntry returns the entry just after the reader's position. It returns nil if the store turns
// out to have dropped more than the snapshot says.
func (r *Reader) nextEntry(s *snapshot) (*record.Entry, error) {
	if r.at >= s.base {
		return s.after(r.at)[0], nil
	}
	h, seq := r.history, r.at+1
	stored, err := h.fetch(r, seq)
	if err != nil {
		return nil, err
	}
	var e *record.Entry
	switch now := h.current.Load(); {
	case stored.Seq == seq:
		e = h.journal.Decode(stored)
	case now.unavailableThrough(record.UpdateClass) > s.unavailableThrough(record.UpdateClass),
		now.unavailableThrough(record.PresenceClass) > s.unavailableThrough(record.PresenceClass):
		return nil, nil
	default:
		// The record is missing, although the store does not report it as dropped.
		e = &record.Entry{Kind: record.Unreadable, Seq: seq}
	}
	if e.Kind == record.Unreadable {
		h.fetcher.noteUnreadable(seq) // it may have been indexed while it was still readable
	}
	return e, nil
}

// Stuck reports whether the reader would wait for a store that is failing.
func (r *Reader) Stuck() bool { return r.history.fetcher.failing.Load() }

// Close cancels any read of the store that only this reader is waiting for. It may be called more
// than once.
func (r *Reader) Close() { r.history.fetcher.closeReader(r) }
