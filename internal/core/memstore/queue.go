package memstore

import (
	"sort"
	"time"
)

// A recordQueue holds the records of one retention class, oldest first. They are stored in blocks,
// so that no record is copied as the queue grows or drops its oldest.
type recordQueue struct {
	blocks  []*[blockRecords]storedRecord
	start   int // the index of the oldest record in the first block
	count   int
	bytes   int64  // the total size of the records' data
	dropped uint64 // the sequence number of the newest record that has been dropped
}

const blockRecords = 128

type storedRecord struct {
	seq      uint64
	id, data string
	storedAt time.Duration // when it was stored, as the time since the store was created
}

// at returns the record at index i, where 0 is the oldest, or nil if there is none.
func (q *recordQueue) at(i int) *storedRecord {
	if i >= q.count {
		return nil
	}
	i += q.start
	return &q.blocks[i/blockRecords][i%blockRecords]
}

// firstAfter returns the index of the first record after seq, or q.count if there is none.
func (q *recordQueue) firstAfter(seq uint64) int {
	return sort.Search(q.count, func(i int) bool { return q.at(i).seq > seq })
}

func (q *recordQueue) push(r storedRecord) {
	if q.start+q.count == len(q.blocks)*blockRecords {
		q.blocks = append(q.blocks, new([blockRecords]storedRecord))
	}
	q.count++
	*q.at(q.count - 1) = r
	q.bytes += int64(len(r.data))
}

func (q *recordQueue) pop() storedRecord {
	oldest := *q.at(0)
	*q.at(0) = storedRecord{}
	q.start++
	q.count--
	if q.start == blockRecords {
		q.blocks[0] = nil
		q.blocks, q.start = q.blocks[1:], 0
	}
	q.bytes -= int64(len(oldest.data))
	q.dropped = oldest.seq
	return oldest
}

// exceeds reports whether the retention limits require dropping the oldest record. created is when
// the store was created.
func (q *recordQueue) exceeds(r Retention, created time.Time) bool {
	over := r.Count > 0 && q.count > r.Count || r.Bytes > 0 && q.bytes > r.Bytes
	return q.count > 1 && over || q.count > 0 && r.Age > 0 && time.Since(created)-q.at(0).storedAt > r.Age
}
