package mercure

import (
	"cmp"
	"context"
	"time"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/memstore"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/fault"
)

// A Store is an ordered log of records, which one or more hubs append to and
// follow. The packages under store/ have four, and storetest has the suite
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

// An IdempotentStore is a [Store] that can leave out repeated records, for Update.IdempotencyKey.
//
// Its Append leaves out a record that is Unique if a kept record has the same ID, or an earlier
// record of the same call does. It sets that record's Seq to zero, changes no current value for
// it, and appends the others. The decision and the append are one atomic step.
type IdempotentStore interface {
	Store

	// SkipsRepeats returns nil, or why the store cannot leave out repeats as it is set up. It
	// must not block.
	SkipsRepeats() error
}

// requireIdempotency refuses an idempotency key, unless the store would honour it.
func (h *Hub) requireIdempotency() error {
	const refusal = "an update cannot have an idempotency key: "
	store, ok := h.store.(IdempotentStore)
	if !ok {
		return fault.Invalid.New(refusal + "the hub's store cannot leave out repeats, as it is not a mercure.IdempotentStore")
	}
	if err := store.SkipsRepeats(); err != nil {
		return fault.Invalid.New(refusal + err.Error())
	}
	return nil
}

// requireHistory refuses something that a hub which only publishes cannot do.
func (h *Hub) requireHistory(what string) error {
	if h.publishOnly {
		return fault.Invalid.New(what + " needs the history, which a hub does not read under WithPublishOnly")
	}
	return nil
}

// requireValues refuses something that needs current values, unless there can be some.
func (h *Hub) requireValues(refusal string) error {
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
	// Presence marks the hub's records of who is subscribed, and ephemeral updates.
	// They are retained apart from the rest, so that they never push an update out.
	Presence bool
	// Key is empty, or 32 hex digits that stand for the topic of a retained update. Remove
	// says that the update removes its value. Only a [ValueStore] gets these, and Read
	// need not return them.
	Key    string
	Remove bool
	// Unique marks an update, with an ID, that must be left out if it is a repeat. Only an
	// [IdempotentStore] gets these, and Read need not return the mark.
	Unique bool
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
// Presence records and ephemeral updates together have the same allowance again.
//
// A zero Count or Bytes is the store's default, and a negative one is no limit;
// they never drop the newest update. A zero Age is no limit.
//
// The stores under store/ save the retention with the log. A process that gives none, or
// the zero Retention, uses the saved one. One that gives another replaces it for all
// processes, and its hub logs a warning.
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
	r.Values, r.ValueBytes = cmp.Or(r.Values, memstore.DefaultValues), cmp.Or(r.ValueBytes, memstore.DefaultValueBytes)
	return &memoryStore{memstore.New(memstore.Retention(r))}
}

// Nothing under internal/ can name this package's types. So a memoryStore presents the store
// of package memstore in them, and a journalStore presents any Store in the journal's.
type (
	memoryStore  struct{ log *memstore.Store }
	journalStore struct{ Store }
)

// forJournal returns the store as the journal calls it, and its ReadValues if it has one.
func forJournal(s Store) (journal.Store, journal.ReadFunc) {
	switch s := s.(type) {
	case *memoryStore:
		return s.log, s.log.ReadValues
	case ValueStore:
		return journalStore{s}, journalReader(s.ReadValues)
	}
	return journalStore{s}, nil
}

func toJournalRecords(records []Record) []journal.Record {
	converted := make([]journal.Record, len(records))
	for i, r := range records {
		converted[i] = journal.Record(r)
	}
	return converted
}

func fromJournalRecords(records []journal.Record) []Record {
	if len(records) == 0 {
		return nil
	}
	converted := make([]Record, len(records))
	for i, r := range records {
		converted[i] = Record(r)
	}
	return converted
}

func journalReader(read func(context.Context, Range) ([]Record, Extent, error)) journal.ReadFunc {
	return func(ctx context.Context, after uint64, most tuning.Limit) ([]journal.Record, position.Extent, error) {
		records, x, err := read(ctx, Range{after, most.Records, most.Bytes})
		return toJournalRecords(records), position.Extent(x), err
	}
}

func (s journalStore) Append(ctx context.Context, records []journal.Record) (position.Extent, error) {
	converted := fromJournalRecords(records)
	x, err := s.Store.Append(ctx, converted)
	for i, r := range converted {
		records[i].Seq = r.Seq
	}
	return position.Extent(x), err
}

func (s journalStore) Read(ctx context.Context, after uint64, most tuning.Limit) ([]journal.Record, position.Extent, error) {
	return journalReader(s.Store.Read)(ctx, after, most)
}

func (s journalStore) Find(ctx context.Context, id string) (uint64, position.Extent, error) {
	seq, x, err := s.Store.Find(ctx, id)
	return seq, position.Extent(x), err
}

func (s *memoryStore) Append(ctx context.Context, records []Record) (Extent, error) {
	converted := toJournalRecords(records)
	x, err := s.log.Append(ctx, converted)
	for i, r := range converted {
		records[i].Seq = r.Seq
	}
	return Extent(x), err
}

func (s *memoryStore) Read(ctx context.Context, r Range) ([]Record, Extent, error) {
	records, x, err := s.log.Read(ctx, r.After, tuning.Limit{Records: r.Count, Bytes: r.Bytes})
	return fromJournalRecords(records), Extent(x), err
}

func (s *memoryStore) ReadValues(ctx context.Context, r Range) ([]Record, Extent, error) {
	values, x, err := s.log.ReadValues(ctx, r.After, tuning.Limit{Records: r.Count, Bytes: r.Bytes})
	return fromJournalRecords(values), Extent(x), err
}

func (s *memoryStore) Find(ctx context.Context, id string) (uint64, Extent, error) {
	seq, x, err := s.log.Find(ctx, id)
	return seq, Extent(x), err
}

func (s *memoryStore) Wait(ctx context.Context, epoch, head uint64) error {
	return s.log.Wait(ctx, epoch, head)
}

func (s *memoryStore) KeepsValues() error { return nil }

func (s *memoryStore) SkipsRepeats() error { return nil }
