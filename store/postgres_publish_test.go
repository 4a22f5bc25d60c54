package store_test

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func TestPostgresPublishFromSQL(t *testing.T) {
	t.Parallel()
	server := testkit.Postgres(t, "-c", "fsync=off")
	for name, test := range map[string]func(*testing.T, database){
		"TheManual": testPublishAsTheManualDoes, "SameAsPublish": testSameAsPublish, "Nulls": testNullArguments,
		"StricterHub": testStricterHub, "RenamedSchema": testPublishInARenamedSchema, "KeysInTransactions": testKeysInTransactions,
	} {
		t.Run(name, func(t *testing.T) { test(t, newDatabase(t, server, "")) })
	}
	t.Run("Latin1", func(t *testing.T) {
		d := newDatabase(t, server, "ENCODING LATIN1 TEMPLATE template0")
		hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
		d.exec("SELECT mercure_publish('a', 'caf' || chr(233), false)")
		expect(t, replay(t, hub, mercure.Earliest), "café")
	})
}

func testPublishAsTheManualDoes(t *testing.T, d database) {
	hub := newHub(t, open(t, d.url(), "", mercure.Retention{}))
	sub := must(hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, Grant: &mercure.Grant{Subscribe: everything}}))
	role := uniqueName()
	d.exec("CREATE TABLE orders (id integer, status text); INSERT INTO orders VALUES (1, 'new'); CREATE ROLE " + role + "; GRANT SELECT, UPDATE ON orders TO " + role)
	if _, err := d.conn(t).Exec(t.Context(), "SET ROLE "+role+"; SELECT mercure_publish('a', 'denied', false)"); err == nil || !strings.Contains(err.Error(), "permission denied") {
		t.Errorf("a role with no grant got %v", err)
	}
	script := strings.ReplaceAll(strings.Join(testkit.CodeBlocks("../docs/database.md", "sql"), ""), "TO billing", "TO "+role)
	script += "SET ROLE " + role + "; BEGIN; UPDATE orders SET status = 'undone'; ROLLBACK; UPDATE orders SET status = 'paid';"
	d.runTool("psql", []byte(script), "-v", "ON_ERROR_STOP=1")
	expect(t, receive(t, sub, 2), `shipped {"id":1,"status":"paid"}`)
}

