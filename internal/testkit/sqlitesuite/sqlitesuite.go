// Package sqlitesuite has the tests of sqlitestore that run on every driver. Only one driver may be in the root
// module, so interop/ runs them on the others.
package sqlitesuite

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/sqlitestore"
	"github.com/mercure/mercure/store/storetest"
)

// A Driver is a database/sql driver for SQLite.
type Driver struct {
	Name string
	// HasSharedCache says that it takes cache=shared.
	HasSharedCache bool
	// Pragma returns the parameter of a data source name that sets a pragma.
	Pragma func(name, value string) string
}

// PragmaAsCall is the Pragma of modernc.org/sqlite and ncruces/go-sqlite3.
func PragmaAsCall(name, value string) string { return "_pragma=" + name + "(" + value + ")" }

// A setUp is one way in which an application opens its database.
type setUp struct {
	Driver
	name        string
	journalMode string
	busyTimeout string
	maxConns    int
}

// Run runs the suite. It starts the test binary again to run the same test as a writer, which it then kills.
func Run(t *testing.T, d Driver) {
	if source := os.Getenv(writerVariable); source != "" {
		runWriter(t, d, source)
		return
	}
	for _, s := range []setUp{
		{d, "WAL", "wal", "10000", 0},
		{d, "WALWithOneConnection", "wal", "0", 1},
		{d, "RollbackJournalWithNoBusyTimeout", "delete", "0", 0},
	} {
		parent := t.Name()
		t.Run(s.name, func(t *testing.T) {
			t.Run("Suite", func(t *testing.T) {
				storetest.Run(t, func(t *testing.T, r mercure.Retention) (a, b mercure.Store) {
					path := newPath(t)
					return s.start(t, path, sqlitestore.WithRetention(r)).store, s.start(t, path).store
				})
			})
			t.Run("Transactions", s.testTransactions)
			t.Run("ConcurrentWriters", s.testConcurrentWriters)
			t.Run("KilledWriter", func(t *testing.T) { s.testKilledWriter(t, parent) })
			t.Run("FullDatabase", s.testFullDatabase)
			t.Run("ApplicationState", s.testApplicationState)
			t.Run("HeldLock", s.testHeldLock)
		})
	}
	t.Run("InMemory", d.testInMemory)
	t.Run("SharedCache", d.testSharedCache)
}

func newPath(t *testing.T) string { return filepath.Join(t.TempDir(), "app.db") }

func (s setUp) source(path string) string {
	return "file:" + filepath.ToSlash(path) + "?" + s.Pragma("busy_timeout", s.busyTimeout) + "&" + s.Pragma("journal_mode", s.journalMode) + "&" + s.Pragma("synchronous", "0")
}

// An app is what one process has.
type app struct {
	t     *testing.T
	db    *sql.DB
	store *sqlitestore.Store
}

func (s setUp) start(t *testing.T, path string, options ...sqlitestore.Option) app {
	return s.open(t, s.source(path), s.maxConns, options...)
}

func (d Driver) open(t *testing.T, source string, maxConns int, options ...sqlitestore.Option) app {
	t.Helper()
	db := testkit.Must(sql.Open(d.Name, source))
	t.Cleanup(func() { _ = db.Close() })
	db.SetMaxOpenConns(maxConns)
	store, err := sqlitestore.New(t.Context(), db, options...)
	testkit.Check(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return app{t, db, store}
}

func (a app) hub(options ...mercure.Option) *mercure.Hub {
	hub, err := mercure.New(append(options, mercure.WithStore(a.store))...)
	testkit.Check(a.t, err)
	a.t.Cleanup(func() { _ = hub.Close() })
	return hub
}

func (a app) exec(statement string) {
	a.t.Helper()
	_, err := a.db.ExecContext(a.t.Context(), statement)
	testkit.Check(a.t, err)
}

func subscribe(t *testing.T, hub *mercure.Hub, f mercure.Filter) *mercure.Subscription {
	ctx, cancel := context.WithTimeout(t.Context(), 3*testkit.Patience)
	t.Cleanup(cancel)
	f.Topics = []mercure.Selector{mercure.All()}
	return testkit.Must(hub.Subscribe(ctx, f))
}

// expect checks the data of the next updates, which want lists with spaces between them.
func expect(t *testing.T, sub *mercure.Subscription, want string) {
	t.Helper()
	var got []string
	for u, err := range sub.Updates() {
		testkit.Check(t, err)
		if got = append(got, u.Data); len(got) > strings.Count(want, " ") {
			break
		}
	}
	if strings.Join(got, " ") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func (d Driver) testInMemory(t *testing.T) {
	db := testkit.Must(sql.Open(d.Name, ":memory:"))
	defer db.Close()
	_, err := sqlitestore.New(t.Context(), db)
	expectError(t, err, "SetMaxOpenConns(1)")

	hub := d.open(t, ":memory:", 1).hub()
	sub := subscribe(t, hub, mercure.Filter{})
	testkit.Must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "kept"}))
	expect(t, sub, "kept")
}

func (s setUp) testFullDatabase(t *testing.T) {
	a := s.open(t, s.source(newPath(t)), 1) // the limit is per connection
	hub := a.hub()
	sub := subscribe(t, hub, mercure.Filter{})
	a.exec("PRAGMA max_page_count = 50")
	large := mercure.Update{Topic: "a", Data: strings.Repeat("x", 500_000)}
	tx := testkit.Must(a.db.Begin())
	testkit.Must(a.store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: "undone"}))
	_, err := a.store.InTx(hub, tx).Publish(t.Context(), large)
	expectError(t, err, "full")
	if err := tx.Commit(); !errors.Is(err, sql.ErrTxDone) {
		t.Errorf("the commit gave %v", err)
	}
	_, err = hub.Publish(t.Context(), large)
	expectError(t, err, "full")
	expectError(t, hub.Health(t.Context()), "full")

	a.exec("PRAGMA max_page_count = 100000")
	testkit.Check(t, hub.Health(t.Context()))
	testkit.Must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "after"}))
	expect(t, sub, "after")
}
