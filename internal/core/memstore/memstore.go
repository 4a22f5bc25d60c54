// Package memstore keeps a log in memory. It is the root package's ValueStore, in the
// journal's types.
package memstore

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/tuning"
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
	born      time.Time // the start of its clock

	mu                sync.Mutex
	head              uint64
	updates, presence lane
	ids               ids
	values            retainedValues
	changed           chan struct{} // made by the first to wait, and closed by an append
}

// New returns an empty store with an epoch of its own.
func New(r Retention) *Store {
	return &Store{retention: r, epoch: rand.Uint64() | 1, born: time.Now(), ids: newIDs()}
}

// trim applies the retention and returns the extent. s.mu is held.
func (s *Store) trim() position.Extent {
	for _, l := range []*lane{&s.updates, &s.presence} {
		for l.exceeds(s.retention, s.born) {
			gone := l.pop()
			s.ids.drop(gone.id, gone.seq)
		}
	}
	return position.Extent{Epoch: s.epoch, Head: s.head, Dropped: s.updates.dropped, DroppedPresence: s.presence.dropped, Evicted: s.values.Evicted}
}

// Append implements journal.Store.
func (s *Store) Append(_ context.Context, records []journal.Record) (position.Extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Since(s.born)
	for i := range records {
		r, l := &records[i], &s.updates
		if r.Presence {
			l = &s.presence
		}
		s.head++
		r.Seq = s.head
		l.push(kept{r.Seq, r.ID, r.Data, now})
		if r.ID != "" {
			s.ids.add(r.ID, r.Seq)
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
func (s *Store) Read(_ context.Context, after uint64, most tuning.Limit) (records []journal.Record, x position.Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	x = s.trim()
	update, presence := s.updates.firstAfter(after), s.presence.firstAfter(after)
	for len(records) < most.Records && most.Bytes > 0 {
		r, other := s.updates.at(update), s.presence.at(presence)
		isPresence := r == nil || other != nil && other.seq < r.seq
		if isPresence {
			r = other
			presence++
		} else {
			update++
		}
		if r == nil {
			break
		}
		records = append(records, journal.Record{Seq: r.seq, ID: r.id, Data: r.data, Presence: isPresence})
		most.Bytes -= len(r.data)
	}
	return records, x, nil
}

// ReadValues is a journal.ReadFunc.
func (s *Store) ReadValues(_ context.Context, after uint64, most tuning.Limit) (values []journal.Record, x position.Extent, err error) {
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
	return s.ids.oldest[id], x, nil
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
