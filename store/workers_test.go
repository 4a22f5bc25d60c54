package store_test

import (
	"path/filepath"
	"slices"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// eachDurableStore runs a test with the location of an empty store of each kind.
func eachDurableStore(t *testing.T, test func(t *testing.T, location string)) {
	t.Parallel()
	t.Run("bolt", func(t *testing.T) { test(t, boltPath(t)) })
	t.Run("sqlite", func(t *testing.T) { test(t, sqliteLocation(t)) })
	t.Run("redis", func(t *testing.T) { test(t, testkit.Redis(t).Start().Addr) })
	t.Run("postgres", func(t *testing.T) { test(t, testkit.Postgres(t).URL()) })
}

func TestTheRetentionIsSavedWithTheLog(t *testing.T) {
	eachDurableStore(t, func(t *testing.T, location string) {
		// run is one process, which appends records and checks how many the log then keeps.
		run := func(r mercure.Retention, records []mercure.Record, wantKept uint64, wantWarnings int) {
			t.Helper()
			store, closeAll, err := connect(location, "", r)
			check(t, err)
			defer closeAll()
			log := new(testkit.Log)
			check(t, newHub(t, store, mercure.WithPublishOnly(), mercure.WithLogger(log.Logger())).Close())
			expectLogged(t, log, "WithRetention has replaced", wantWarnings)
			if x := must(store.Append(t.Context(), records)); x.Head-x.Dropped != wantKept {
				t.Errorf("with %+v, the log keeps %d, want %d", r, x.Head-x.Dropped, wantKept)
			}
		}
		small := slices.Repeat([]mercure.Record{{Data: "x"}}, 4)
		run(mercure.Retention{}, small, 4, 0)
		run(mercure.Retention{Count: 3}, small, 3, 0)
		run(mercure.Retention{}, small, 3, 0)
		run(mercure.Retention{Count: 3}, small, 3, 0)
		run(mercure.Retention{Count: 10}, small, 7, 1)
		run(mercure.Retention{}, small, 10, 0)
	})
}

func TestARunningNodeUsesTheRetentionThatWasSavedLast(t *testing.T) {
	eachDurableStore(t, func(t *testing.T, location string) {
		if filepath.IsAbs(location) {
			t.Skip("only one process can have the file open")
		}
		hub := newHub(t, open(t, location, "", mercure.Retention{Count: 1}))
		open(t, location, "", mercure.Retention{Count: 3})
		publishRetrying(t, hub, "1", "2", "3", "4")
		expect(t, replay(t, newHub(t, open(t, location, "", mercure.Retention{})), mercure.Earliest), "2 3 4")
	})
}

func TestAKeyHoldsAcrossRestarts(t *testing.T) {
	eachDurableStore(t, func(t *testing.T, location string) {
		for _, data := range []string{"first", "repeat"} {
			withHub(t, location, func(hub *mercure.Hub) {
				must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: data, IdempotencyKey: "key"}))
				expect(t, replay(t, hub, mercure.Earliest), "first")
			})
		}
	})
}

func TestAWorkerDoesNotListen(t *testing.T) {
	t.Parallel()
	test := func(t *testing.T, location string, listeners func() int64, flush func()) {
		worker := newHub(t, open(t, location, "", mercure.Retention{Count: 2}), mercure.WithPublishOnly())
		publishRetrying(t, worker, "lost")
		flush()
		publishRetrying(t, worker, "1")
		if n := listeners(); n != 0 {
			t.Errorf("%d connections listen", n)
		}
		web := newHub(t, open(t, location, "", mercure.Retention{}))
		testkit.Eventually(t, "an ordinary hub listens", func() bool { return listeners() == 1 })
		publishRetrying(t, web, "2", "3", "4")
		if _, x, _ := open(t, location, "", mercure.Retention{}).Find(t.Context(), "x"); x.Head != 5 || x.Dropped != 3 {
			t.Errorf("the worker did not report the loss, or did not save its retention again: %+v", x)
		}
	}
	t.Run("redis", func(t *testing.T) {
		const channel = "mercure:{default}:state"
		server := testkit.Redis(t).Start()
		admin := adminClient(t, server)
		test(t, server.Addr, func() int64 { return admin.PubSubNumSub(t.Context(), channel).Val()[channel] }, func() { admin.FlushAll(t.Context()) })
	})
	t.Run("postgres", func(t *testing.T) {
		url := testkit.Postgres(t).URL()
		pool := newPool(t, url)
		test(t, url, func() (n int64) {
			check(t, pool.QueryRow(t.Context(), "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'").Scan(&n))
			return n
		}, func() { must(pool.Exec(t.Context(), "TRUNCATE "+allTables)) })
	})
}
