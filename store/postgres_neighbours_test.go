package store_test

import (
	"context"
	"errors"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/pgstore"
)

// These tests run the store beside what else happens in a database.
func TestPostgresNeighbours(t *testing.T) {
	t.Parallel()
	server := testkit.Postgres(t, "-c", "fsync=off")
	for name, test := range map[string]func(*testing.T, database){
		"Repack":                            testRepack,
		"RepackWithTheSecondEdition":        testRepackWithTheSecondEdition,
		"TablesRewritten":                   testTablesRewritten,
		"StateDeleted":                      testStateDeleted,
		"StateRestoredBehindTheRecords":     testStateRestoredBehindTheRecords,
		"HiddenOutbox":                      testHiddenOutbox,
		"ReadOnlyServerKeepsItsConnections": testReadOnlyServerKeepsItsConnections,
		"HistoryDeleted":                    testHistoryDeleted,
		"RowLevelSecurity":                  testRowLevelSecurity,
		"GrantsToOthers":                    testGrantsToOthers,
		"NotifyWaitsItsTurn":                testNotifyWaitsItsTurn,
		"ConnectionsToADemotedServer":       testConnectionsToADemotedServer,
	} {
		t.Run(name, func(t *testing.T) { test(t, newDatabase(t, server, "")) })
	}
}

// expectNothingLostDuring runs maintenance while one node publishes and another reads.
func expectNothingLostDuring(t *testing.T, url string, maintain func()) {
	writer, log := loggedHub(t, open(t, url, "log", mercure.Retention{}))
	retain(t, writer, "/value", "kept")
	cursor, reader := writer.Cursor(), open(t, url, "log", mercure.Retention{})
	var (
		wg   sync.WaitGroup
		want []string
	)
	ctx, stop := context.WithCancel(t.Context())
	wg.Go(func() {
		for ctx.Err() == nil {
			want = append(want, strconv.Itoa(len(want)))
			if _, err := writer.Publish(t.Context(), mercure.Update{Topic: "a", Data: want[len(want)-1]}); err != nil {
				t.Error(err)
			}
		}
	})
	wg.Go(func() {
		for ctx.Err() == nil {
			if values, _, err := reader.(mercure.ValueStore).ReadValues(t.Context(), mercure.Range{Count: 1, Bytes: 1}); err == nil && len(values) != 1 {
				t.Error("a read found no value")
			}
		}
	})
	func() {
		defer wg.Wait()
		defer stop()
		maintain()
	}()
	fresh := newHub(t, reader)
	if got := replay(t, fresh, cursor); got != strings.Join(want, " ") {
		t.Errorf("of %d updates, the history has %.60q", len(want), got)
	}
	expect(t, currentValues(t, fresh), "kept")
	expectLogged(t, log, "lost records", 0)
}

func (d database) repack() {
	testkit.PostgresExtension(d.t, "pg_repack")
	d.exec("CREATE EXTENSION pg_repack")
	for range 2 {
		d.runTool("pg_repack", nil, "--no-kill-backend", "-t", "mercure_records", "-t", "mercure_state", "-t", "mercure_outbox")
	}
}

func testRepack(t *testing.T, d database) { expectNothingLostDuring(t, d.url(), d.repack) }

func testRepackWithTheSecondEdition(t *testing.T, d database) {
	d.exec(string(must(os.ReadFile("testdata/format2.sql"))))
	expectNothingLostDuring(t, d.urlAs(d.newRole()), d.repack)
}

// The rows of a table that ALTER TABLE has rewritten are invisible to earlier snapshots too.
func testTablesRewritten(t *testing.T, d database) {
	expectNothingLostDuring(t, d.url(), func() {
		for range 5 {
			for _, table := range []string{"mercure_records", "mercure_state"} {
				d.exec("BEGIN; ALTER TABLE " + table + " ALTER log TYPE text COLLATE \"C\" USING log || ''; SELECT pg_sleep(0.02); COMMIT")
			}
		}
	})
}

func testStateDeleted(t *testing.T, d database) {
	hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
	retain(t, hub, "/value", "kept")
	publishRetrying(t, hub, "old")
	cursor := hub.Cursor()
	d.exec("DELETE FROM mercure_state")
	publishRetrying(t, hub, "new")
	expect(t, replay(t, hub, cursor), "GAP kept old new")
	expect(t, currentValues(t, newHub(t, open(t, d.url(), "", mercure.Retention{}))), "kept")
}

