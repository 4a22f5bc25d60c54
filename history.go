package mercure

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/journal"
	"github.com/mercure/mercure/internal/position"
	"github.com/mercure/mercure/internal/shelf"
	"github.com/mercure/mercure/internal/sizes"
)

// A Store is an ordered log of records, which one or more hubs append to and
// follow. The packages under store/ have three, and storetest has the suite
// that any other must pass.
//
// All methods may be called concurrently, and must return soon after their
// context ends. No method will be added: later needs become fields of the
// structs, or optional interfaces.
type Store interface {
	// Append adds the records at the end, all or none, and sets their Seq. It
	// returns once they are as durable as the store can make them. After an
	// error they may be in the log or not, but never twice.
	Append(ctx context.Context, records []Record) (Extent, error)

	// Read returns the oldest records that are kept in the range, in order, with
	// the extent at that same moment. A record must not become readable before
	// all that precede it.
	Read(ctx context.Context, r Range) ([]Record, Extent, error)

	// Find returns the Seq of the oldest kept record with the id, or 0. It should
	// use an index.
	Find(ctx context.Context, id string) (seq uint64, x Extent, err error)

	// Wait returns nil once the log may have another epoch or a later head, at
	// once if it has already. It may return early or miss a change, at some cost
	// in delay: a hub also reads every second.
	Wait(ctx context.Context, epoch, head uint64) error
}

// A StoreChecker is a [Store] that can examine how it is set up. A hub calls Check as
// it starts, every minute, and in [Hub.Health].
type StoreChecker interface {
	// Check returns an error if the store would refuse an Append now. It adds no
	// record. Each warning names something that works less well than it could, and
	// the cure. The hub logs each once.
	Check(ctx context.Context) (warnings []string, err error)
}

// A ValueStore is a [Store] that keeps current values, for Update.Retain and Filter.Latest.
//
// As part of appending a record that has a Key, all or nothing with it, it makes the
// record that key's value, or with Remove leaves the key without one. If the values are
// then over their allowance, it evicts those with the lowest Seq, and says so in
// Extent.Evicted. Values outlive their records, and last as long as the log does.
type ValueStore interface {
	Store

	// ReadValues is Read for the values. It need set only their Seq and Data.
	ReadValues(ctx context.Context, r Range) ([]Record, Extent, error)

	// KeepsValues returns nil, or why the store cannot keep values as it is set up. It
	// must not block.
	KeepsValues() error
}

// keepsValues refuses something that needs current values, unless there can be some.
func (h *Hub) keepsValues(refusal string) error {
	store, ok := h.store.(ValueStore)
	if !ok {
		return fault.Invalid.New(refusal + ": the hub's store keeps no current values, as it is not a mercure.ValueStore")
	}
	if err := store.KeepsValues(); err != nil {
		return fault.Invalid.New(refusal + ": " + err.Error())
	}
	return nil
}

// A Record is an entry of a [Store].
type Record struct {
	// Seq numbers the records of a log from 1, with no number left out.
	Seq uint64
	// ID is for Find: up to 2,048 bytes of UTF-8 without NUL, perhaps repeated.
	// If it is empty the record is not indexed.
	ID string
	// Data is opaque binary content, never empty, that carries its own version.
	Data string
	// Presence marks the hub's records of who is subscribed. They are retained
	// apart from the rest, so that they never push an update out.
	Presence bool
	// Key is empty, or 32 hex digits that stand for the topic of a retained update. Remove
	// says that the update removes its value. Only a [ValueStore] gets these, and Read
	// need not return them.
	Key    string
	Remove bool
}

// A Range bounds a Read: the records after a sequence number, at most Count of
// them, stopping with the one that brings their Data to Bytes or more.
type Range struct {
	After        uint64
	Count, Bytes int
}

