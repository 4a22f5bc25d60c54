// Package simstore is a store for tests, which does all that a real one may and
// remembers the truth. It can fail over, lose tails and whole epochs, answer late or
// not at all, lead nodes to different primaries, and spoil records.
package simstore

import (
	"maps"
	"slices"
	"sync"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// A Fact is a record that some primary has written. Facts form a tree, which forks
// at each failover that loses some.
type Fact struct {
	Entry  *record.Entry
	Parent *Fact // nil for the first of a log
	Time   int   // on the world's clock
}

// Descends reports whether f comes after an ancestor in one log, or is it. Every
// fact descends from nil.
func (f *Fact) Descends(ancestor *Fact) bool {
	for f != nil && ancestor != nil && f.Entry.Seq > ancestor.Entry.Seq {
		f = f.Parent
	}
	return ancestor == nil || f == ancestor
}

// A World is all the primaries that there have been.
type World struct {
	keep int // records of each lane

	mu      sync.Mutex
	clock   int
	facts   []*Fact
	logs    []*Log // the epoch of each is its place, from 1
	changed chan struct{}
}

// A Log is what one primary has.
type Log struct {
	world   *World
	extent  position.Extent
	facts   []*Fact // by sequence number, from 1, dropped ones too
	spoiled map[uint64]bool
}

// New returns a world whose logs keep so many records of each lane, and its first log.
func New(keep int) (*World, *Log) {
	w := &World{keep: keep, changed: make(chan struct{})}
	return w, w.Empty()
}

// Now returns a time that is later than all so far.
func (w *World) Now() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.clock++
	return w.clock
}

// Facts returns all that has been written, oldest first.
func (w *World) Facts() []*Fact {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.facts)
}

// At returns the fact that a position is just after, or nil at the start of a log.
func (w *World) At(p position.Position) *Fact {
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
	l := &Log{world: w, extent: position.Extent{Epoch: uint64(len(w.logs) + 1)}, spoiled: map[uint64]bool{}}
	w.logs = append(w.logs, l)
	return l
}

func (w *World) announce() {
	close(w.changed)
	w.changed = make(chan struct{})
}

// Fork returns the log of a new primary that lacks the newest records of l. Epochs
// that began among those are forgotten.
func (l *Log) Fork(lose int) *Log {
	l.world.mu.Lock()
	defer l.world.mu.Unlock()
	fork := l.world.newLog()
	fork.facts, fork.spoiled = slices.Clone(l.facts[:max(len(l.facts)-lose, 0)]), maps.Clone(l.spoiled)
	head, writer := uint64(len(fork.facts)), l.extent.Epoch
	maps.DeleteFunc(fork.spoiled, func(seq uint64, _ bool) bool { return seq > head })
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

func (l *Log) at(seq uint64) *Fact {
	if seq == 0 {
		return nil
	}
	return l.facts[seq-1]
}

// Extent returns what the log holds.
func (l *Log) Extent() position.Extent {
	l.world.mu.Lock()
	defer l.world.mu.Unlock()
	return l.extent
}

// Spoil makes a record unreadable from now on.
func (l *Log) Spoil(seq uint64) {
	l.world.mu.Lock()
	defer l.world.mu.Unlock()
	l.spoiled[seq] = seq <= l.extent.Head
}

// Append writes entries as a node that is not under test would, and returns the head.
func (l *Log) Append(entries ...*record.Entry) position.Position {
	var records []journal.Record
	for _, e := range entries {
		records = append(records, journal.Stored(e))
	}
	l.world.mu.Lock()
	defer l.world.mu.Unlock()
	l.append(records)
	return l.extent.End()
}

func (l *Log) append(records []journal.Record) {
	w := l.world
	for i, r := range records {
		e, _ := record.Decode(r.Data)
		e.Seq, records[i].Seq = uint64(len(l.facts)+1), uint64(len(l.facts)+1)
		w.clock++
		fact := &Fact{e, l.at(e.Seq - 1), w.clock}
		l.facts, w.facts = append(l.facts, fact), append(w.facts, fact)
	}
	l.trim()
	w.announce()
}

func (l *Log) trim() {
	l.extent.Head = uint64(len(l.facts))
	if len(l.facts) <= l.world.keep {
		return
	}
	var counts [record.NumClasses]int
	floors := [record.NumClasses]*uint64{&l.extent.Dropped, &l.extent.DroppedPresence}
	for _, f := range slices.Backward(l.facts) {
		lane := f.Entry.Class
		counts[lane]++
		if counts[lane] == l.world.keep+1 {
			*floors[lane] = f.Entry.Seq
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