// A restore of the data alone loads mercure_records first, and a running node may publish before mercure_state follows.
func testStateRestoredBehindTheRecords(t *testing.T, d database) {
	hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
	publishRetrying(t, hub, "1", "2", "3")
	d.exec("CREATE TABLE dump AS TABLE mercure_state; DELETE FROM mercure_state")
	publishRetrying(t, hub, "between")
	d.exec("INSERT INTO mercure_state TABLE dump")
	publishRetrying(t, hub, "after")
	expect(t, replay(t, hub, mercure.Earliest), "1 2 3 between after")
}

func testHiddenOutbox(t *testing.T, d database) {
	d.exec(pgstore.MigrationSQL() + "ALTER TABLE mercure_outbox ENABLE ROW LEVEL SECURITY")
	store := pgStore(t, newPool(t, d.urlAs(d.newRole())))
	_, log := loggedHub(t, store)
	expectLogged(t, log, "hides mercure_outbox", 1)
	d.exec("CREATE POLICY hub ON mercure_outbox USING (true)")
	if warnings := must(store.Check(t.Context())); warnings != nil {
		t.Errorf("with a policy: %q", warnings)
	}
}

func testReadOnlyServerKeepsItsConnections(t *testing.T, d database) {
	pool := newPool(t, d.url())
	hub := newHub(t, pgStore(t, pool))
	d.exec("ALTER DATABASE " + d.name + " SET default_transaction_read_only = on")
	pool.Reset()
	before := pool.Stat().NewConnsCount()
	for range 50 {
		if _, err := hub.Publish(t.Context(), mercure.Update{Topic: "a"}); err == nil {
			t.Fatal("a read-only server took an update")
		}
	}
	if opened := pool.Stat().NewConnsCount() - before; opened > 15 {
		t.Errorf("the pool opened %d connections", opened)
	}
}

func testHistoryDeleted(t *testing.T, d database) {
	hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
	retain(t, hub, "/value", "kept")
	publishRetrying(t, hub, "old")
	cursor := hub.Cursor()
	d.exec("DELETE FROM mercure_records WHERE lane = 1")
	publishRetrying(t, hub, "new")
	expect(t, replay(t, hub, cursor), "GAP kept new")
	expect(t, currentValues(t, newHub(t, open(t, d.url(), "", mercure.Retention{}))), "kept")
}

func testRowLevelSecurity(t *testing.T, d database) {
	d.exec(pgstore.MigrationSQL())
	hub := newHub(t, open(t, d.urlAs(d.newRole()), "", mercure.Retention{}))
	retain(t, hub, "/value", "kept")
	for _, table := range []string{"mercure_records", "mercure_state"} {
		cursor := hub.Cursor()
		d.exec("ALTER TABLE " + table + " ENABLE ROW LEVEL SECURITY")
		_, publishErr := hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "refused"})
		for _, err := range []error{publishErr, hub.Health(t.Context())} {
			if !errors.Is(err, mercure.ErrUnavailable) || !strings.Contains(err.Error(), "row-level security") {
				t.Errorf("while the rows of %s are hidden, got %v", table, err)
			}
		}
		d.exec("CREATE POLICY hub ON " + table + " USING (true)")
		publishRetrying(t, hub, "after")
		expect(t, replay(t, hub, cursor), "after")
	}
	expect(t, currentValues(t, newHub(t, open(t, d.url(), "", mercure.Retention{}))), "kept")
	publishRetrying(t, newHub(t, open(t, d.urlAs(d.newRole()), "another", mercure.Retention{})), "a new log works under a policy")
}