// randomUpdate returns an update that is often near a limit or a reserved name. PostgreSQL's text cannot hold NUL.
func randomUpdate(random *rand.Rand) mercure.Update {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	topic := func() (text string) {
		if random.IntN(20) == 0 {
			return pick("", "*", strings.Repeat("é", 2048), strings.Repeat("é", 2048)+"x")
		}
		text = pick("", "", "", "/", " ", "//h", "https://h", "HTTP:", "http:/", "https:h", "x://h", "x:", "x:/", "file:", `\\h`, "#", "?")
		for range 1 + random.IntN(3) {
			text += pick("/.well-known/mercure", "/.well-known/mercure", "mercure", "/", "/", "/a", "/..", "../", "./", "/%2e%2E", "/.well-known", "%6dercure", "merc\ture",
				"%2F", `\`, "?q", "#f", " ", "é", "'", "\n", "/subscriptions", "Mercure")
		}
		return text
	}
	u := mercure.Update{Topic: topic(), Private: random.IntN(2) == 0, Retain: random.IntN(4) == 0, Data: pick("", "x", "a\r\nb\n\ndata: é😀", strings.Repeat("x", 127), strings.Repeat("x", 16384))}
	switch random.IntN(12) {
	case 0:
		u.Type = pick("t", "mercure", "Mercure", "a\nb", "a\rb", "\t", strings.Repeat("é", 512), strings.Repeat("é", 513))
	case 1:
		u.IdempotencyKey = pick("k", "é", "\x1f", "\x7f", "\u0085", strings.Repeat("é", 512), strings.Repeat("é", 513))
	case 2:
		u.Alternates = []string{topic(), "b"}
	case 3:
		if random.IntN(20) == 0 {
			u.Alternates = strings.Split(strings.Repeat("a", 999+random.IntN(2)), "")
		} else if random.IntN(20) == 0 {
			u.Data = strings.Repeat("x", 1<<20-len(u.Topic)+random.IntN(2))
		}
	}
	return u
}

// invalidHost matches a topic of randomUpdate whose host is not plain, at the start of the text or after a NUL.
var invalidHost = regexp.MustCompile(`(^|\x00)\s*(\w+:[/\\]*|[/\\]{2,})[^/\x00]*[^\w/.\x00]`)

func testSameAsPublish(t *testing.T, d database) {
	hub, reference := newHub(t, open(t, d.url(), "", mercure.Retention{})), newHub(t, mercure.NewMemoryStore(unlimited))
	conn, random, refusals := d.conn(t), rand.New(rand.NewPCG(1, 2)), 0
	for range 2000 {
		u := randomUpdate(random)
		var id string
		err := conn.QueryRow(t.Context(), "SELECT mercure_publish($1, $2, $3, $4, $5, $6, $7)", u.Topic, u.Data, u.Private, u.Type, u.Alternates, u.Retain, u.IdempotencyKey).Scan(&id)
		if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "22023" {
			refusals++
		} else {
			check(t, err)
		}
		if err != nil && invalidHost.MatchString(u.Topic+"\x00"+strings.Join(u.Alternates, "\x00")) {
			continue // SQL refuses the hub's path after these too, though they are no URLs
		}
		wantID, wantErr := reference.Publish(t.Context(), u)
		if (err == nil) != (wantErr == nil) || u.IdempotencyKey != "" && id != wantID {
			t.Errorf("for %.80q and %.80q, SQL gave %q, %v, and Publish %q, %v", u.Topic, u.Alternates, id, err, wantID, wantErr)
		}
	}
	for _, f := range []mercure.Filter{{After: mercure.Earliest}, {Latest: true}} {
		f.Topics, f.Grant, f.HistoryOnly = everything, &mercure.Grant{Subscribe: everything}, true
		var got [2][]mercure.Update
		for i, from := range []*mercure.Hub{hub, reference} {
			check(t, from.Health(t.Context()))
			check(t, from.Health(t.Context())) // each call drains a bounded part of the outbox
			for u, err := range must(from.Subscribe(t.Context(), f)).Updates() {
				check(t, err)
				u.ID = ""
				got[i] = append(got[i], u)
			}
		}
		if !reflect.DeepEqual(got[0], got[1]) || len(got[0]) < 100 || refusals < 100 {
			t.Errorf("subscribers got %d updates from SQL and %d from Publish, or they differ; %d were refused", len(got[0]), len(got[1]), refusals)
		}
	}
}

func testNullArguments(t *testing.T, d database) {
	hub, conn := newHub(t, open(t, d.url(), "", mercure.Retention{})), d.conn(t)
	for arguments, want := range map[string]string{
		"'a', 'x'": "does not exist", "'a', 'x', NULL": "private is null", "'a', NULL, true": "data is null", "NULL, 'x', true": "topic is null",
		"'a', 'x', true, alternates => '{NULL}'": "topic is null", "'a', 'x', true, alternates => '{{a},{b}}'": "dimension",
		"'a', 'x', true, retain => NULL": "retain is null", "'a', 'x', true, log => 'a b'": "name of the log",
	} {
		if _, err := conn.Exec(t.Context(), "SELECT mercure_publish("+arguments+")"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want an error with %q", arguments, err, want)
		}
	}
	d.exec("SELECT mercure_publish('a', 'kept', false, NULL, NULL, false, NULL), mercure_publish('a', 'elsewhere', false, log => 'other')")
	expect(t, replay(t, hub, mercure.Earliest), "kept")
	expect(t, replay(t, newHub(t, open(t, d.url(), "other", mercure.Retention{})), mercure.Earliest), "elsewhere")
}

func testStricterHub(t *testing.T, d database) {
	log := new(testkit.Log)
	sub := subscribe(t, newHub(t, open(t, d.url(), "", mercure.Retention{}), mercure.WithURL("/hub"), mercure.WithLogger(log.Logger())))
	d.exec("SELECT mercure_publish('/hub/subscriptions/a', 'forged', false), mercure_publish('a', 'next', false)")
	expect(t, receive(t, sub, 2), "GAP next")
	expectLogged(t, log, "published from SQL", 1)
}

func testPublishInARenamedSchema(t *testing.T, d database) {
	d.exec("CREATE SCHEMA first")
	publishFromACommand(t, d.url()+"&search_path=first")
	d.exec(`ALTER SCHEMA first RENAME TO "Second one"`)
	hub, log := loggedHub(t, open(t, d.url()+"&search_path=%22Second%20one%22", "", mercure.Retention{}))
	d.exec(`SELECT "Second one".mercure_publish('a', 'moved', false)`)
	expect(t, replay(t, hub, mercure.Earliest), "moved")
	expectNoWarning(t, log)
}

func testKeysInTransactions(t *testing.T, d database) {
	pool := newPool(t, d.url())
	store := pgStore(t, pool)
	hub := newHub(t, store)
	publish := func(p mercure.Publisher, data, key string) {
		must(p.Publish(t.Context(), mercure.Update{Topic: "a", Data: data, IdempotencyKey: key, Retain: true}))
	}
	publish(hub, "1", "one")
	slow := must(pool.Begin(t.Context()))
	publish(store.InTx(hub, slow), "repeat", "two")
	check(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
		publish(store.InTx(hub, tx), "repeat", "one")
		publish(store.InTx(hub, tx), "2", "two")
		_, err := tx.Exec(t.Context(), "SELECT mercure_publish('a', 'repeat', false, idempotency_key => 'two')")
		return err
	}))
	publish(hub, "repeat", "two")
	check(t, slow.Commit(t.Context()))
	publish(hub, "repeat", "one")
	expect(t, replay(t, hub, mercure.Earliest), "1 2")
	expect(t, currentValues(t, hub), "2")
}
