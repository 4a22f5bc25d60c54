package history

import (
	"context"
	"slices"

	"github.com/mercure/mercure/internal/core/record"
)

// A Loss says, for each selector of an interest, which records that it wanted may have been lost.
// Whether that is a gap is for the subscriber to decide.
type Loss struct {
	// After is where the reader was before the loss.
	After uint64
	// Reported says that the loss is a record.Loss. What that reports was never part of this log, so
	// a replay of this log is complete without it.
	Reported bool

	through    [record.NumClasses]uint64 // the records up to here were examined
	interest   *Interest
	since      Since
	bySelector []LostRecords // nil until something is added
}

// LostRecords has the sequence number of the newest record of each kind that may have been lost, or
// zero if there is none.
type LostRecords struct {
	// Value is an update that set a current value. Other is any other update, or a record of which
	// nothing is known.
	Value, Other uint64
	// Hole is set only by [History.LossSince]. It is a hole that is still in the log.
	Hole uint64
}

func (a LostRecords) newest(b LostRecords) LostRecords {
	return LostRecords{max(a.Value, b.Value), max(a.Other, b.Other), max(a.Hole, b.Hole)}
}

// lostUpdate describes the loss of one update.
func lostUpdate(seq uint64, setsValue bool) LostRecords {
	if setsValue {
		return LostRecords{Value: seq}
	}
	return LostRecords{Other: seq}
}

func newLoss(in *Interest, since Since, after uint64) *Loss {
	return &Loss{After: after, interest: in, since: since}
}

// Of returns what was lost for some selectors, given by index. nil stands for all of them.
func (l *Loss) Of(selectors []int) (lost LostRecords) {
	if l.isEmpty() {
		return lost
	}
	if selectors == nil {
		for _, own := range l.bySelector {
			lost = lost.newest(own)
		}
	}
	for _, i := range selectors {
		lost = lost.newest(l.bySelector[i])
	}
	return lost
}

// Through returns the sequence number of the newest record that the loss accounts for.
func (l *Loss) Through() uint64 { return slices.Max(l.through[:]) }

func (l *Loss) isEmpty() bool { return l.bySelector == nil }

func (l *Loss) add(selector int, lost LostRecords) {
	if l.bySelector == nil {
		l.bySelector = make([]LostRecords, len(l.interest.Selectors.List))
	}
	l.bySelector[selector] = l.bySelector[selector].newest(lost)
}

// addUnknown adds records whose topics are not known, for every selector that can match their class.
func (l *Loss) addUnknown(class record.RetentionClass, lost LostRecords) {
	for i := range l.interest.Selectors.List {
		if l.since.Includes(i) && (class == record.UpdateClass || l.interest.watches(i)) {
			l.add(i, lost)
		}
	}
}

func (l *Loss) addHole(hole *record.Entry) {
	l.Reported = hole.Kind == record.Loss
	l.through[hole.Class] = hole.Seq
	l.addUnknown(hole.Class, LostRecords{Other: hole.Seq})
}

// addEntry adds a record that the store has dropped, and that the tail still has.
func (l *Loss) addEntry(e *record.Entry) {
	if e.IsHole() {
		l.addUnknown(e.Class, LostRecords{Other: e.Seq})
		return
	}
	matching := slices.Collect(l.interest.Selectors.Matching(e.Topics, func(i int) bool { return e.Seq > l.since.of(i) }))
	if len(matching) == 0 || !l.interest.MayRead(e) {
		return
	}
	for _, i := range matching {
		l.add(i, lostUpdate(e.Seq, e.SetsValue()))
	}
}

// addUnavailable adds the records that have left both the store and the tail. It can go only by keys.
func (l *Loss) addUnavailable(gone losses, q *query) {
	if seq := max(gone.neverIndexed, gone.newest(holeKey)); seq > gone.after {
		l.addUnknown(gone.class, LostRecords{Other: seq})
	}
	for _, c := range keyClasses {
		if q.needsGrant(c) && q.granted == nil {
			continue
		}
		grant := grantLosses{losses: gone, granted: q.granted, class: c}
		var keys []Key
		for _, sel := range q.wanted {
			keys = sel.appendKeys(keys[:0], c)
			seq, after := gone.newest(keys...), max(gone.after, sel.since)
			if seq > after && q.needsGrant(c) {
				seq = min(seq, grant.newestFor(sel, after))
			}
			if seq > after && (gone.class == record.UpdateClass || q.watches(sel.index)) {
				l.add(sel.index, lostUpdate(seq, c.setsValue))
			}
		}
	}
}

// LossSince returns what a subscriber that resumes has lost after one sequence number, up to the
// head at which it subscribed. What the store has dropped counts as lost even if the tail still has
// it, so that all nodes replay the same.
func (h *History) LossSince(ctx context.Context, in *Interest, since Since, after, head uint64) (*Loss, error) {
	s, loss := h.current.Load(), newLoss(in, since, after)
	for class := range record.NumClasses {
		loss.through[class] = min(s.droppedThrough(class), head)
	}
	if after >= head {
		return loss, nil
	}
	for class := range in.numClasses() {
		if s.unavailableThrough(class) > after {
			loss.addUnavailable(h.losses(s, class, after), h.hasher.query(in, since))
		}
		for _, e := range s.between(after, loss.through[class]) {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			if e.Class == class {
				loss.addEntry(e)
			}
		}
		if hole := h.newestHole(s, class, loss, head); hole != 0 {
			loss.addUnknown(class, LostRecords{Hole: hole})
		}
	}
	return loss, nil
}

// newestHole returns the newest hole of a retention class that follows the dropped records, as far
// as is known without reading the store. It returns 0 if there is none.
func (h *History) newestHole(s *snapshot, class record.RetentionClass, loss *Loss, head uint64) uint64 {
	after, segments := max(loss.After, loss.through[class]), s.index.byClass[class]
	newest := segments.newest(holeKey, after, head)
	for _, e := range s.between(max(after, s.index.through), head) {
		if e.IsHole() && e.Class == class {
			newest = e.Seq
		}
	}
	// A record that became unreadable after it was indexed is a hole only for those who would read it.
	var keys []searchKey
	for _, seq := range h.fetcher.unreadableRecords() {
		if seq <= max(newest, after) || seq > head {
			continue
		}
		if keys == nil {
			keys = h.hasher.query(loss.interest, loss.since).logKeys()
		}
		if found, _ := segments.appendNext(nil, keys, seq-1, 1); slices.Contains(found, seq) {
			newest = seq
		}
	}
	return newest
}
