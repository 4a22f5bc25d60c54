package store_test

import (
	"context"
	"database/sql"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"modernc.org/sqlite"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/internal/testkit/sqlitesuite"
	"github.com/mercure/mercure/store/sqlitestore"
)

func sqliteLocation(t testing.TB) string { return sqliteAt(filepath.Join(t.TempDir(), "app.db")) }

func sqliteAt(path string) string {
	return "file:" + filepath.ToSlash(path) + "?_pragma=busy_timeout(10000)&_pragma=journal_mode(wal)&_pragma=synchronous(full)"
}

func openSQLite(t testing.TB, location string) *sql.DB {
	db := must(sql.Open("sqlite", location))
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func TestSQLite(t *testing.T) {
	t.Parallel()
	sqlitesuite.Run(t, sqlitesuite.Driver{Name: "sqlite", HasSharedCache: true, Pragma: sqlitesuite.PragmaAsCall})
}

// publishFromACommand publishes as a process that does nothing else.
func publishFromACommand(t *testing.T, location string, data ...string) {
	store, closeAll, err := connect(location, "", mercure.Retention{})
	check(t, err)
	defer closeAll()
	hub := newHub(t, store, mercure.WithPublishOnly())
	defer hub.Close()
	publishRetrying(t, hub, data...)
}

func TestSQLiteRestartsAreNoGapButARestoredFileIs(t *testing.T) {
	path := filepath.Join(t.TempDir(), "app.db")
	location := sqliteAt(path)
	var early, late string
	withHub(t, location, func(hub *mercure.Hub) {
		publishRetrying(t, hub, "1")
		early = hub.Cursor()
		must(openSQLite(t, location).Exec("VACUUM INTO ?", path+".backup"))
		publishRetrying(t, hub, "lost")
		late = hub.Cursor()
	})
	for range 40 { // more than other stores remember
		publishFromACommand(t, location, "x")
	}
	withHub(t, location, func(hub *mercure.Hub) { expect(t, replay(t, hub, late), strings.Repeat(" x", 40)[1:]) })

	restored := sqliteAt(path + ".backup")
	publishFromACommand(t, restored, "2", "3")
	withHub(t, restored, func(hub *mercure.Hub) {
		expect(t, replay(t, hub, early), "2 3")
		expect(t, replay(t, hub, late), "GAP 1 2 3")
	})
}

// restoreInto uses SQLite's backup API, as the shell's .restore does.
func restoreInto(t *testing.T, db *sql.DB, backup string) {
	conn := must(db.Conn(t.Context()))
	defer conn.Close()
	check(t, conn.Raw(func(driverConn any) error {
		restore := must(driverConn.(interface {
			NewRestore(string) (*sqlite.Backup, error)
		}).NewRestore(backup))
		must(restore.Step(-1))
		return restore.Finish()
	}))
}

// The worker has not seen the lost update, and goes past its place before any other process looks.
func TestSQLiteRestoreIntoAnOpenDatabaseIsAGap(t *testing.T) {
	location, backup := sqliteLocation(t), filepath.Join(t.TempDir(), "backup.db")
	worker, db := newHub(t, open(t, location, "", mercure.Retention{}), mercure.WithPublishOnly()), openSQLite(t, location)
	var cursor string
	withHub(t, location, func(hub *mercure.Hub) {
		publishRetrying(t, worker, "1")
		must(db.Exec("VACUUM INTO ?", backup))
		publishRetrying(t, hub, "lost")
		cursor = hub.Cursor()
	})
	restoreInto(t, db, backup)
	publishRetrying(t, worker, "2", "3")
	hub := newHub(t, open(t, location, "", mercure.Retention{}))
	expect(t, replay(t, hub, cursor), "GAP 1 2 3")

	sub := subscribe(t, hub)
	restoreInto(t, db, backup)
	expect(t, receive(t, sub, 1), "GAP")
}

func TestSQLiteRowsThatAreChangedByHand(t *testing.T) {
	for name, c := range map[string]struct{ change, want string }{
		"rows put back":   {"DELETE FROM mercure_records WHERE seq > 1; REPLACE INTO mercure_logs SELECT * FROM saved", "GAP 3 4"},
		"state deleted":   {"DELETE FROM mercure_logs", "GAP 3 4"},
		"all deleted":     {"DELETE FROM mercure_logs; DELETE FROM mercure_records; DELETE FROM mercure_ancestors; DELETE FROM mercure_format", "GAP 3 4"},
		"history deleted": {"DELETE FROM mercure_records", "3 4"},
		"migration":       {"CREATE TABLE orders (id)", "3 4"},
	} {
		t.Run(name, func(t *testing.T) {
			location := sqliteLocation(t)
			store, db := open(t, location, "", mercure.Retention{Count: 2}), openSQLite(t, location)
			must(db.Exec("CREATE TABLE saved AS SELECT * FROM mercure_logs LIMIT 0"))
			hub := newHub(t, store)
			publishRetrying(t, hub, "1")
			must(db.Exec("INSERT INTO saved SELECT * FROM mercure_logs"))
			publishRetrying(t, hub, "2")
			sub := subscribe(t, hub)
			must(db.Exec("BEGIN IMMEDIATE; " + c.change + "; COMMIT"))
			check(t, hub.Health(t.Context()))
			publishRetrying(t, hub, "3", "4")
			expect(t, receive(t, sub, strings.Count(c.want, " ")+1), c.want)
			expect(t, replay(t, newHub(t, open(t, location, "", mercure.Retention{})), mercure.Earliest), "3 4")
		})
	}
}

// A transaction that commits in the middle of Publish leaves a record, and the state from before it.
func TestSQLiteRecoversFromACommitDuringPublish(t *testing.T) {
	location := sqliteLocation(t)
	db := openSQLite(t, location)
	must(db.Exec("CREATE TABLE saved (name, state, retention)"))
	store := must(sqlitestore.New(t.Context(), db))
	hub := newHub(t, store)
	sub := subscribe(t, hub)

	tx := must(db.Begin())
	must(tx.Exec("INSERT INTO saved SELECT * FROM mercure_logs"))
	must(store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: "1"}))
	must(tx.Exec("REPLACE INTO mercure_logs SELECT * FROM saved"))
	check(t, tx.Commit())

	must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "2"}))
	expect(t, receive(t, sub, 1), "GAP")
	expect(t, replay(t, hub, mercure.Earliest), "1 2")
	expect(t, replay(t, newHub(t, open(t, location, "", mercure.Retention{})), mercure.Earliest), "1 2")
}

