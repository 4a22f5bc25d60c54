package store_test

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/pgstore"
)

func TestPostgresAroundAMigration(t *testing.T) {
	t.Parallel()
	server := testkit.Postgres(t, "-c", "fsync=off")
	for name, test := range map[string]func(*testing.T, database){
		"ValuesAreReadBeforeTheMigrationIsNoticed": valuesBeforeTheMigrationIsNoticed,
		"AnOldDumpUnderAMixedCluster":              oldDumpUnderAMixedCluster,
		"ARoleThatMayNotMigrateTheSecondEdition":   secondEditionWithoutMigration,
		"ASecondEditionDumpUnderARunningNode":      secondEditionDumpUnderARunningNode,
		"ALaterFormatWithOtherTables":              laterFormatWithOtherTables,
		"AnOldNodeStillWaitsForALock":              oldNodeWaitsForALock,
	} {
		t.Run(name, func(t *testing.T) { test(t, newDatabase(t, server, "")) })
	}
}

func (d database) conn(t *testing.T) *pgx.Conn {
	conn := must(pgx.Connect(t.Context(), d.url()))
	t.Cleanup(func() { _ = conn.Close(t.Context()) })
	return conn
}

// oldWrite is the call with which a node of the first release appends.
const oldWrite = `SELECT epoch FROM mercure_write('log', (random() * 1e15)::bigint + 1, 16, 100000, 268435456, 0, '{}', '{}', '{}')`

func valuesBeforeTheMigrationIsNoticed(t *testing.T, d database) {
	d.loadFirstRelease()
	unaware := open(t, d.urlAs(d.newRole()), "log", mercure.Retention{}) // this role is not allowed to migrate
	d.exec(pgstore.MigrationSQL())
	retain(t, newHub(t, open(t, d.url(), "log", mercure.Retention{})), "/a", "value")
	values, _, err := unaware.(mercure.ValueStore).ReadValues(t.Context(), mercure.Range{Count: 10, Bytes: 1000})
	check(t, err)
	if len(values) != 1 {
		t.Errorf("it read %d values", len(values))
	}
}

func oldDumpUnderAMixedCluster(t *testing.T, d database) {
	d.loadFirstRelease()
	d.exec(oldWrite)
	dump := d.runTool("pg_dump", nil, "-Fc")
	hub := newHub(t, open(t, d.url(), "log", mercure.Retention{}))
	d.runTool("pg_restore", dump, "--clean", "--single-transaction")
	publishRetrying(t, hub, "before")
	cursor, old, epochs := hub.Cursor(), d.conn(t), map[int64]bool{}
	var want []string
	for n := range 10 {
		var epoch int64
		check(t, old.QueryRow(t.Context(), oldWrite).Scan(&epoch))
		epochs[epoch] = true
		want = append(want, strconv.Itoa(n))
		publishRetrying(t, hub, want[n])
	}
	if len(epochs) > 1 {
		t.Errorf("an old node saw %d epochs", len(epochs))
	}
	expect(t, replay(t, hub, cursor), strings.Join(want, " "))
}

func secondEditionWithoutMigration(t *testing.T, d database) {
	d.exec(string(must(os.ReadFile("testdata/format2.sql"))))
	url := d.urlAs(d.newRole())
	expect(t, currentValues(t, checkFixture(t, url, string(must(os.ReadFile("testdata/format2.sql.cursor"))))), "current")
	hub, log := loggedHub(t, open(t, url, "", mercure.Retention{}))
	expectLogged(t, log, "those of edition 2", 1)
	sub := subscribe(t, hub)
	retain(t, hub, "/v/c", "1")
	d.exec(pgstore.MigrationSQL())
	retain(t, hub, "/v/c", "2")
	publishRetrying(t, newHub(t, open(t, url, "", mercure.Retention{})), "3")
	expect(t, receive(t, sub, 3), "1 2 3")
}

func secondEditionDumpUnderARunningNode(t *testing.T, d database) {
	d.exec(string(must(os.ReadFile("testdata/format2.sql"))))
	dump := d.runTool("pg_dump", nil, "-Fc")
	hub, log := loggedHub(t, open(t, d.url(), "", mercure.Retention{}))
	d.runTool("pg_restore", dump, "--clean", "--single-transaction")
	expect(t, replay(t, hub, publishRetrying(t, hub, "1", "2")), "")
	expect(t, currentValues(t, hub), "current")
	expectLogged(t, log, "could not be replaced", 0)
	var edition int
	check(t, d.conn(t).QueryRow(t.Context(), "SELECT mercure_edition()").Scan(&edition))
	expect(t, strconv.Itoa(edition), "3")
}

func laterFormatWithOtherTables(t *testing.T, d database) {
	d.exec(pgstore.MigrationSQL())
	d.exec("UPDATE mercure_format SET version = 2; DROP TABLE mercure_outbox; DROP FUNCTION mercure_read")
	expectOpenError(t, d.url(), "format 2")
	d.exec(pgstore.MigrationSQL())
	var made bool
	check(t, d.conn(t).QueryRow(t.Context(), "SELECT to_regclass('mercure_outbox') IS NOT NULL").Scan(&made))
	if made {
		t.Error("a table was made among those of a later format")
	}
}

// An old node must wait for the lock because, unlike a new node, it would not retry after a timeout.
func oldNodeWaitsForALock(t *testing.T, d database) {
	d.exec(pgstore.MigrationSQL())
	holder, node, watcher := d.conn(t), d.conn(t), d.conn(t)
	must(node.Exec(t.Context(), oldWrite))
	must(holder.Exec(t.Context(), "BEGIN; LOCK mercure_state"))
	done := make(chan error, 1)
	go func() {
		_, err := node.Exec(t.Context(), oldWrite)
		done <- err
	}()
	testkit.Eventually(t, "it has waited for 300 ms, or given up", func() bool {
		var waited bool
		check(t, watcher.QueryRow(t.Context(), "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query_start < now() - interval '300 ms')").Scan(&waited))
		return waited || len(done) > 0
	})
	must(holder.Exec(t.Context(), "COMMIT"))
	check(t, <-done)
}
