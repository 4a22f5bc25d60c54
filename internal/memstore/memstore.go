// Package memstore keeps a log in memory. It is the root package's ValueStore, in the
// journal's types.
package memstore

import (
	"context"
	"math/rand/v2"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/mercure/mercure/internal/journal"
	"github.com/mercure/mercure/internal/position"
	"github.com/mercure/mercure/internal/shelf"
	"github.com/mercure/mercure/internal/sizes"
)

// Retention mirrors the root package's type, with the defaults filled in.
type Retention struct {
	Count      int
	Bytes      int64
	Age        time.Duration
	Values     int
	ValueBytes int64
}

// A Store is safe for concurrent use, and never fails.
type Store struct {
	retention Retention
	epoch     uint64

	mu                sync.Mutex
	head              uint64
	updates, presence lane
	ids               map[string][]uint64 // the records that have each, oldest first
	values            shelf.Shelf
	changed           chan struct{} // made by the first to wait, and closed by an append
}

// New returns an empty store with an epoch of its own.
func New(r Retention) *Store {
	return &Store{retention: r, epoch: rand.Uint64() | 1, ids: map[string][]uint64{}}
}

// A lane is records that are retained together, oldest first.
type lane struct {
	records []kept
	bytes   int64  // of their data
	dropped uint64 // the newest that is gone
}

type kept struct {
	seq      uint64
	id, data string
	presence bool
	at       time.Time
}

func (l *lane) after(seq uint64) []kept {
	return l.records[sort.Search(len(l.records), func(i int) bool { return l.records[i].seq > seq }):]
}

func (l *lane) push(r kept) {
	if len(l.records) == cap(l.records) {
		l.records = slices.Grow(l.records, len(l.records)) // append alone would copy them four times as often
	}
	l.records = append(l.records, r)
	l.bytes += int64(len(r.data))
}

func (l *lane) pop() kept {
	oldest := l.records[0]
	l.records[0] = kept{}
	l.records = l.records[1:]
	l.bytes -= int64(len(oldest.data))
	l.dropped = oldest.seq
	return oldest
}

// exceeds reports whether the oldest record must go.
func (l *lane) exceeds(r Retention) bool {
	n := len(l.records)
	over := r.Count > 0 && n > r.Count || r.Bytes > 0 && l.bytes > r.Bytes
	return n > 1 && over || n > 0 && r.Age > 0 && time.Since(l.records[0].at) > r.Age
}

// trim applies the retention and returns the extent. s.mu is held.
func (s *Store) trim() position.Extent {
	for _, l := range []*lane{&s.updates, &s.presence} {
		for l.exceeds(s.retention) {
			id := l.pop().id
			if seqs := s.ids[id]; len(seqs) > 1 {
				s.ids[id] = seqs[1:]
			} else {
				delete(s.ids, id)
			}
		}
	}
	return position.Extent{Epoch: s.epoch, Head: s.head, Dropped: s.updates.dropped, DroppedPresence: s.presence.dropped, Evicted: s.values.Evicted}
}

// Append implements journal.Store.
func (s *Store) Append(_ context.Context, records []journal.Record) (position.Extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for i := range records {
		r, l := &records[i], &s.updates
		if r.Presence {
			l = &s.presence
		}
		s.head++
		r.Seq = s.head
		l.push(kept{r.Seq, r.ID, r.Data, r.Presence, now})
		if r.ID != "" {
			s.ids[r.ID] = append(s.ids[r.ID], r.Seq)
		}
		if r.Remove {
			s.values.Remove(r.Key)
		} else if r.Key != "" {
			s.values.Set(r.Key, r.Seq, r.Data)
		}
	}
	s.values.Trim(s.retention.Values, s.retention.ValueBytes)
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
	return s.trim(), nil
}

// Read implements journal.Store.
func (s *Store) Read(_ context.Context, after uint64, most sizes.Bound) (records []journal.Record, x position.Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	x = s.trim()
	next, other := s.updates.after(after), s.presence.after(after)
	for len(next)+len(other) > 0 && len(records) < most.Records && most.Bytes > 0 {
		if len(next) == 0 || len(other) > 0 && other[0].seq < next[0].seq {
			next, other = other, next
		}
		r := next[0]
		records = append(records, journal.Record{Seq: r.seq, ID: r.id, Data: r.data, Presence: r.presence})
		most.Bytes -= len(r.data)
		next = next[1:]
	}
	return records, x, nil
}

// ReadValues is a journal.ReadFunc.
func (s *Store) ReadValues(_ context.Context, after uint64, most sizes.Bound) (values []journal.Record, x position.Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for seq, data := range s.values.After(after) {
		if len(values) >= most.Records || most.Bytes <= 0 {
			break
		}
		values = append(values, journal.Record{Seq: seq, Data: data})
		most.Bytes -= len(data)
	}
	return values, s.trim(), nil
}

// Find implements journal.Store.
func (s *Store) Find(_ context.Context, id string) (seq uint64, x position.Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	x = s.trim()
	if seqs := s.ids[id]; len(seqs) > 0 {
		seq = seqs[0]
	}
	return seq, x, nil
}

// Wait implements journal.Store.
func (s *Store) Wait(ctx context.Context, epoch, head uint64) error {
	s.mu.Lock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	changed, moved := s.changed, epoch != s.epoch || head < s.head
	s.mu.Unlock()
	if moved {
		return nil
	}
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
