package history

import (
	"errors"
	"slices"

	"github.com/mercure/mercure/internal/core/record"
)

// A Waker is notified when a reader can continue. Wake must not block.
type Waker interface{ Wake() }

// A Status says how a call of [Reader.Next] ended.
type Status uint8

// The statuses.
const (
	// Done means that the reader has reached the sequence number that it was given.
	Done Status = iota
	// Found means that Result.Entry is the next update.
	Found
	// Lost means that Result.Loss describes records that the reader may have wanted, and has
	// now moved past.
	Lost
	// Waiting means that the reader needs the store, or has searched for long enough without a
	// pause. Its Waker is called when it is time to try again.
	Waiting
	// Closed means that the reader needs the store, and that it or its history has been closed.
	Closed
)

// A Result is what [Reader.Next] returns.
type Result struct {
	Status Status
	Entry  *record.Entry
	Loss   *Loss
}

// A Reader is a position in a history, together with an Interest. Close may be called from any
// goroutine. The other methods must be called by one goroutine at a time.
type Reader struct {
	history  *History
	waker    Waker
	interest *Interest
	since    Since

	// at is the reader's position. Every record up to there that the reader wants has been
	// returned by Next, or has been reported as lost, or came before the reader started.
	at uint64
	// handledThrough gives the same guarantee as at, per retention class. It can be ahead of at,
	// because the reader handles all the dropped records of a class at once.
	handledThrough [record.NumClasses]uint64
	skipped        int // the number of records examined and skipped since Next last paused

	search  *search      // nil until the reader needs the index
	request *readRequest // nil until the reader needs the store; guarded by fetcher.mu
}

// Reader returns a reader at the start of the log.
func (h *History) Reader(in *Interest, waker Waker) Reader {
	return Reader{history: h, waker: waker, interest: in}
}

// Seek moves the reader to any position, and says which of its selectors to read for from there.
// It frees what the reader had looked up in the index.
func (r *Reader) Seek(at uint64, since Since) {
	r.at, r.since = at, since
	r.handledThrough = [record.NumClasses]uint64{}
	r.search = nil
}

// At returns the sequence number that the reader is just after.
func (r *Reader) At() uint64 { return r.at }

// PastUpdates is At for a selector that cannot match presence events, so it may be later.
func (r *Reader) PastUpdates() uint64 { return max(r.at, r.handledThrough[record.UpdateClass]) }

// SkipTo moves the reader forward, over records that it does not want.
func (r *Reader) SkipTo(seq uint64) { r.at = max(r.at, seq) }

// SkipLoss moves the reader past the dropped records that [History.LossSince] has examined.
func (r *Reader) SkipLoss(loss *Loss) {
	r.handledThrough = loss.through
	r.skipHandled(r.history.current.Load())
}

// Accept moves the reader past an update that the caller has from elsewhere, if that is the very
// next record. It reports whether Next would have considered the update.
func (r *Reader) Accept(e *record.Entry) bool {
	if e.Seq != r.at+1 {
		return false
	}
	r.at = e.Seq
	return e.Seq > r.handledThrough[e.Class]
}

// Next returns the reader's next update with a sequence number up to through, which must already
// have been added to the history. It never blocks.
//
// If matched is true, through is the very next record, and is known to match a selector.
func (r *Reader) Next(through uint64, matched bool) Result {
	for r.at < through {
		s := r.history.current.Load()
		if loss := r.skipUnavailable(s); loss != nil {
			return Result{Status: Lost, Loss: loss}
		}
		e, err := r.nextCandidate(s, through, matched)
		switch {
		case errors.Is(err, errWait):
			return Result{Status: Waiting}
		case err != nil:
			return Result{Status: Closed}
		case e == nil:
			continue
		}
		if result, wanted := r.examine(e, matched && e.Seq == through); wanted {
			return result
		}
		if r.shouldPause() {
			r.waker.Wake()
			return Result{Status: Waiting}
		}
	}
	return Result{Status: Done}
}

