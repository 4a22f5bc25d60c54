package store_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/pgstore"
)

const allTables = "mercure_format, mercure_state, mercure_records, mercure_outbox"

// A database is a newly created database on a server that tests share.
type database struct {
	t      *testing.T
	server *testkit.Server
	name   string
}

func uniqueName() string { return "x" + strings.ToLower(rand.Text()) }

func newDatabase(t *testing.T, server *testkit.Server, options string) database {
	d := database{t, server, uniqueName()}
	database{t, server, "postgres"}.exec("CREATE DATABASE " + d.name + " " + options)
	return d
}

func (d database) urlAs(role string) string {
	return "postgres://" + role + "@" + d.server.Addr + "/" + d.name + "?sslmode=disable"
}

func (d database) url() string { return d.urlAs("test") }

func (d database) exec(sql string) {
	d.t.Helper()
	conn := must(pgx.Connect(d.t.Context(), d.url()))
	defer conn.Close(d.t.Context())
	_, err := conn.Exec(d.t.Context(), sql)
	check(d.t, err)
}

// runTool runs one of PostgreSQL's programs on the database.
func (d database) runTool(name string, input []byte, args ...string) []byte {
	d.t.Helper()
	cmd, log := exec.Command(testkit.PostgresProgram(d.t, name), append(args, "-h", "127.0.0.1", "-p", d.server.Port(), "-U", "test", "-d", d.name)...), new(testkit.Log)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), log
	out, err := cmd.Output()
	if err != nil {
		d.t.Fatalf("%s: %v\n%s", name, err, log)
	}
	return out
}

// loadFirstRelease fills the database as the first release did.
func (d database) loadFirstRelease() { d.exec(string(must(os.ReadFile("testdata/format1.sql")))) }

// newRole creates a role with the grants that the manual lists, and returns its name.
func (d database) newRole() string {
	role := uniqueName()
	d.exec("CREATE ROLE " + role + " LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC;" + strings.ReplaceAll(manualCodeBlock("sql"), "TO app", "TO "+role))
	return role
}

func TestPostgresSetUps(t *testing.T) {
	t.Parallel()
	server := testkit.Postgres(t, "-c", "max_prepared_transactions=2", "-c", "fsync=off")
	for name, test := range map[string]func(*testing.T, database){
		"RestoreOfTheData":                 testRestoreOfTheData,
		"RestoreOfAReleasedDump":           testRestoreOfAReleasedDump,
		"CopyFromATemplate":                testCopyFromATemplate,
		"RowsPutBackByHand":                testRowsPutBackByHand,
		"TablesEmptied":                    testTablesEmptied,
		"SchemaAlone":                      testSchemaAlone,
		"OwnSchemas":                       testOwnSchemas,
		"RoleThatMayNotMigrate":            testRoleThatMayNotMigrate,
		"RoleThatMayNotCreate":             testRoleThatMayNotCreate,
		"MigrationBesideAnOpenTransaction": testMigrationBesideAnOpenTransaction,
		"LaterEditionIsLeftAlone":          testLaterEditionIsLeftAlone,
		"TransactionsDoNotNotify":          testTransactionsDoNotNotify,
		"HubGivesWayInADeadlock":           testHubGivesWayInADeadlock,
		"NoWrites":                         testNoWrites,
		"BoundedAmountIsDroppedInEachCall": func(t *testing.T, d database) {
			expectGradualTrim(t, d.url(), mercure.Retention{Age: time.Millisecond})
		},
		"ShrunkRetentionIsAppliedInTheSameWay": func(t *testing.T, d database) { expectGradualTrim(t, d.url(), mercure.Retention{Count: 5}) },
	} {
		t.Run(name, func(t *testing.T) { test(t, newDatabase(t, server, "")) })
	}
}

// expectGapAfterRestore checks that a client which received 1 2 3 gets a gap when the log is
// restored to 1 while no hub runs. restore returns the URL of the restored database.
func expectGapAfterRestore(t *testing.T, d database, backUp func(), restore func() string) {
	var early, late string
	withHub(t, d.url(), func(hub *mercure.Hub) { publishRetrying(t, hub, "1"); early = hub.Cursor() })
	backUp()
	withHub(t, d.url(), func(hub *mercure.Hub) { publishRetrying(t, hub, "2", "3"); late = hub.Cursor() })
	withHub(t, restore(), func(hub *mercure.Hub) {
		publishRetrying(t, hub, "4", "5", "6")
		expect(t, replay(t, hub, late), "GAP 1 4 5 6")
		expect(t, replay(t, hub, early), "4 5 6")
	})
}

