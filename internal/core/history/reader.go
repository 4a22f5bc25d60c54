package history

import (
	"errors"
	"slices"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// ErrWait says that the answer is in the store, or that the reader has searched for
// long enough at one go. Its waker will be told when to ask again.
var ErrWait = errors.New("the next record is not at hand")

// A Waker is told when a reader can go on. Wake must not block.
type Waker interface{ Wake() }

// A Reader is a position in a history, with an interest. Close may be called from
// anywhere. The other methods are for one goroutine at a time.
type Reader struct {
	Interest
	Waker   Waker
	history *History

	// at is its position. All that concerns it up to there has been returned by Next,
	// or reported as a gap, or came before it started.
	at uint64
	// cleared says the same of each lane, whose dropped records it passes all at once.
	cleared [record.NumClasses]uint64
	// excused is where the log stood if it started with a gap, or with whatever was
	// kept. It then has no claim on what was lost before that.
	excused uint64
	begun   bool  // Next has returned an update
	vain    int32 // records looked at and passed over since Next last paused

	search *search // nil until it needs the index
	ticket *ticket // nil until it needs the store; guarded by fetcher.mu
}

// A search is a reader's use of the index.
type search struct {
	*query
	// ahead has the sequence numbers of its next candidates, in order, with none left out.
	// Those that the reader has passed are removed as it goes.
	ahead []uint64
}

// Reader returns a reader at a sequence number, such as the head.
func (h *History) Reader(in Interest, waker Waker, at uint64) Reader {
	return Reader{Interest: in, Waker: waker, history: h, at: at}
}

// At returns the sequence number that the reader is just after.
func (r *Reader) At() uint64 { return r.at }

// SkipTo moves the reader forward, over records that do not concern it.
func (r *Reader) SkipTo(seq uint64) { r.at = max(r.at, seq) }

// Begin says that the subscriber has had an update from elsewhere. From then on a loss is
// a gap, and no longer only a later start of the history.
func (r *Reader) Begin() { r.begun = true }

// Rest frees what the reader needed for catching up.
func (r *Reader) Rest() { r.search = nil }

func (r *Reader) query() *search {
	if r.search == nil {
		r.search = &search{query: r.history.hasher.query(&r.Interest)}
	}
	return r.search
}

// Rewind moves a new reader back from the head to the oldest record that is kept.
func (r *Reader) Rewind() {
	head := r.at
	r.at, r.excused = 0, head
	r.clearDropped(r.history.current.Load(), head)
}

// Resume moves a new reader back from the head to a position. If that is not in the
// log, or something that concerns the reader has been lost since, it reports a gap.
// The reader is then after the loss, so that it will not meet it at every return.
func (r *Reader) Resume(from position.Position) (gap bool) {
	s, head := r.history.current.Load(), r.at
	if from.Seq > head || !s.log.Contains(from) {
		r.Rewind()
		return true
	}
	r.at = from.Seq
	// What the store has dropped is not replayed, even if the tail still has it.
	for lane := range r.lanes() {
		concerns := func(e *record.Entry) bool { return e.Class == lane && r.Concerns(e) }
		gap = gap || slices.ContainsFunc(s.between(r.at, min(s.floor(lane), head)), concerns)
	}
	if r.passGone(s) {
		gap = true
	}
	r.clearDropped(s, head)
	if hole := r.newestHole(s, head); hole != 0 {
		r.at, gap = hole, true
	}
	if gap {
		r.excused = head
	}
	return gap
}

// newestHole returns the newest hole ahead of the reader that is known, or 0.
func (r *Reader) newestHole(s *snapshot, head uint64) (seq uint64) {
	for lane := range r.lanes() {
		seq = max(seq, r.history.newestHole(s, lane, max(r.at, r.cleared[lane]), head))
	}
	for _, spoiled := range r.history.fetcher.spoiledRecords() {
		if spoiled > max(seq, r.at) && spoiled <= head && r.isCandidate(s, spoiled) {
			seq = spoiled
		}
	}
	return seq
}

func (r *Reader) isCandidate(s *snapshot, seq uint64) bool {
	for lane := range r.lanes() {
		found, _ := s.index.lanes[lane].appendNext(nil, r.query().keys, max(seq-1, r.cleared[lane]), 1)
		if slices.Contains(found, seq) {
			return true
		}
	}
	return false
}

// clearDropped passes all that the store has dropped, up to head.
func (r *Reader) clearDropped(s *snapshot, head uint64) {
	for lane := range record.NumClasses {
		r.cleared[lane] = max(r.cleared[lane], min(s.floor(lane), head))
	}
	r.passCleared(s)
}

// passCleared moves over records that have been cleared, up to the first that has not.
// A position in front of them would be a gap to resume from.
func (r *Reader) passCleared(s *snapshot) {
	cleared := r.cleared[:r.lanes()]
	r.SkipTo(slices.Min(cleared))
	goal := slices.Max(cleared)
	if r.at < goal && r.at >= s.index.from && r.at < s.index.through {
		q := r.query()
		r.lookAhead(s)
		next := s.index.through + 1
		if len(q.ahead) > 0 {
			next = q.ahead[0]
		}
		r.at = min(next-1, goal)
	}
	if r.at < s.base {
		return
	}
	for _, e := range s.between(r.at, goal) {
		if e.Seq > r.cleared[e.Class] {
			return
		}
		r.at = e.Seq
	}
}

// passGone passes all that can no longer be had, and reports whether that is a gap.
func (r *Reader) passGone(s *snapshot) (gap bool) {
	var moved bool
	for lane := range r.lanes() {
		passed := max(r.at, r.cleared[lane])
		if s.gone(lane) <= passed {
			continue
		}
		loss := r.history.newestLoss(s, lane, r.query().query, passed)
		gap = gap || loss > passed && !r.excuses(loss)
		r.cleared[lane] = s.gone(lane)
		r.search.ahead = nil // some of them may be gone
		moved = true
	}
	if moved {
		r.passCleared(s)
	}
	return gap
}

// excuses reports whether a loss only makes the history start later than it seemed to.
func (r *Reader) excuses(seq uint64) bool { return !r.begun && seq <= r.excused }

// Next returns the next update for the reader, up to the sequence number upto, which
// the history has had. At upto it returns nil. After fault.ErrGap it goes on.
//
// With matched, upto is the very next record, and is known to match its selectors.
func (r *Reader) Next(upto uint64, matched bool) (*record.Entry, error) {
	for r.at < upto {
		s := r.history.current.Load()
		if r.at < s.base && r.passGone(s) {
			return nil, fault.ErrGap
		}
		// A match that may be among those that were cleared is left to the index.
		direct := matched && upto > slices.Max(r.cleared[:])
		if !direct && r.at < upto {
			if err := r.skipToCandidate(s, upto); err != nil {
				return nil, err
			}
		}
		if r.at >= upto {
			break
		}
		e, err := r.entryAhead(s)
		if err != nil {
			return nil, err
		}
		if e == nil {
			continue
		}
		r.at = e.Seq
		switch {
		case e.Seq <= r.cleared[e.Class]:
		case e.IsHole():
			if r.isGap(e) {
				return nil, fault.ErrGap
			}
		case matched && e.Seq == upto && r.MayRead(e), r.Concerns(e):
			r.begun = true
			return e, nil
		}
		// A pause lets the caller send what it has, serve others, and notice an end.
		r.vain++
		if int(r.vain) >= r.history.sizes.Lookahead {
			r.vain = 0
			r.Waker.Wake()
			return nil, ErrWait
		}
	}
	return nil, nil
}

func (r *Reader) isGap(hole *record.Entry) bool {
	// What a Loss record tells of is not part of this log, so no replay lacks it.
	old := hole.Kind == record.Loss && hole.Seq <= r.excused
	return r.Concerns(hole) && !old && !r.excuses(hole.Seq)
}

// skipToCandidate moves to just before the next record that may concern the reader,
// or to upto. All that is gone has been passed.
func (r *Reader) skipToCandidate(s *snapshot, upto uint64) error {
	short := r.at >= s.base && upto-r.at <= uint64(r.history.sizes.Lookahead)
	if short || r.at >= s.index.through {
		return nil // every record is one
	}
	if r.at < s.index.from {
		return r.history.awaitIndex(r)
	}
	q := r.query()
	for len(q.ahead) > 0 && q.ahead[0] <= r.at {
		q.ahead = q.ahead[1:]
	}
	if len(q.ahead) == 0 {
		r.lookAhead(s)
	}
	if len(q.ahead) == 0 {
		r.at = min(s.index.through, upto)
	} else {
		r.at = min(q.ahead[0]-1, upto)
	}
	return nil
}

// lookAhead finds the next candidates. If it finds none, the index has none.
func (r *Reader) lookAhead(s *snapshot) {
	q := r.search
	most := max(r.history.sizes.Lookahead, len(q.keys)/4) // each look costs a search for every key
	var found []uint64
	complete := s.index.through // up to here, found lacks none
	for lane := range r.lanes() {
		var through uint64
		found, through = s.index.lanes[lane].appendNext(found, q.keys, max(r.at, r.cleared[lane]), most)
		if through != 0 {
			complete = min(complete, through)
		}
	}
	slices.Sort(found)
	found = slices.Compact(found)
	n, _ := slices.BinarySearch(found, complete+1)
	q.ahead = slices.Clone(found[:min(n, most)])
}

// entryAhead returns the entry just after the reader. It returns nil if the store
// turns out to have dropped more than the snapshot says.
func (r *Reader) entryAhead(s *snapshot) (*record.Entry, error) {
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
	case now.gone(record.UpdateClass) > s.gone(record.UpdateClass), now.gone(record.PresenceClass) > s.gone(record.PresenceClass):
		return nil, nil
	default:
		e = &record.Entry{Kind: record.Unreadable, Seq: seq} // it is missing, and the store does not say why
	}
	if e.Kind == record.Unreadable {
		h.fetcher.noteSpoiled(seq) // the index may have had it while it was sound
	}
	return e, nil
}

// Stuck reports whether the reader would wait for a store that is failing.
func (r *Reader) Stuck() bool { return r.history.fetcher.failing.Load() }

// Close stops any reading of the store that only this reader waits for. It may be
// called again.
func (r *Reader) Close() { r.history.fetcher.withdraw(r) }