// An Extent says which part of which log a [Store] holds.
type Extent struct {
	// Epoch is random and not zero. The store takes a new one whenever it may
	// have lost records, so that no epoch and Seq ever name two records.
	Epoch uint64
	// Head is the newest record's Seq, even if that record has been dropped.
	Head uint64
	// Dropped is the Seq of the newest record that retention has dropped, and
	// DroppedPresence the same among presence records. Records of each kind are
	// dropped oldest first.
	Dropped, DroppedPresence uint64
	// Ancestors maps recent epochs that this log continues to the last Seq that
	// survived from each. With it, a restart that lost nothing is no gap. The
	// map must not change once it is returned.
	Ancestors map[uint64]uint64
	// Evicted is the Seq of the newest current value that a [ValueStore] has evicted.
	Evicted uint64
}

// Retention bounds a store's history. The oldest updates go when there are more
// than Count, when they take more than Bytes, or once they are older than Age.
// Presence records have the same allowance again.
//
// A zero Count or Bytes is the store's default, and a negative one is no limit;
// they never drop the newest update. A zero Age is no limit.
type Retention struct {
	Count int
	Bytes int64
	Age   time.Duration

	// Values and ValueBytes bound the current values, which outlive the history. Past
	// either, the one that was set longest ago goes. The defaults are 100,000 topics and
	// 64 MiB. A negative one is no limit.
	Values     int
	ValueBytes int64
}

// NewMemoryStore returns the kind of store that a hub has by default, which
// keeps 10,000 updates or 64 MiB unless r says otherwise. Hubs in one process
// may share it. It needs no closing.
func NewMemoryStore(r Retention) Store {
	r.Count, r.Bytes = cmp.Or(r.Count, 10_000), cmp.Or(r.Bytes, 64<<20)
	r.Values, r.ValueBytes = cmp.Or(r.Values, shelf.DefaultCount), cmp.Or(r.ValueBytes, shelf.DefaultBytes)
	return &memoryStore{retention: r, epoch: rand.Uint64() | 1, ids: map[string][]uint64{}}
}

type memoryStore struct {
	retention Retention
	epoch     uint64

	mu                sync.Mutex
	head              uint64
	updates, presence memoryQueue
	ids               map[string][]uint64
	values            shelf.Shelf
	changed           chan struct{} // made by the first to wait
}

type memoryQueue struct {
	records []memoryRecord
	bytes   int64
	dropped uint64
}

type memoryRecord struct {
	Seq      uint64
	ID, Data string
	Presence bool
	at       time.Time
}

func (q *memoryQueue) after(seq uint64) []memoryRecord {
	return q.records[sort.Search(len(q.records), func(i int) bool { return q.records[i].Seq > seq }):]
}

// trim applies the retention and returns the extent. s.mu is held.
func (s *memoryStore) trim() Extent {
	r := s.retention
	for _, q := range []*memoryQueue{&s.updates, &s.presence} {
		for len(q.records) > 0 {
			oldest, n := q.records[0], len(q.records)
			over := n > 1 && (r.Count > 0 && n > r.Count || r.Bytes > 0 && q.bytes > r.Bytes)
			if !over && (r.Age <= 0 || time.Since(oldest.at) <= r.Age) {
				break
			}
			q.records[0] = memoryRecord{}
			q.records, q.bytes, q.dropped = q.records[1:], q.bytes-int64(len(oldest.Data)), oldest.Seq
			if later := s.ids[oldest.ID]; len(later) > 1 {
				s.ids[oldest.ID] = later[1:]
			} else {
				delete(s.ids, oldest.ID)
			}
		}
	}
	return Extent{Epoch: s.epoch, Head: s.head, Dropped: s.updates.dropped, DroppedPresence: s.presence.dropped, Evicted: s.values.Evicted}
}