func testRestoreOfTheData(t *testing.T, d database) {
	var dump []byte
	expectGapAfterRestore(t, d, func() { dump = d.runTool("pg_dump", nil, "-Fc") }, func() string {
		d.exec("TRUNCATE " + allTables)
		d.runTool("pg_restore", dump, "--data-only")
		return d.url()
	})
}

func testCopyFromATemplate(t *testing.T, d database) {
	var address string
	expectGapAfterRestore(t, d, func() { address = newDatabase(t, d.server, "TEMPLATE "+d.name).url() }, func() string { return address })
}

func testRowsPutBackByHand(t *testing.T, d database) {
	expectGapAfterRestore(t, d, func() { d.exec("CREATE TABLE s AS TABLE mercure_state; CREATE TABLE r AS TABLE mercure_records") }, func() string {
		d.exec("DELETE FROM mercure_state; DELETE FROM mercure_records; INSERT INTO mercure_state TABLE s; INSERT INTO mercure_records TABLE r")
		return d.url()
	})
}

func testRestoreOfAReleasedDump(t *testing.T, d database) {
	d.loadFirstRelease()
	dump := d.runTool("pg_dump", nil, "-Fc")
	hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
	lost := publishRetrying(t, hub, "lost")
	d.runTool("pg_restore", dump, "--clean", "--single-transaction")
	publishRetrying(t, hub, "after")
	if got := replay(t, hub, lost); !strings.HasPrefix(got, "GAP") || !strings.HasSuffix(got, " after") || strings.Contains(got, "lost") {
		t.Errorf("got %q", got)
	}
}

func testTablesEmptied(t *testing.T, d database) {
	for _, empty := range []string{"TRUNCATE " + allTables, "TRUNCATE " + allTables + " RESTART IDENTITY", "DELETE FROM mercure_records"} {
		withHub(t, d.url(), func(running *mercure.Hub) {
			publishRetrying(t, running, "old")
			cursor := running.Cursor()
			d.exec(empty)
			publishRetrying(t, running, "new")
			expect(t, replay(t, running, cursor), "GAP new")
		})
		d.exec(empty)
		withHub(t, d.url(), func(fresh *mercure.Hub) {
			publishRetrying(t, fresh, "1")
			expect(t, replay(t, fresh, mercure.Earliest), "1")
		})
	}
	d.exec("DROP TABLE " + allTables + " CASCADE")
	withHub(t, d.url(), func(hub *mercure.Hub) { publishRetrying(t, hub, "1") })
}

func testSchemaAlone(t *testing.T, d database) {
	withHub(t, d.url(), func(hub *mercure.Hub) { publishRetrying(t, hub, "old") })
	copied := newDatabase(t, d.server, "")
	copied.runTool("pg_restore", d.runTool("pg_dump", nil, "-Fc", "--schema-only"))
	withHub(t, copied.urlAs(copied.newRole()), func(hub *mercure.Hub) {
		publishRetrying(t, hub, "1")
		expect(t, replay(t, hub, mercure.Earliest), "1")
	})
}

func testOwnSchemas(t *testing.T, d database) {
	owner := uniqueName()
	d.exec("CREATE ROLE " + owner + " LOGIN; CREATE SCHEMA AUTHORIZATION " + owner)
	withHub(t, d.urlAs(owner), func(hub *mercure.Hub) { publishRetrying(t, hub, "1") })
	withHub(t, d.url()+"&search_path="+owner, func(hub *mercure.Hub) { publishRetrying(t, hub, "2") }) // as another $user
	d.exec("ALTER SCHEMA " + owner + ` RENAME TO "Old copy"; CREATE SCHEMA AUTHORIZATION ` + owner)
	live := newHub(t, open(t, d.urlAs(owner), "", mercure.Retention{}))
	withHub(t, d.url()+`&search_path=%22Old%20copy%22`, func(hub *mercure.Hub) {
		publishRetrying(t, hub, "3")
		expect(t, replay(t, hub, mercure.Earliest), "1 2 3")
	})
	expect(t, replay(t, live, mercure.Earliest), "")
}

func testRoleThatMayNotMigrate(t *testing.T, d database) {
	d.loadFirstRelease()
	pool := newPool(t, d.urlAs(d.newRole()))
	checkFixture(t, pool.Config().ConnString(), string(must(os.ReadFile("testdata/format1.sql.cursor"))))
	store := pgStore(t, pool)
	hub, log := loggedHub(t, store)
	expectLogged(t, log, "run pgstore.MigrationSQL()", 1)
	sub := subscribe(t, hub)
	publishInTx := func(data string) {
		check(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
			_, err := store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: data})
			return err
		}))
	}
	publishInTx("1")
	publishRetrying(t, hub, "2")

	d.exec("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC")
	for range 2 {
		d.exec(pgstore.MigrationSQL())
	}
	publishInTx("3")
	publishRetrying(t, hub, "4")
	expect(t, receive(t, sub, 4), "1 2 3 4")
	if warnings, err := store.Check(t.Context()); warnings != nil || err != nil {
		t.Errorf("after the migration: %q, %v", warnings, err)
	}
}

