package sqlitesuite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func (s setUp) testTransactions(t *testing.T) {
	a := s.start(t, newPath(t))
	hub := a.hub()
	sub := subscribe(t, hub, mercure.Filter{})
	publish := func(tx *sql.Tx, data, key string) string {
		return testkit.Must(a.store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: data, IdempotencyKey: key, Retain: true}))
	}

	tx := testkit.Must(a.db.Begin())
	publish(tx, "undone", "key")
	testkit.Check(t, tx.Rollback())
	if _, err := a.store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a"}); !errors.Is(err, sql.ErrTxDone) {
		t.Errorf("after the end of the transaction, got %v", err)
	}

	tx = testkit.Must(a.db.Begin())
	if _, err := a.store.InTx(hub, tx).Publish(t.Context(), mercure.Update{}); !errors.Is(err, mercure.ErrInvalid) {
		t.Errorf("a bad update gave %v", err)
	}
	first := publish(tx, "first", "key")
	testkit.Must(tx.Exec("SAVEPOINT inner_work"))
	publish(tx, "undone", "")
	testkit.Must(tx.Exec("ROLLBACK TO inner_work"))
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() { publish(tx, "parallel", "") })
	}
	wg.Wait()
	publish(tx, "last", "")
	if id := publish(tx, "repeat", "key"); id != first {
		t.Errorf("a repeat got the id %s, want %s", id, first)
	}
	testkit.Check(t, tx.Commit())

	testkit.Must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "repeat", IdempotencyKey: "key"}))
	testkit.Must(hub.Publish(t.Context(), mercure.Update{Topic: "b", Data: "end"}))
	expect(t, sub, "first parallel parallel parallel last end")
	expect(t, subscribe(t, hub, mercure.Filter{Latest: true}), "last")
}

const createCounterSQL = "CREATE TABLE counter AS SELECT 0 AS n"

// increment adds one to the counter, and publishes the result. It tries again while the database is locked.
func (a app) increment(hub *mercure.Hub) {
	for {
		err := func() error {
			tx, err := a.db.Begin()
			if err != nil {
				return err
			}
			defer func() { _ = tx.Rollback() }()
			var n string
			if err := tx.QueryRow("UPDATE counter SET n = n + 1 RETURNING n").Scan(&n); err != nil {
				return err
			}
			if _, err := a.store.InTx(hub, tx).Publish(context.Background(), mercure.Update{Topic: "counter", Data: n}); err != nil {
				return err
			}
			return tx.Commit()
		}()
		if err == nil {
			return
		}
		if !strings.Contains(err.Error(), "locked") {
			a.t.Error(err)
			return
		}
		time.Sleep(time.Millisecond)
	}
}

func countUpTo(n int) string {
	numbers := make([]string, n)
	for i := range numbers {
		numbers[i] = strconv.Itoa(i + 1)
	}
	return strings.Join(numbers, " ")
}

// Two processes have two writers each. Every subscriber must see the counter's values in the database's order.
func (s setUp) testConcurrentWriters(t *testing.T) {
	const perWriter = 25
	path := newPath(t)
	apps := []app{s.start(t, path), s.start(t, path)}
	apps[0].exec(createCounterSQL)
	hubs := []*mercure.Hub{apps[0].hub(), apps[1].hub()}
	subs := []*mercure.Subscription{subscribe(t, hubs[0], mercure.Filter{}), subscribe(t, hubs[1], mercure.Filter{})}
	var wg sync.WaitGroup
	defer wg.Wait()
	for i := range 4 {
		wg.Go(func() {
			for range perWriter {
				apps[i%2].increment(hubs[i%2])
			}
		})
	}
	for _, sub := range subs {
		expect(t, sub, countUpTo(4*perWriter))
	}
}

// writerVariable has the data source name in a process that is started as a writer.
const writerVariable = "MERCURE_TEST_SQLITE_WRITER"