func testGrantsToOthers(t *testing.T, d database) {
	anon := uniqueName()
	d.exec("CREATE ROLE " + anon + "; ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO " + anon)
	store := pgStore(t, newPool(t, d.url()))
	d.newRole() // another node's role is no reason to warn
	for _, grantee := range []string{anon, "PUBLIC"} {
		d.exec("GRANT SELECT ON mercure_records TO " + grantee)
		warnings := must(store.Check(t.Context()))
		if len(warnings) != 1 || !strings.Contains(warnings[0], "open to "+grantee+", and") {
			t.Fatalf("got %q", warnings)
		}
		_, cure, _ := strings.Cut(warnings[0], "; run ")
		cure, _, _ = strings.Cut(cure, ", or give")
		d.exec(cure)
		if warnings := must(store.Check(t.Context())); warnings != nil {
			t.Errorf("after the cure: %q", warnings)
		}
	}

	// The manual's way to a schema of its own.
	withHub(t, d.url(), func(hub *mercure.Hub) { publishRetrying(t, hub, "moved") })
	d.exec("GRANT ALL ON " + allTables + " TO " + anon + "; CREATE SCHEMA mercure")
	for table := range strings.SplitSeq(allTables, ",") {
		d.exec("ALTER TABLE " + table + " SET SCHEMA mercure")
	}
	hub, log := loggedHub(t, open(t, d.url()+"&search_path=mercure", "", mercure.Retention{}))
	expect(t, replay(t, hub, mercure.Earliest), "moved")
	expectNoWarning(t, log)
}

// A transaction that has notified holds a lock for the whole cluster while it commits.
// The test makes such a commit slow: it waits for a synchronous standby that does not exist.
func testNotifyWaitsItsTurn(t *testing.T, _ database) {
	server := testkit.Postgres(t, "-c", "fsync=off", "-c", "synchronous_standby_names=absent", "-c", "synchronous_commit=local")
	d := database{t, server, "postgres"}
	hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
	slow, watcher := d.conn(t), d.conn(t)
	waitFor := func(condition string) {
		testkit.Eventually(t, condition, func() (found bool) {
			check(t, watcher.QueryRow(t.Context(), "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE "+condition+")").Scan(&found))
			return found
		})
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	defer d.exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	wg.Go(func() {
		_, _ = slow.Exec(t.Context(), "BEGIN; SET LOCAL synchronous_commit = on; CREATE TABLE jobs (); NOTIFY jobs; COMMIT")
	})
	waitFor("wait_event = 'SyncRep'")
	wg.Go(func() {
		if _, err := hub.Publish(t.Context(), mercure.Update{Topic: "a"}); err != nil {
			t.Error(err)
		}
	})
	waitFor("wait_event = 'object' AND query_start < now() - interval '300 ms'")
}

// Some services demote a server by making it read-only, and leave its connections open.
func testConnectionsToADemotedServer(t *testing.T, d database) {
	pool := newPool(t, d.url())
	hub := newHub(t, pgStore(t, pool))
	var conns []*pgxpool.Conn
	for range pool.Stat().MaxConns() {
		conns = append(conns, must(pool.Acquire(t.Context())))
	}
	for _, conn := range conns {
		must(conn.Exec(t.Context(), "SET default_transaction_read_only = on"))
		conn.Release()
	}
	testkit.Eventually(t, "the node is healthy", func() bool { return hub.Health(t.Context()) == nil })
	publishRetrying(t, hub, "after")
}

func TestPostgresDoesNotRepeatACommitWhoseReplyPgpoolLost(t *testing.T) {
	t.Parallel()
	server := testkit.Postgres(t, "-c", "fsync=off", "-c", "synchronous_standby_names=absent", "-c", "synchronous_commit=local")
	d, link := database{t, server, "postgres"}, testkit.NewProxy(t, server.Addr)
	hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
	_, port, _ := net.SplitHostPort(link.Addr)
	pool := newPool(t, testkit.Pgpool(t, port).URL())
	store := pgStore(t, pool, pgstore.WithPolling(time.Second))

	// The commit is stored, and then waits for a standby, so that the link can be cut before its reply.
	for _, conn := range pool.AcquireAllIdle(t.Context()) {
		must(conn.Exec(t.Context(), "SET synchronous_commit = on"))
		conn.Release()
	}
	done := make(chan error, 1)
	go func() {
		_, err := store.Append(t.Context(), []mercure.Record{must(hub.NewRecord(mercure.Update{Topic: "a", Data: "once"}))})
		done <- err
	}()
	watcher := d.conn(t)
	testkit.Eventually(t, "the commit waits", func() (found bool) {
		check(t, watcher.QueryRow(t.Context(), "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep')", pgx.QueryExecModeExec).Scan(&found))
		return found
	})
	link.SetDown(false)
	d.exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	if err := <-done; err == nil || !strings.Contains(err.Error(), "XX000") {
		t.Errorf("Append gave %v", err)
	}
	publishRetrying(t, hub, "next")
	expect(t, replay(t, hub, mercure.Earliest), "once next")
}
