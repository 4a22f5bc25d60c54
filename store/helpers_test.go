package store_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/boltstore"
	"github.com/mercure/mercure/store/pgstore"
	"github.com/mercure/mercure/store/redisstore"
	"github.com/mercure/mercure/store/sqlitestore"
	"github.com/mercure/mercure/store/storetest"
)

var (
	check      = testkit.Check
	everything = []mercure.Selector{mercure.All()}
	syncAlways = []string{"--appendonly", "yes", "--appendfsync", "always"}
)

func must[T any](value T, err error) T { return testkit.Must(value, err) }

// connect opens the log at a bbolt file's path, a SQLite URI, a Redis address or a PostgreSQL URL.
func connect(location, name string, r mercure.Retention) (store mercure.Store, closeAll func(), err error) {
	switch ctx := context.Background(); {
	case filepath.IsAbs(location):
		s, err := boltstore.Open(location, boltstore.WithName(name), boltstore.WithRetention(r))
		return s, func() { _ = s.Close() }, err
	case strings.HasPrefix(location, "file:"):
		db := must(sql.Open("sqlite", location))
		s, err := sqlitestore.New(ctx, db, sqlitestore.WithName(name), sqlitestore.WithRetention(r))
		if err != nil {
			_ = db.Close()
		}
		return s, func() { _ = s.Close(); _ = db.Close() }, err
	case strings.HasPrefix(location, "postgres:"):
		pool := must(pgxpool.New(ctx, location))
		s, err := pgstore.New(ctx, pool, pgstore.WithName(name), pgstore.WithRetention(r))
		if err != nil {
			pool.Close()
		}
		return s, func() { _ = s.Close(); pool.Close() }, err
	default:
		client := redis.NewClient(&redis.Options{Addr: location})
		s, err := redisstore.New(ctx, client, redisstore.WithName(name), redisstore.WithRetention(r))
		if err != nil {
			_ = client.Close()
		}
		return s, func() { _ = s.Close(); _ = client.Close() }, err
	}
}

func open(t testing.TB, location, name string, r mercure.Retention) mercure.Store {
	t.Helper()
	store, closeAll, err := connect(location, name, r)
	check(t, err)
	t.Cleanup(closeAll)
	return store
}

// openPair returns two stores on one new log. A file can be open only once, so for a file they are the same store.
func openPair(t testing.TB, location string, r mercure.Retention) (a, b mercure.Store) {
	name := rand.Text()
	a = open(t, location, name, r)
	if filepath.IsAbs(location) {
		return a, a
	}
	return a, open(t, location, name, r)
}

func runSuite(t *testing.T, location string) {
	storetest.Run(t, func(t *testing.T, r mercure.Retention) (a, b mercure.Store) { return openPair(t, location, r) })
}

func newHub(t testing.TB, store mercure.Store, options ...mercure.Option) *mercure.Hub {
	t.Helper()
	hub, err := mercure.New(append(options, mercure.WithStore(store))...)
	check(t, err)
	t.Cleanup(func() { _ = hub.Close() })
	return hub
}

// publishRetrying publishes an update per data string, retrying until the store is available. It returns the last id.
func publishRetrying(t testing.TB, hub *mercure.Hub, data ...string) (id string) {
	t.Helper()
	for _, d := range data {
		err := errors.New("it was never tried")
		defer func() {
			if err != nil {
				t.Log("the last error:", err)
			}
		}()
		testkit.Eventually(t, "the store takes an update", func() bool {
			if err = hub.Health(t.Context()); err == nil {
				id, err = hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: d})
			}
			return err == nil
		})
	}
	return id
}

// replay returns the data after a cursor, with "GAP" for each gap.
func replay(t testing.TB, hub *mercure.Hub, after string) string {
	t.Helper()
	return receive(t, must(hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, After: after, HistoryOnly: true})), -1)
}

func subscribe(t testing.TB, hub *mercure.Hub) *mercure.Subscription {
	ctx, cancel := context.WithTimeout(t.Context(), 5*testkit.Patience)
	t.Cleanup(cancel)
	return must(hub.Subscribe(ctx, mercure.Filter{Topics: everything}))
}

