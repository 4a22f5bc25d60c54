package store_test

import (
	"context"
	"flag"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

var writeFixtures = flag.Bool("write-fixtures", false, "write the fixtures that are missing; never replace one")

var fixtureUpdates = []mercure.Update{
	{Topic: "/books/1", Alternates: []string{"/isbn/1"}, ID: "first", Type: "book", Data: "é\r\n", Retry: time.Second},
	{Topic: "/books/2", ID: "second", Data: "private", Private: true},
	{Topic: "/books/3", ID: "third", Data: "targeted", Targets: []string{"ann"}},
}

// fillFixture leaves a record of each kind, and a subscriber that never left.
func fillFixture(t *testing.T, location string) (cursor string) {
	store, closeAll, err := connect(location, "", mercure.Retention{Count: 500_000})
	check(t, err)
	defer closeAll()
	hub := newHub(t, store, mercure.WithProtocol(mercure.Draft04), mercure.WithPresence(), mercure.WithSecret(testkit.Secret))
	server := httptest.NewServer(hub)
	defer server.Close()
	defer hub.Close()
	for i, u := range fixtureUpdates {
		must(hub.Publish(t.Context(), u))
		if i == 0 {
			cursor = hub.Cursor()
		}
	}
	check(t, hub.Revoke(t.Context(), "bob"))
	for _, change := range [][2]string{{"/v/a", "replaced"}, {"/v/b", "removed"}, {"/v/a", "current"}, {"/v/b", ""}} {
		retain(t, hub, change[0], change[1])
	}
	testkit.Client{T: t, HTTP: server.Client(), URL: server.URL}.Listen("?topic=/rooms/{id}", testkit.Bearer(testkit.Sign(`{"sub":"ann","mercure":{"payload":1}}`)))
	_, _, err = hub.Presence(t.Context())
	check(t, err)
	closeAll() // before the hub can announce a leave
	return cursor
}

func dumpFixture(t *testing.T) (content []byte, cursor string) {
	server := testkit.Postgres(t)
	cursor = fillFixture(t, server.URL())
	dump := must(exec.Command(testkit.PostgresProgram(t, "pg_dump"), "--inserts", "--no-owner", server.URL()).Output())
	return regexp.MustCompile(`(?m)^(--.*|\\.*|)\n`).ReplaceAll(dump, nil), cursor
}

func restoreFixture(t *testing.T, content []byte) (location string) {
	server := testkit.Postgres(t)
	must(newPool(t, server.URL()).Exec(t.Context(), string(content)))
	return server.URL()
}

func copyBolt(t *testing.T) ([]byte, string) {
	path := boltPath(t)
	cursor := fillFixture(t, path)
	return must(os.ReadFile(path)), cursor
}

func placeBolt(t *testing.T, content []byte) string {
	path := boltPath(t)
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

func copySQLite(t *testing.T) ([]byte, string) {
	path := boltPath(t)
	cursor := fillFixture(t, "file:"+path)
	return must(os.ReadFile(path)), cursor
}

func placeSQLite(t *testing.T, content []byte) string { return sqliteAt(placeBolt(t, content)) }

func saveRedis(t *testing.T) ([]byte, string) {
	server := testkit.Redis(t).Start()
	cursor := fillFixture(t, server.Addr)
	check(t, adminClient(t, server).Save(t.Context()).Err())
	return must(os.ReadFile(filepath.Join(server.Dir, "dump.rdb"))), cursor
}

func loadRedis(t *testing.T, content []byte) string {
	server := testkit.Redis(t)
	check(t, os.WriteFile(filepath.Join(server.Dir, "dump.rdb"), content, 0o600))
	return server.Start().Addr
}

// Every release must open these files, and resume from the cursors beside them.
func TestFixturesOpen(t *testing.T) {
	type format struct {
		write func(t *testing.T) (content []byte, cursor string)
		load  func(t *testing.T, content []byte) (location string)
	}
	bolt, redis, postgres := format{copyBolt, placeBolt}, format{saveRedis, loadRedis}, format{dumpFixture, restoreFixture}
	for name, c := range map[string]format{
		"format1.bolt": bolt, "format1.rdb": redis, "format1.sql": postgres,
		"format2.bolt": bolt, "format2.rdb": redis, "format2.sql": postgres,
		"format3.bolt": bolt, "format3.rdb": redis, "format3.sql": postgres, "format3.sqlite": {copySQLite, placeSQLite},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join("testdata", name)
			if _, err := os.Stat(path); err != nil && *writeFixtures {
				content, cursor := c.write(t)
				check(t, os.WriteFile(path, content, 0o644))
				check(t, os.WriteFile(path+".cursor", []byte(cursor), 0o644))
			}
			hub := checkFixture(t, c.load(t, must(os.ReadFile(path))), string(must(os.ReadFile(path+".cursor"))))
			retain(t, hub, "/v/c", "added")
			if strings.HasPrefix(name, "format1") {
				expect(t, currentValues(t, hub), "added")
			} else {
				expect(t, currentValues(t, hub), "current added")
			}
		})
	}
}

func checkFixture(t *testing.T, location, cursor string) *mercure.Hub {
	joined := make(chan mercure.Presence, 1)
	hub := newHub(t, open(t, location, "", mercure.Retention{}), mercure.WithPresenceHooks(func(_ context.Context, p mercure.Presence) { joined <- p }, nil))
	books := []mercure.Selector{mercure.Template("/books/{id}")}
	for after, want := range map[string][]mercure.Update{"earliest": fixtureUpdates, cursor: fixtureUpdates[1:], "second": fixtureUpdates[2:]} {
		var got []mercure.Update
		for u, err := range must(hub.Subscribe(t.Context(), mercure.Filter{Topics: books, After: after, Grant: &mercure.Grant{Subscribe: everything}, HistoryOnly: true})).Updates() {
			check(t, err)
			got = append(got, u)
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("after %s: %+v", after, got)
		}
	}
	select {
	case p := <-joined:
		if p.Subject != "ann" || p.Selector != mercure.Template("/rooms/{id}") || string(p.Payload) != "1" {
			t.Errorf("the subscriber is %+v", p)
		}
	case <-time.After(testkit.Patience):
		t.Error("the subscriber is not known")
	}
	publishRetrying(t, hub, "new")
	expect(t, receive(t, must(hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("a")}, After: "first", HistoryOnly: true})), -1), "new")
	return hub
}
