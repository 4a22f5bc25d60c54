// Package sqlitestore keeps a hub's log in the application's own SQLite database, so that
// an update can be published inside the transaction that makes the change. See
// [Store.InTx].
//
// The package works with any database/sql driver for SQLite 3.35 or later, and imports no
// driver itself. The names of its tables start with "mercure_". Several processes may open
// the same file, and their hubs then form a cluster.
package sqlitestore

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/ctxsync"
	"github.com/mercure/mercure/store/internal/shared"
)

// An Option configures a store.
type Option func(*config)

type config struct{ shared.Settings }

// WithName sets the name of the log, so that unrelated hubs can share the tables. The
// default is "default".
func WithName(name string) Option { return func(c *config) { c.Name = name } }

// WithRetention limits the history. The retention is saved with the log, and applies to all
// processes. Without this option the store uses the saved retention, or if there is none,
// keeps up to 100,000 updates or 256 MiB.
func WithRetention(r mercure.Retention) Option { return func(c *config) { c.Retention = r } }

// Store is a [mercure.Store] in a SQLite database.
type Store struct {
	settings shared.Settings
	db       *sql.DB
	warnings []string // about the set-up; only New changes them

	calls   ctxsync.Tasks // the calls that hold a connection
	txLocks txLocks
	watcher watcher
	// Until skipTrimUntil, reads do not drop records, since the last attempt failed.
	skipTrimUntil shared.Deadline
	// lastExtent is the last extent that was built. It saves reading an epoch's ancestors again.
	lastExtent atomic.Pointer[mercure.Extent]
	// failedAppendBytes is the size of the last append if that failed, and otherwise 0.
	failedAppendBytes atomic.Int64
}

// openTimeout is how long New waits for a connection and for the write lock.
const openTimeout = 10 * time.Second

// New opens a log, and creates it and the tables if they are missing. ctx applies only to
// this call. Close the hub first, then the store, and then db.
//
// The store uses connections from db only briefly, so a pool of one connection is enough.
// If a connection that it uses has no busy timeout, the store sets one of five seconds. The
// application's writes then wait for the store's reads instead of failing.
func New(ctx context.Context, db *sql.DB, options ...Option) (*Store, error) {
	var c config
	for _, option := range options {
		option(&c)
	}
	s := &Store{db: db, settings: c.Settings}
	if err := s.settings.Complete(); err != nil {
		return nil, withAdvice(err)
	}
	if db == nil {
		return nil, withAdvice(errors.New("the database is nil"))
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if err := s.open(ctx); err != nil {
		return nil, withAdvice(err)
	}
	return s, nil
}

// Close waits for any database calls that are still blocked on a lock after their context
// ended. It leaves the database open.
func (s *Store) Close() error { return s.calls.Wait(context.Background()) }

// Append implements [mercure.Store].
func (s *Store) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	numbered := slices.Clone(records) // the call may outlive ctx
	extent, err := s.write(ctx, func(l *log) error { return l.append(numbered) })
	if err != nil {
		size := 0
		for _, r := range records {
			size += len(r.Data)
		}
		s.failedAppendBytes.Store(int64(size))
		return extent, withAdvice(err)
	}
	s.failedAppendBytes.Store(0)
	copy(records, numbered)
	return extent, nil
}

// Read implements [mercure.Store].
func (s *Store) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	return read(ctx, s, func(l *log) ([]mercure.Record, error) { return l.read(selectRecordsSQL, r) })
}

// ReadValues implements [mercure.ValueStore].
func (s *Store) ReadValues(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	return read(ctx, s, func(l *log) ([]mercure.Record, error) { return l.read(selectValuesSQL, r) })
}

// Find implements [mercure.Store].
func (s *Store) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	return read(ctx, s, func(l *log) (uint64, error) { return l.find(id, 0) })
}

// KeepsValues implements [mercure.ValueStore].
func (s *Store) KeepsValues() error { return nil }

// SkipsRepeats implements [mercure.IdempotentStore].
func (s *Store) SkipsRepeats() error { return nil }

// Check implements [mercure.StoreChecker]. Once an append has failed, it tests whether the
// database has room for a write of that size, since a smaller write may fit on a full disk.
func (s *Store) Check(ctx context.Context) (warnings []string, err error) {
	size := s.failedAppendBytes.Load()
	if size > 0 {
		err = s.transact(ctx, beginWrite, func(q session) error {
			return q.exec("INSERT OR REPLACE INTO mercure_insert VALUES (?, 0, 0, 0, NULL, zeroblob(?))", s.settings.Name, size)
		})
	}
	if err == nil {
		err = s.transact(ctx, beginWrite, func(q session) error {
			return q.exec("DELETE FROM mercure_records INDEXED BY mercure_records_seq WHERE log = ? AND class = 0", s.settings.Name)
		})
	}
	if err != nil {
		return slices.Clone(s.warnings), withAdvice(err)
	}
	s.failedAppendBytes.CompareAndSwap(size, 0)
	return slices.Clone(s.warnings), nil
}

// write changes the log in a transaction of its own, and applies the retention.
func (s *Store) write(ctx context.Context, change func(*log) error) (mercure.Extent, error) {
	var (
		extent  mercure.Extent
		reached mark
		more    bool
	)
	err := s.transact(ctx, beginWrite, func(q session) error {
		l, err := s.lockLog(q)
		if err != nil {
			return err
		}
		if more, err = l.update(change); err != nil {
			return err
		}
		reached = l.mark
		extent, err = s.extent(l)
		return err
	})
	if err != nil {
		return mercure.Extent{}, err
	}
	s.watcher.reached(reached, more)
	return extent, nil
}

// The reasons for a read to make a write first.
var (
	errLogMissing = errors.New("the log has been deleted")
	errNeedsTrim  = errors.New("the log has records to drop")
)

func noChange(*log) error { return nil }

// tryTrim drops records for a read. A database that is locked or takes no writes can still be read, so it soon gives up.
func (s *Store) tryTrim(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	if _, err := s.write(ctx, noChange); err != nil {
		s.skipTrimUntil.SetIn(5 * time.Second)
	}
}

// read returns what get finds in the log, with the extent of that moment. If the log is missing or has
// records to drop, read first makes a write to do that work.
func read[T []mercure.Record | uint64](ctx context.Context, s *Store, get func(*log) (T, error)) (T, mercure.Extent, error) {
	var (
		result, none T
		extent       mercure.Extent
		reached      mark
	)
	attempt := func(mayTrim bool) error {
		return s.transact(ctx, beginRead, func(q session) error {
			l, err := s.loadLog(q)
			if err != nil {
				return err
			}
			if l.Epoch == 0 {
				return errLogMissing
			}
			if mayTrim && l.needsTrim() {
				return errNeedsTrim
			}
			if result, err = get(l); err != nil {
				return err
			}
			reached = l.mark
			extent, err = s.extent(l)
			return err
		})
	}
	err := attempt(s.skipTrimUntil.Passed())
	switch {
	case errors.Is(err, errNeedsTrim):
		s.tryTrim(ctx)
		err = attempt(false)
	case errors.Is(err, errLogMissing):
		if _, err = s.write(ctx, noChange); err == nil {
			err = attempt(false)
		}
	}
	if err != nil {
		return none, mercure.Extent{}, withAdvice(err)
	}
	s.watcher.reached(reached, false)
	return result, extent, nil
}