// receive returns the data of the next n updates, or of all if n is -1, with "GAP" for each gap.
func receive(t testing.TB, sub *mercure.Subscription, n int) string {
	t.Helper()
	var all []string
	for u, err := range sub.Updates() {
		if errors.Is(err, mercure.ErrGap) {
			u.Data, err = "GAP", nil
		}
		check(t, err)
		all = append(all, u.Data)
		if len(all) == n {
			break
		}
	}
	return strings.Join(all, " ")
}

func expect(t testing.TB, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func expectOpenError(t *testing.T, location, want string) {
	t.Helper()
	_, closeAll, err := connect(location, "", mercure.Retention{})
	if err == nil {
		closeAll()
	}
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

// loggedHub returns a hub and the messages that it logs.
func loggedHub(t testing.TB, store mercure.Store) (*mercure.Hub, *testkit.Log) {
	log := new(testkit.Log)
	return newHub(t, store, mercure.WithLogger(log.Logger())), log
}

func expectLogged(t testing.TB, log *testkit.Log, text string, times int) {
	t.Helper()
	if log.Count(text) != times {
		t.Errorf("the log does not have %q %d times:\n%s", text, times, log)
	}
}

// expectOutage checks what a hub reports while its store takes no writes, and that it
// recovers with no call to Publish or Health. cause is text that the store's error must contain.
func expectOutage(t *testing.T, store mercure.Store, cause string, begin, end func()) {
	t.Helper()
	hub, log := loggedHub(t, store)
	publishRetrying(t, hub, "before")
	cursor := hub.Cursor()
	begin()
	_, publishErr := hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: strings.Repeat("x", 500_000)})
	for _, err := range []error{publishErr, hub.Health(t.Context()), hub.Health(t.Context())} {
		if !errors.Is(err, mercure.ErrUnavailable) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error with %q", err, cause)
		}
	}
	if got := replay(t, hub, mercure.Earliest); !strings.HasSuffix(got, "before") {
		t.Errorf("meanwhile the history is %.40q", got)
	}
	end()
	testkit.Eventually(t, "the log says that it is over", func() bool { return log.Count("takes writes again") > 0 })
	check(t, hub.Health(t.Context()))
	expectLogged(t, log, "takes no writes", 1)
	publishRetrying(t, hub, "after")
	expect(t, replay(t, hub, cursor), "after")
}

// expectGradualTrim fills a log, opens it with a retention that almost none of it meets,
// and checks that no single call drops much, and that a hub eventually drops the rest.
func expectGradualTrim(t *testing.T, location string, r mercure.Retention) {
	const total = 20_000
	name, encoder := rand.Text(), newHub(t, mercure.NewMemoryStore(mercure.Retention{}))
	full, closeAll, err := connect(location, name, unlimited)
	check(t, err)
	batch := slices.Repeat([]mercure.Record{must(encoder.NewRecord(mercure.Update{Topic: "a"}))}, 1000)
	for range total / len(batch) {
		must(full.Append(t.Context(), batch))
	}
	closeAll()

	store := &watchedStore{Store: open(t, location, name, r)}
	_, x, err := store.Read(t.Context(), mercure.Range{})
	check(t, err)
	if x.Dropped == 0 || x.Dropped > 3000 {
		t.Errorf("opening and one read dropped %d", x.Dropped)
	}
	newHub(t, store)
	testkit.Eventually(t, "the rest is dropped", func() bool { return store.dropped.Load() >= total-10 })
}

// watchedStore records the Extent.Dropped of the last read.
type watchedStore struct {
	mercure.Store
	dropped atomic.Uint64
}

func (s *watchedStore) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	records, x, err := s.Store.Read(ctx, r)
	s.dropped.Store(x.Dropped)
	return records, x, err
}

func expectNoWarning(t testing.TB, log *testkit.Log) {
	t.Helper()
	expectLogged(t, log, "level=WARN", 0)
	expectLogged(t, log, "level=ERROR", 0)
}
