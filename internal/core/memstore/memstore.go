// Package memstore keeps a log in memory. It implements the root package's ValueStore, using the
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
	created   time.Time // records' times are relative to this

	mu                sync.Mutex
	head              uint64
	updates, presence recordQueue
	ids               idIndex
	values            retainedValues
	changed           chan struct{} // created by the first caller of Wait, and closed by the next append
}

// New returns an empty store with an epoch of its own.
func New(r Retention) *Store {
	return &Store{retention: r, epoch: rand.Uint64() | 1, created: time.Now(), ids: newIDIndex()}
}

// trim drops the records that exceed the retention limits, and returns the extent. The caller holds
// s.mu.
func (s *Store) trim() position.Extent {
	for _, queue := range []*recordQueue{&s.updates, &s.presence} {
		for queue.exceeds(s.retention, s.created) {
			dropped := queue.pop()
			s.ids.drop(dropped.id, dropped.seq)
		}
	}
	return position.Extent{
		Epoch: s.epoch, Head: s.head,
		Dropped: s.updates.dropped, DroppedPresence: s.presence.dropped, Evicted: s.values.Evicted,
	}
}

// keeps reports whether a record has the id. The caller holds s.mu.
func (s *Store) keeps(id string) bool { return s.ids.oldest[id] != 0 }

// Append implements journal.Store.
func (s *Store) Append(_ context.Context, records []journal.Record) (position.Extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retention.Age > 0 {
		s.trim() // a record that has expired makes no other a repeat
	}
	now := time.Since(s.created)
	for i := range records {
		r := &records[i]
		if r.Unique && s.keeps(r.ID) {
			r.Seq = 0
			continue
		}
		queue := &s.updates
		if r.Presence {
			queue = &s.presence
		}
		s.head++
		r.Seq = s.head
		queue.push(storedRecord{r.Seq, r.ID, r.Data, now})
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
func (s *Store) Read(
	_ context.Context, after uint64, limit tuning.Limit,
) (records []journal.Record, extent position.Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	extent = s.trim()
	update, presence := s.updates.firstAfter(after), s.presence.firstAfter(after)
	for len(records) < limit.Records && limit.Bytes > 0 {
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
		limit.Bytes -= len(r.data)
	}
	return records, extent, nil
}

// ReadValues is a journal.ReadFunc.
func (s *Store) ReadValues(
	_ context.Context, after uint64, limit tuning.Limit,
) (values []journal.Record, extent position.Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for seq, data := range s.values.After(after) {
		if len(values) >= limit.Records || limit.Bytes <= 0 {
			break
		}
		values = append(values, journal.Record{Seq: seq, Data: data})
		limit.Bytes -= len(data)
	}
	return values, s.trim(), nil
}

// Find implements journal.Store.
func (s *Store) Find(_ context.Context, id string) (seq uint64, extent position.Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	extent = s.trim()
	return s.ids.oldest[id], extent, nil
}

// Wait implements journal.Store.
func (s *Store) Wait(ctx context.Context, epoch, head uint64) error {
	s.mu.Lock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	changed := s.changed
	moved := epoch != s.epoch || head < s.head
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