func runWriter(t *testing.T, d Driver, source string) {
	a := d.open(t, source, 1)
	hub := a.hub(mercure.WithPublishOnly())
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // so that it cannot outlive the test
		os.Exit(1)
	}()
	for !t.Failed() {
		a.increment(hub)
		time.Sleep(time.Millisecond) // with a rollback journal, a writer that never pauses keeps readers out
	}
}

func (s setUp) testKilledWriter(t *testing.T, writerTest string) {
	path := newPath(t)
	a := s.start(t, path)
	a.exec(createCounterSQL)
	hub := a.hub()
	sub, progress := subscribe(t, hub, mercure.Filter{}), subscribe(t, hub, mercure.Filter{})
	var committed int
	for range 3 {
		cmd := exec.Command(os.Args[0], "-test.run=^"+writerTest+"$")
		cmd.Env, cmd.Stdout = append(os.Environ(), writerVariable+"="+s.source(path)), os.Stdout
		testkit.Must(cmd.StdinPipe())
		testkit.Start(t, cmd)
		for u, err := range progress.Updates() {
			testkit.Check(t, err)
			if u.Data == fmt.Sprint(committed+10) {
				break
			}
		}
		testkit.Kill(cmd)
		testkit.Eventually(t, "the counter can be read", func() bool { return a.db.QueryRow("SELECT n FROM counter").Scan(&committed) == nil })
	}
	testkit.Must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "end"}))
	expect(t, sub, countUpTo(committed)+" end")
}

// An append that gave up on a lock must not be made once the lock is free, when it would overtake later ones.
func (s setUp) testHeldLock(t *testing.T) {
	a := s.start(t, newPath(t))
	hub := a.hub()
	sub := subscribe(t, hub, mercure.Filter{})
	tx := testkit.Must(a.db.Begin())
	testkit.Must(a.store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: "held"}))
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err := a.store.Append(ctx, []mercure.Record{testkit.Must(hub.NewRecord(mercure.Update{Topic: "a", Data: "late"}))})
	expectError(t, err, "InTx")
	testkit.Check(t, tx.Commit())
	testkit.Check(t, a.store.Close())
	testkit.Must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "next"}))
	expect(t, sub, "held next")
}

func (s setUp) testApplicationState(t *testing.T) {
	a := s.start(t, newPath(t))
	a.exec("CREATE TABLE orders (id INTEGER PRIMARY KEY)")
	hub := a.hub()
	sub := subscribe(t, hub, mercure.Filter{})
	tx := testkit.Must(a.db.Begin())
	testkit.Must(tx.Exec("INSERT INTO orders VALUES (77)"))
	testkit.Must(tx.Exec("DELETE FROM orders WHERE 0")) // ncruces resets last_insert_rowid() with every Exec
	var before, after int
	testkit.Check(t, tx.QueryRow("SELECT last_insert_rowid()").Scan(&before))
	testkit.Must(a.store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: "undone"}))
	if err := tx.QueryRow("SELECT last_insert_rowid()").Scan(&after); err != nil || after != before {
		t.Errorf("last_insert_rowid() went from %d to %d: %v", before, after, err)
	}

	_, err := tx.Exec("INSERT OR ROLLBACK INTO orders VALUES (77)")
	expectError(t, err, "constraint")
	_, err = a.store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: "outside the transaction"})
	expectError(t, err, "rolled the transaction back")
	_ = tx.Rollback()
	testkit.Must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "next"}))
	expect(t, sub, "next")
}

// The hub's reads must not make the application's transactions fail.
func (d Driver) testSharedCache(t *testing.T) {
	if !d.HasSharedCache {
		t.Skip("the driver has no shared cache")
	}
	a := d.open(t, setUp{Driver: d, journalMode: "wal", busyTimeout: "5000"}.source(newPath(t))+"&cache=shared", 0)
	hub := a.hub()
	for range 500 {
		tx := testkit.Must(a.db.Begin())
		_, err := a.store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a"})
		testkit.Check(t, errors.Join(err, tx.Commit()))
	}
}