func TestSQLiteSetUpsThatCannotWork(t *testing.T) {
	path := filepath.Join(t.TempDir(), "app.db")
	publishFromACommand(t, "file:"+path)
	expectOpenError(t, "file:"+path+"?mode=ro", "a pool that may write")
	must(openSQLite(t, path).Exec("UPDATE mercure_format SET version = 2"))
	expectOpenError(t, "file:"+path, "format 2")

	check(t, os.WriteFile(path, []byte(strings.Repeat("not a database\n", 100)), 0o600))
	expectOpenError(t, "file:"+path, "not a database")
	if _, err := sqlitestore.New(t.Context(), nil); err == nil {
		t.Error("a nil database was accepted")
	}
}

func TestSQLiteWarnsOfAPoolWithNoBusyTimeout(t *testing.T) {
	_, log := loggedHub(t, open(t, "file:"+filepath.Join(t.TempDir(), "app.db"), "", mercure.Retention{}))
	expectLogged(t, log, "busy_timeout(5000)", 1)
	_, log = loggedHub(t, open(t, sqliteLocation(t), "", mercure.Retention{}))
	expectNoWarning(t, log)
}

func TestSQLiteIsReadWhileRecordsAreDueAndTheLockIsHeld(t *testing.T) {
	location := sqliteLocation(t)
	publishFromACommand(t, location, "1", "2", "3")
	store, db := open(t, location, "", mercure.Retention{}), openSQLite(t, location)
	must(db.Exec("UPDATE mercure_logs SET retention = '1 1000 0 1 1'"))
	tx := must(db.Begin())
	defer func() { _ = tx.Rollback() }()
	must(tx.Exec("DELETE FROM mercure_format"))
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Patience/4)
	defer cancel()
	if records, _, err := store.Read(ctx, mercure.Range{Count: 9, Bytes: 1000}); len(records) != 3 {
		t.Errorf("got %d records, %v", len(records), err)
	}
}

func TestSQLiteDropsABoundedAmountInEachCall(t *testing.T) {
	t.Parallel()
	expectGradualTrim(t, sqliteLocation(t), mercure.Retention{Count: 10})
}