// nextCandidate moves the reader to just before the next record that it may want, and returns that
// record. It returns nil if there is none up to through, or if the snapshot turns out to be stale.
func (r *Reader) nextCandidate(s *snapshot, through uint64, matched bool) (*record.Entry, error) {
	// If a known match may be among the records that are already handled, the index decides.
	direct := matched && through > slices.Max(r.handledThrough[:])
	if !direct && r.at < through {
		if err := r.skipToCandidate(s, through); err != nil {
			return nil, err
		}
	}
	if r.at >= through {
		return nil, nil
	}
	if r.at < s.base {
		return r.nextStored(s)
	}
	// The tail has no entries for ephemeral updates.
	if rest := s.after(r.at); len(rest) > 0 && rest[0].FirstSeq() <= through && (rest[0].Seq <= through || rest[0].IsHole()) {
		return rest[0], nil
	}
	r.at = through
	return nil, nil
}

// examine moves the reader past an entry, and returns the result for it, if the reader wants it.
func (r *Reader) examine(e *record.Entry, matched bool) (result Result, wanted bool) {
	before := r.at
	r.at = e.Seq
	switch {
	case e.Seq <= r.handledThrough[e.Class]:
		return Result{}, false
	case e.IsHole():
		loss := newLoss(r.interest, r.since, before)
		loss.addHole(e)
		return Result{Status: Lost, Loss: loss}, !loss.isEmpty()
	default:
		matched = matched || r.interest.matches(e, r.since)
		return Result{Status: Found, Entry: e}, matched && r.interest.MayRead(e)
	}
}

// shouldPause counts a skipped record. A pause lets the caller send what it has, serve other
// subscribers, and notice that the stream has ended.
func (r *Reader) shouldPause() bool {
	r.skipped++
	if r.skipped < r.history.sizes.Lookahead {
		return false
	}
	r.skipped = 0
	return true
}

// skipUnavailable moves the reader past the records that have left both the store and the tail. It
// returns nil if the reader wanted none of them.
func (r *Reader) skipUnavailable(s *snapshot) *Loss {
	if r.at >= s.base {
		return nil
	}
	var loss *Loss
	for class := range r.interest.numClasses() {
		handled := max(r.at, r.handledThrough[class])
		if s.unavailableThrough(class) <= handled {
			continue
		}
		if loss == nil {
			loss = newLoss(r.interest, r.since, r.at)
		}
		loss.addUnavailable(r.history.losses(s, class, handled), r.ensureSearch().query)
		r.handledThrough[class] = s.unavailableThrough(class)
	}
	if loss == nil {
		return nil
	}
	loss.through = r.handledThrough
	r.search.candidates = nil // some candidates may no longer be available
	r.skipHandled(s)
	if loss.isEmpty() {
		return nil
	}
	return loss
}

// skipHandled moves the reader over the records that handledThrough covers, and stops at the first
// that it does not cover. Resuming from a position before those records would report a gap.
func (r *Reader) skipHandled(s *snapshot) {
	handled := r.handledThrough[:r.interest.numClasses()]
	r.SkipTo(slices.Min(handled))
	goal := slices.Max(handled)
	if r.at < goal && r.at >= s.index.from && r.at < s.index.through {
		r.findCandidates(s)
		r.at = min(r.beforeNextCandidate(s), goal)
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

// nextStored returns the entry just after the reader's position, which is older than the tail. It returns nil
// if the store turns out to have dropped more than the snapshot says.
func (r *Reader) nextStored(s *snapshot) (*record.Entry, error) {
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

// StoreFailing reports whether the reader would wait for a store that is failing.
func (r *Reader) StoreFailing() bool { return r.history.fetcher.failing.Load() }

// Close cancels any read of the store that only this reader is waiting for. It may be called more
// than once.
func (r *Reader) Close() { r.history.fetcher.closeReader(r) }
