// Package simstore is a store for tests, which does all that a real one may and
// remembers the truth. It can fail over, lose tails and whole epochs, answer late or
// not at all, connect nodes to different primaries, and corrupt records.
package simstore

import (
	"maps"
	"slices"
	"sync"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// A Record is a record that some primary has written. Records form a tree, which forks
// at each failover that loses some.
type Record struct {
	Entry  *record.Entry
	Parent *Record // nil for the first of a log
	Time   int     // on the world's clock
	// Evicted is the sequence number of the newest value that had been evicted once this was written.
	Evicted uint64
}

// Descends reports whether f comes after an ancestor in one log, or is it. Every
// record descends from nil.
func (f *Record) Descends(ancestor *Record) bool {
	for f != nil && ancestor != nil && f.Entry.Seq > ancestor.Entry.Seq {
		f = f.Parent
	}
	return ancestor == nil || f == ancestor
}

// A World is all the primaries that there have been.
type World struct {
	keep      int // records of each retention class
	maxValues int // 0 for no limit

	mu       sync.Mutex
	clock    int
	written  []*Record
	logs     []*Log // the epoch of each is its place, from 1
	changed  chan struct{}
	onCommit func(journal.Announcement) // or nil
}

// A Log is what one primary has.
type Log struct {
	world     *World
	extent    position.Extent
	written   []*Record // by sequence number, from 1, dropped ones too
	corrupted map[uint64]bool
}

// New returns a world whose logs keep so many records of each class, and its first log.
func New(keep int) (*World, *Log) {
	w := &World{keep: keep, changed: make(chan struct{})}
	return w, w.Empty()
}

// LimitValues makes logs evict the oldest of their current values when there are more than n. It must be
// called before anything is written.
func (w *World) LimitValues(n int) { w.maxValues = n }

// OnCommit sets a function that is called with the announcement of each commit to any log. It is called under
// the world's lock, so it must not use the world or block.
func (w *World) OnCommit(announce func(journal.Announcement)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.onCommit = announce
}

// Now returns a time that is later than all so far.
func (w *World) Now() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.clock++
	return w.clock
}

// Records returns all that has been written, oldest first.
func (w *World) Records() []*Record {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.written)
}

// At returns the record that a position is just after, or nil at the start of a log.
func (w *World) At(p position.Position) *Record {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.logs[p.Epoch-1].at(p.Seq)
}

// Empty returns a log that continues no other, as after a flush.
func (w *World) Empty() *Log {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.newLog()
}

func (w *World) newLog() *Log {
	l := &Log{world: w, extent: position.Extent{Epoch: uint64(len(w.logs) + 1)}, corrupted: map[uint64]bool{}}
	w.logs = append(w.logs, l)
	return l
}

func (w *World) notifyWaiters() {
	close(w.changed)
	w.changed = make(chan struct{})
}

// Fork returns the log of a new primary that lacks the newest records of l. Epochs
// that began among those are forgotten.
func (l *Log) Fork(lose int) *Log {
	l.world.mu.Lock()
	defer l.world.mu.Unlock()
	fork := l.world.newLog()
	fork.written, fork.corrupted = slices.Clone(l.written[:max(len(l.written)-lose, 0)]), maps.Clone(l.corrupted)
	head, writer := uint64(len(fork.written)), l.extent.Epoch
	maps.DeleteFunc(fork.corrupted, func(seq uint64, _ bool) bool { return seq > head })
	fork.extent.Ancestors = map[uint64]uint64{}
	for epoch, end := range l.extent.Ancestors {
		if end < head || lose == 0 {
			fork.extent.Ancestors[epoch] = end
		} else {
			writer = min(writer, epoch)
		}
	}
	fork.extent.Ancestors[writer] = head
	fork.trim()
	return fork
}

func (l *Log) at(seq uint64) *Record {
	if seq == 0 {
		return nil
	}
	return l.written[seq-1]
}

// Extent returns what the log holds.
func (l *Log) Extent() position.Extent {
	l.world.mu.Lock()
	defer l.world.mu.Unlock()
	return l.extent
}

// Corrupt makes a record unreadable from now on.
func (l *Log) Corrupt(seq uint64) {
	l.world.mu.Lock()
	defer l.world.mu.Unlock()
	l.corrupted[seq] = seq <= l.extent.Head
}

// Append writes entries as a node that is not under test would, and returns the head.
func (l *Log) Append(entries ...*record.Entry) position.Position {
	var records []journal.Record
	for _, e := range entries {
		records = append(records, journal.ToRecord(e))
	}
	l.world.mu.Lock()
	defer l.world.mu.Unlock()
	l.append(records)
	return l.extent.End()
}

func (l *Log) append(records []journal.Record) {
	w := l.world
	for i, r := range records {
		if r.Unique && l.find(r.ID) != 0 {
			records[i].Seq = 0
			continue
		}
		e, _ := record.Decode(r.Data)
		e.Seq, records[i].Seq = uint64(len(l.written)+1), uint64(len(l.written)+1)
		w.clock++
		added := &Record{Entry: e, Parent: l.at(e.Seq - 1), Time: w.clock, Evicted: l.evicted()}
		l.written, w.written = append(l.written, added), append(w.written, added)
		if e.SetsValue() && w.maxValues > 0 {
			if values := l.values(); len(values) > w.maxValues {
				added.Evicted = values[0].Entry.Seq
			}
		}
	}
	l.trim()
	w.notifyWaiters()
	if w.onCommit != nil {
		a := journal.Announcement{Extent: l.extent, Records: slices.DeleteFunc(slices.Clone(records), func(r journal.Record) bool { return r.Seq == 0 })}
		a.Extent.Ancestors = nil
		w.onCommit(a)
	}
}

// find returns the sequence number of the oldest kept record with an id, or 0.
func (l *Log) find(id string) uint64 {
	for _, f := range l.written {
		if f.Entry.ID == id && !Dropped(f.Entry, l.extent) {
			return f.Entry.Seq
		}
	}
	return 0
}

func (l *Log) evicted() uint64 {
	if len(l.written) == 0 {
		return 0
	}
	return l.written[len(l.written)-1].Evicted
}

// values returns the current values, oldest first.
func (l *Log) values() (values []*Record) {
	seen := map[string]bool{}
	for _, f := range slices.Backward(l.written[l.evicted():]) {
		if !f.Entry.Retain || seen[f.Entry.Topic] {
			continue
		}
		seen[f.Entry.Topic] = true
		if f.Entry.SetsValue() {
			values = append(values, f)
		}
	}
	slices.Reverse(values)
	return values
}

func (l *Log) trim() {
	l.extent.Evicted = l.evicted()
	l.extent.Head = uint64(len(l.written))
	if len(l.written) <= l.world.keep {
		return
	}
	var counts [record.NumClasses]int
	dropped := [record.NumClasses]*uint64{&l.extent.Dropped, &l.extent.DroppedPresence}
	for _, f := range slices.Backward(l.written) {
		class := f.Entry.Class
		counts[class]++
		if counts[class] == l.world.keep+1 {
			*dropped[class] = f.Entry.Seq
		}
	}
}

// Dropped reports whether retention has dropped a record of a log with the extent.
func Dropped(e *record.Entry, x position.Extent) bool {
	if e.IsPresence() {
		return e.Seq <= x.DroppedPresence
	}
	return e.Seq <= x.Dropped
}