func (s *memoryStore) Append(_ context.Context, records []Record) (Extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for i := range records {
		r, q := &records[i], &s.updates
		if r.Presence {
			q = &s.presence
		}
		s.head++
		r.Seq = s.head
		if len(q.records) == cap(q.records) {
			q.records = slices.Grow(q.records, len(q.records)) // append alone would copy them four times as often
		}
		q.records, q.bytes = append(q.records, memoryRecord{r.Seq, r.ID, r.Data, r.Presence, now}), q.bytes+int64(len(r.Data))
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

func (s *memoryStore) Read(_ context.Context, r Range) (records []Record, x Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	x = s.trim()
	a, b := s.updates.after(r.After), s.presence.after(r.After)
	for len(a)+len(b) > 0 && len(records) < r.Count && r.Bytes > 0 {
		if len(a) == 0 || len(b) > 0 && b[0].Seq < a[0].Seq {
			a, b = b, a
		}
		records = append(records, Record{Seq: a[0].Seq, ID: a[0].ID, Data: a[0].Data, Presence: a[0].Presence})
		r.Bytes, a = r.Bytes-len(a[0].Data), a[1:]
	}
	return records, x, nil
}

func (s *memoryStore) ReadValues(_ context.Context, r Range) (values []Record, x Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for seq, data := range s.values.After(r.After) {
		if len(values) >= r.Count || r.Bytes <= 0 {
			break
		}
		values, r.Bytes = append(values, Record{Seq: seq, Data: data}), r.Bytes-len(data)
	}
	return values, s.trim(), nil
}

func (s *memoryStore) KeepsValues() error { return nil }

func (s *memoryStore) Find(_ context.Context, id string) (seq uint64, x Extent, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if x = s.trim(); len(s.ids[id]) > 0 {
		seq = s.ids[id][0]
	}
	return seq, x, nil
}

func (s *memoryStore) Wait(ctx context.Context, epoch, head uint64) error {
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

// journalStore presents a Store in the journal's types, and times its calls.
type journalStore struct {
	Store
	observe func(operation string, took time.Duration, err error)
}

func (s journalStore) timed(operation string, call func() error) error {
	if s.observe == nil {
		return call()
	}
	start := time.Now()
	err := call()
	s.observe(operation, time.Since(start), err)
	return err
}

func (s journalStore) Append(ctx context.Context, records []journal.Record) (position.Extent, error) {
	var x Extent
	converted := make([]Record, len(records))
	for i, r := range records {
		converted[i] = Record(r)
	}
	err := s.timed("append", func() (err error) { x, err = s.Store.Append(ctx, converted); return err })
	for i, r := range converted {
		records[i].Seq = r.Seq
	}
	return position.Extent(x), err
}

func (s journalStore) Read(ctx context.Context, after uint64, most sizes.Bound) ([]journal.Record, position.Extent, error) {
	return s.read(ctx, s.Store.Read, after, most)
}

// readValues returns nil if the store keeps none.
func (s journalStore) readValues() journal.ReadFunc {
	store, ok := s.Store.(ValueStore)
	if !ok {
		return nil
	}
	return func(ctx context.Context, after uint64, most sizes.Bound) ([]journal.Record, position.Extent, error) {
		return s.read(ctx, store.ReadValues, after, most)
	}
}

type readFunc func(context.Context, Range) ([]Record, Extent, error)

func (s journalStore) read(ctx context.Context, read readFunc, after uint64, most sizes.Bound) ([]journal.Record, position.Extent, error) {
	var (
		records []Record
		x       Extent
	)
	err := s.timed("read", func() (err error) {
		records, x, err = read(ctx, Range{after, most.Records, most.Bytes})
		return err
	})
	converted := make([]journal.Record, len(records))
	for i, r := range records {
		converted[i] = journal.Record(r)
	}
	return converted, position.Extent(x), err
}

func (s journalStore) Find(ctx context.Context, id string) (seq uint64, _ position.Extent, err error) {
	var x Extent
	err = s.timed("find", func() (err error) { seq, x, err = s.Store.Find(ctx, id); return err })
	return seq, position.Extent(x), err
}
