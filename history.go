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

// A Store is an ordered log of records, which one or more hubs append to and read.
// Applications only pass a Store to [WithStore]. The packages under store/ provide four
// implementations, and package storetest has the tests that any other must pass.
//
// All methods must be safe for concurrent use, and must return soon after their context
// ends. No method will be added to this interface. New features will use new struct fields
// or optional interfaces, such as [ValueStore].
type Store interface {
	// Append atomically adds the records to the end of the log, and sets their Seq. It
	// returns once they are as durable as the store can make them. After an error, the
	// records may or may not be in the log, but they must never be in it twice.
	Append(ctx context.Context, records []Record) (Extent, error)

	// Read returns, in order, the oldest records in the range that the store still has. The
	// extent must describe the log at that same moment. A record must not become readable
	// before all the records that precede it.
	Read(ctx context.Context, r Range) ([]Record, Extent, error)

	// Find returns the Seq of the oldest record with the id that the store still has, or 0
	// if there is none. It should use an index.
	Find(ctx context.Context, id string) (seq uint64, x Extent, err error)

	// Wait blocks until the log may have a different epoch or a later head than those
	// given, and then returns nil. If the log already has, Wait returns immediately. It may
	// return early. It may also miss a change, which only delays delivery, because a hub
	// also reads once per second.
	Wait(ctx context.Context, epoch, head uint64) error
}

// A StoreChecker is a [Store] that can check its own configuration and health. A hub calls
// Check when it starts, once per minute, and in [Hub.Health].
type StoreChecker interface {
	// Check returns an error if an Append would fail now. It must not add a record. Each
	// warning describes a problem that does not stop the store from working, and how to fix
	// it. The hub logs each warning once.
	Check(ctx context.Context) (warnings []string, err error)
}

// A ValueStore is a [Store] that keeps current values, for [Update.Retain] and
// [Filter.Latest].
//
// When Append adds a record that has a Key, it must make that record the key's value in the
// same atomic step. If the record has Remove set, it must delete the key's value instead.
// If the values then exceed the [Retention], the store evicts those with the lowest Seq,
// and reports that in [Extent.Evicted]. A value remains after its record is dropped from
// the history, and must be as durable as the log.
type ValueStore interface {
	Store

	// ReadValues is like Read, but returns current values. Only their Seq and Data need to
	// be set.
	ReadValues(ctx context.Context, r Range) ([]Record, Extent, error)

	// KeepsValues returns nil if the store can keep values as it is configured, and
	// otherwise an error that says why not. It must not block.
	KeepsValues() error
}

// An IdempotentStore is a [Store] that can skip duplicate records, for
// [Update.IdempotencyKey].
//
// Its Append must skip a record that has Unique set if a record with the same ID is still
// in the store, or comes earlier in the same call. It sets the skipped record's Seq to
// zero, changes no current value for it, and appends the other records. The check and the
// append must be one atomic step.
type IdempotentStore interface {
	Store

	// SkipsRepeats returns nil if the store can skip duplicates as it is configured, and
	// otherwise an error that says why not. It must not block.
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

// A Record is an entry in the log of a [Store]: an encoded update, or one of the hub's own
// messages, such as a revocation.
type Record struct {
	// Seq is the record's sequence number. A log numbers its records consecutively,
	// starting at 1.
	Seq uint64
	// ID is what Find looks up. It is up to 2,048 bytes of UTF-8 without NUL, and need not
	// be unique. A record with an empty ID is not indexed.
	ID string
	// Data is opaque binary content, and is never empty. It includes its own format
	// version.
	Data string
	// Presence is true for presence records and for ephemeral updates. The store applies
	// the retention to these separately, so that they never push an ordinary update out of
	// the history.
	Presence bool
	// Key identifies the topic of a retained update, as 32 hex digits. It is empty in other
	// records. Only a [ValueStore] receives Key and Remove, and Read need not return them.
	Key string
	// Remove is true if the update removes the current value of its Key.
	Remove bool
	// Unique is true if the store must skip the record when its ID is a duplicate. Only an
	// [IdempotentStore] receives such records, and Read need not return this field.
	Unique bool
}

// A Range says which records [Store.Read] returns. Read starts after the sequence number
// After, and returns at most Count records. It stops sooner, after the record that brings
// the total size of their Data to Bytes or more.
type Range struct {
	After        uint64
	Count, Bytes int
}

// An Extent describes the state of a store's log: which log it is, where it ends, and what
// has been dropped from it.
type Extent struct {
	// Epoch is a random number other than zero. The store must choose a new one whenever it
	// may have lost records, so that the same epoch and Seq never refer to two different
	// records.
	Epoch uint64
	// Head is the newest record's Seq, even if that record has been dropped.
	Head uint64
	// Dropped is the Seq of the newest record that retention has dropped, among those
	// without [Record.Presence]. Records are dropped oldest first.
	Dropped uint64
	// DroppedPresence is the same as Dropped, for the records with Record.Presence.
	DroppedPresence uint64
	// Ancestors maps each recent earlier epoch of this log to the last Seq that survived
	// from it. It lets the hub avoid reporting a gap after a restart that lost nothing. The
	// store must not modify the map after returning it.
	Ancestors map[uint64]uint64
	// Evicted is the Seq of the newest current value that a [ValueStore] has evicted.
	Evicted uint64
}

// Retention limits a store's history and its current values. The store drops the oldest
// updates when there are more than Count, when their total size exceeds Bytes, or when they
// are older than Age. Presence records and ephemeral updates are counted apart from
// ordinary updates, and share a second allowance of the same size.
//
// For Count and Bytes, zero means the store's default, and a negative value means no limit.
// Neither of them ever drops the newest update. For Age, zero means no limit.
//
// The stores under store/ save the retention with the log. A process that sets no
// retention, or the zero Retention, uses the saved one. A process that sets a different one
// replaces it for all processes, and its hub logs a warning.
type Retention struct {
	Count int
	Bytes int64
	Age   time.Duration

	// Values and ValueBytes limit the number and the total size of the current values,
	// which outlive the history. When either is exceeded, the store evicts the value that
	// was set longest ago. The defaults are 100,000 values and 64 MiB. A negative number
	// means no limit.
	Values     int
	ValueBytes int64
}

// NewMemoryStore returns a store that keeps the log in memory, like a hub's default store.
// It keeps up to 10,000 updates or 64 MiB, unless r sets other limits. Several hubs in one
// process may share it. It does not need to be closed.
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