func testRoleThatMayNotCreate(t *testing.T, d database) {
	role := uniqueName()
	d.exec("CREATE ROLE " + role + " LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
	expectOpenError(t, d.urlAs(role), "MigrationSQL")
	d.exec(pgstore.MigrationSQL())
	expectOpenError(t, d.urlAs(role), "SELECT, INSERT and DELETE")
}

func testMigrationBesideAnOpenTransaction(t *testing.T, d database) {
	d.loadFirstRelease()
	tx := must(newPool(t, d.url()).Begin(t.Context()))
	defer func() { _ = tx.Rollback(context.Background()) }()
	must(tx.Exec(t.Context(), "LOCK "+allTables+" IN ROW EXCLUSIVE MODE"))
	var wg sync.WaitGroup
	for range 6 {
		wg.Go(func() {
			_, log := loggedHub(t, open(t, d.url()+"&lock_timeout=10s", "", mercure.Retention{}))
			expectNoWarning(t, log)
		})
	}
	wg.Wait()
}

func testLaterEditionIsLeftAlone(t *testing.T, d database) {
	d.exec(pgstore.MigrationSQL() + "CREATE OR REPLACE FUNCTION mercure_edition() RETURNS integer LANGUAGE sql AS 'SELECT 99';" + pgstore.MigrationSQL())
	withHub(t, d.url(), func(hub *mercure.Hub) { publishRetrying(t, hub, "1") })
	var edition int
	check(t, newPool(t, d.url()).QueryRow(t.Context(), "SELECT mercure_edition()").Scan(&edition))
	if edition != 99 {
		t.Error("the edition is", edition)
	}
}

// PostgreSQL refuses to prepare a transaction that has notified.
func testTransactionsDoNotNotify(t *testing.T, d database) {
	pool, listener := newPool(t, d.url()), must(pgx.Connect(t.Context(), d.url()))
	defer listener.Close(t.Context())
	for _, options := range [][]pgstore.Option{nil, {pgstore.WithPolling(time.Second), pgstore.WithName("polled")}} {
		must(listener.Exec(t.Context(), "UNLISTEN mercure"))
		if options != nil {
			must(listener.Exec(t.Context(), "LISTEN mercure"))
		}
		store := pgStore(t, pool, options...)
		hub := newHub(t, store)
		sub, tx := subscribe(t, hub), must(pool.Begin(t.Context()))
		must(store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: "prepared"}))
		must(tx.Exec(t.Context(), "PREPARE TRANSACTION 'one'"))
		_ = tx.Rollback(t.Context()) // which only gives the connection back
		d.exec("COMMIT PREPARED 'one'")
		expect(t, receive(t, sub, 1), "prepared")
		publishRetrying(t, hub, "direct")
	}
	d.exec("NOTIFY mercure, 'end'")
	expect(t, must(listener.WaitForNotification(t.Context())).Payload, "end")
}

// The application waits first, so that the server would choose it to fail.
func testHubGivesWayInADeadlock(t *testing.T, d database) {
	hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
	var wg sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	wg.Go(func() {
		for ctx.Err() == nil {
			if _, err := hub.Publish(t.Context(), mercure.Update{Topic: "a"}); err != nil {
				t.Error(err)
			}
		}
	})
	for range 5 {
		d.exec("SET deadlock_timeout = '500ms'; BEGIN; LOCK mercure_outbox; SELECT pg_sleep(0.02); LOCK mercure_state, mercure_records; COMMIT")
	}
	stop()
	wg.Wait()
}

func testNoWrites(t *testing.T, d database) {
	d.exec(pgstore.MigrationSQL())
	role := d.newRole()
	expectOutage(t, open(t, d.urlAs(role), "", mercure.Retention{}), "permission denied",
		func() { d.exec("REVOKE INSERT ON mercure_records FROM " + role) }, func() { d.exec("GRANT INSERT ON mercure_records TO " + role) })

	idle := newHub(t, open(t, d.urlAs(role), "", mercure.Retention{}))
	d.exec("ALTER ROLE " + role + " SET default_transaction_read_only = on; SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '" + role + "'")
	testkit.Eventually(t, "Health tells, with nothing published", func() bool {
		err := idle.Health(t.Context())
		return err != nil && strings.Contains(err.Error(), "read-only")
	})
}
