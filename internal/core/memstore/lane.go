package memstore

import (
	"sort"
	"time"
)

// A lane is records that are retained together, oldest first. They are in blocks, so that
// none is copied as the lane grows and moves on.
type lane struct {
	blocks  []*[blockRecords]kept
	start   int // where in the first block the oldest is
	count   int
	bytes   int64  // of their data
	dropped uint64 // the newest that is gone
}

const blockRecords = 128

type kept struct {
	seq      uint64
	id, data string
	stored   time.Duration // after the store was made
}

// at returns the record that has i older ones, or nil.
func (l *lane) at(i int) *kept {
	if i >= l.count {
		return nil
	}
	i += l.start
	return &l.blocks[i/blockRecords][i%blockRecords]
}

// firstAfter returns how many records there are up to and with seq.
func (l *lane) firstAfter(seq uint64) int {
	return sort.Search(l.count, func(i int) bool { return l.at(i).seq > seq })
}

func (l *lane) push(r kept) {
	if l.start+l.count == len(l.blocks)*blockRecords {
		l.blocks = append(l.blocks, new([blockRecords]kept))
	}
	l.count++
	*l.at(l.count - 1) = r
	l.bytes += int64(len(r.data))
}

func (l *lane) pop() kept {
	oldest := *l.at(0)
	*l.at(0) = kept{}
	l.start++
	l.count--
	if l.start == blockRecords {
		l.blocks[0] = nil
		l.blocks, l.start = l.blocks[1:], 0
	}
	l.bytes -= int64(len(oldest.data))
	l.dropped = oldest.seq
	return oldest
}

// exceeds reports whether the oldest record must go, in a store that was made at born.
func (l *lane) exceeds(r Retention, born time.Time) bool {
	over := r.Count > 0 && l.count > r.Count || r.Bytes > 0 && l.bytes > r.Bytes
	return l.count > 1 && over || l.count > 0 && r.Age > 0 && time.Since(born)-l.at(0).stored > r.Age
}
