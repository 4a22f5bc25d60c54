package store_test

import (
	"crypto/rand"
	"errors"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/pgstore"
	"github.com/mercure/mercure/store/storetest"
)

func newPool(t *testing.T, url string) *pgxpool.Pool {
	pool := must(pgxpool.New(t.Context(), url))
	t.Cleanup(pool.Close)
	return pool
}

func pgStore(t *testing.T, pool *pgxpool.Pool, options ...pgstore.Option) *pgstore.Store {
	s, err := pgstore.New(t.Context(), pool, options...)
	check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestPostgres(t *testing.T) {
	// The least convenient defaults that an application might have.
	server := testkit.Postgres(t, "-c", "default_transaction_isolation=serializable", "-c", "synchronous_commit=off")

	t.Run("NodesStartTogether", func(t *testing.T) {
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() { open(t, server.URL(), "", mercure.Retention{}) })
		}
		wg.Wait()
	})
	t.Run("Suite", func(t *testing.T) { runSuite(t, server.URL()) })
	t.Run("BehindPgBouncer", func(t *testing.T) {
		pool := newPool(t, testkit.PgBouncer(t, server).URL())
		storetest.Run(t, func(t *testing.T, r mercure.Retention) (a, b mercure.Store) {
			name, retention := pgstore.WithName(rand.Text()), pgstore.WithRetention(r)
			return pgStore(t, pool, name, retention, pgstore.WithPolling(20*time.Millisecond)), pgStore(t, pool, name, retention)
		})
		testTransactionBehindAPooler(t, pool.Config().ConnString())
		var channels int
		check(t, pool.QueryRow(t.Context(), "SELECT count(*) FROM pg_listening_channels()", pgx.QueryExecModeExec).Scan(&channels))
		expect(t, strconv.Itoa(channels), "0")
	})
	t.Run("Transactions", func(t *testing.T) { testTransactions(t, newPool(t, server.URL())) })
	t.Run("TransactionsThatCommitOutOfOrder", func(t *testing.T) { testManyTransactions(t, newPool(t, server.URL()+"&pool_max_conns=12")) })
	t.Run("CrashLosesNothingAndIsNoGap", func(t *testing.T) {
		hub := newHub(t, open(t, server.URL(), "crash", mercure.Retention{}))
		sub, cursor := subscribe(t, hub), hub.Cursor()
		publishRetrying(t, hub, "1")
		server.Crash()
		if _, err := hub.Publish(t.Context(), mercure.Update{Topic: "a"}); !errors.Is(err, mercure.ErrUnavailable) || hub.Health(t.Context()) == nil {
			t.Errorf("with the server down, Publish gave %v", err)
		}
		server.Start()
		publishRetrying(t, hub, "2")
		expect(t, receive(t, sub, 2), "1 2")
		expect(t, replay(t, hub, cursor), "1 2")
	})
	t.Run("LaterFormat", func(t *testing.T) {
		must(newPool(t, server.URL()).Exec(t.Context(), "UPDATE mercure_format SET version = 2"))
		expectOpenError(t, server.URL(), "format 2")
	})
}

func testTransactions(t *testing.T, pool *pgxpool.Pool) {
	ctx, store := t.Context(), pgStore(t, pool, pgstore.WithName("tx"))
	hub := newHub(t, store)
	sub := subscribe(t, newHub(t, pgStore(t, pool, pgstore.WithName("tx"))))
	publish := func(p mercure.Publisher, data string) string {
		return must(p.Publish(ctx, mercure.Update{Topic: "a", Data: data}))
	}

	long := must(pool.Begin(ctx))
	must(long.Exec(ctx, "SET LOCAL search_path = pg_catalog"))
	id := publish(store.InTx(hub, long), "long")
	if _, err := store.InTx(hub, long).Publish(ctx, mercure.Update{Topic: "*"}); !errors.Is(err, mercure.ErrInvalid) {
		t.Errorf("a bad update gave %v", err)
	}
	undone := must(pool.Begin(ctx))
	publish(store.InTx(hub, undone), "undone")
	check(t, undone.Rollback(ctx))

	db := stdlib.OpenDBFromPool(pool)
	defer db.Close()
	short := must(db.BeginTx(ctx, nil))
	publish(store.InSQLTx(hub, short), "short")
	check(t, short.Commit())
	publish(hub, "direct")
	expect(t, receive(t, sub, 2), "short direct")

	check(t, long.Commit(ctx))
	expect(t, receive(t, sub, 1), "long")
	publish(hub, "last")
	expect(t, replay(t, hub, id), "last")

	bulk := must(pool.Begin(ctx))
	for range 2500 {
		id = publish(store.InTx(hub, bulk), "bulk")
	}
	check(t, bulk.Commit(ctx))
	publish(hub, "after the commit")
	expect(t, replay(t, hub, id), "after the commit")
}

func testManyTransactions(t *testing.T, pool *pgxpool.Pool) {
	store := pgStore(t, pool, pgstore.WithName("many"))
	hub := newHub(t, store)
	sub := subscribe(t, hub)
	var wg sync.WaitGroup
	for w := range 8 {
		wg.Go(func() {
			for i := range 25 {
				tx := must(pool.Begin(t.Context()))
				must(store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: strconv.Itoa(w) + ":" + strconv.Itoa(i)}))
				must(tx.Exec(t.Context(), "SELECT pg_sleep($1)", float64((w+i)%4)/1000))
				check(t, tx.Commit(t.Context()))
			}
		})
	}
	wg.Wait()
	next := map[string]int{}
	for data := range strings.FieldsSeq(receive(t, sub, 200)) {
		w, i, _ := strings.Cut(data, ":")
		expect(t, i, strconv.Itoa(next[w]))
		next[w]++
	}
}

// Each node has a default pool, so any statement that one prepared would conflict with the next node's.
func testTransactionBehindAPooler(t *testing.T, url string) {
	for range 3 {
		pool := newPool(t, url)
		store := pgStore(t, pool, pgstore.WithName("pooled"))
		hub := newHub(t, store)
		sub := subscribe(t, hub)
		check(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
			_, err := store.InTx(hub, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: "pooled"})
			return err
		}))
		expect(t, receive(t, sub, 1), "pooled")
		check(t, hub.Health(t.Context()))
	}
}
