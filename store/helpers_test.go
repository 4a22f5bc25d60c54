package store_test

import (
	"context"
	"crypto/rand"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/boltstore"
	"github.com/mercure/mercure/store/pgstore"
	"github.com/mercure/mercure/store/redisstore"
	"github.com/mercure/mercure/store/storetest"
)

var (
	check      = testkit.Check
	everything = []mercure.Selector{mercure.All()}
	syncAlways = []string{"--appendonly", "yes", "--appendfsync", "always"}
)

func must[T any](value T, err error) T { return testkit.Must(value, err) }

// connect opens the log at a file's path, a Redis address or a PostgreSQL URL.
func connect(where, name string, r mercure.Retention) (store mercure.Store, closeAll func(), err error) {
	switch ctx := context.Background(); {
	case filepath.IsAbs(where):
		s, err := boltstore.Open(where, boltstore.WithName(name), boltstore.WithRetention(r))
		return s, func() { _ = s.Close() }, err
	case strings.HasPrefix(where, "postgres:"):
		pool := must(pgxpool.New(ctx, where))
		s, err := pgstore.New(ctx, pool, pgstore.WithName(name), pgstore.WithRetention(r))
		if err != nil {
			pool.Close()
		}
		return s, func() { _ = s.Close(); pool.Close() }, err
	default:
		client := redis.NewClient(&redis.Options{Addr: where})
		s, err := redisstore.New(ctx, client, redisstore.WithName(name), redisstore.WithRetention(r))
		if err != nil {
			_ = client.Close()
		}
		return s, func() { _ = s.Close(); _ = client.Close() }, err
	}
}

func open(t testing.TB, where, name string, r mercure.Retention) mercure.Store {
	t.Helper()
	store, closeAll, err := connect(where, name, r)
	check(t, err)
	t.Cleanup(closeAll)
	return store
}

// pair opens a new log twice. A file can be open only once.
func pair(t testing.TB, where string, r mercure.Retention) (a, b mercure.Store) {
	name := rand.Text()
	if a = open(t, where, name, r); filepath.IsAbs(where) {
		return a, a
	}
	return a, open(t, where, name, r)
}

func runSuite(t *testing.T, where string) {
	storetest.Run(t, func(t *testing.T, r mercure.Retention) (a, b mercure.Store) { return pair(t, where, r) })
}

func newHub(t testing.TB, store mercure.Store, options ...mercure.Option) *mercure.Hub {
	t.Helper()
	hub, err := mercure.New(append(options, mercure.WithStore(store))...)
	check(t, err)
	t.Cleanup(func() { _ = hub.Close() })
	return hub
}

// say publishes, trying again while the store comes back.
func say(t testing.TB, hub *mercure.Hub, data ...string) (id string) {
	t.Helper()
	for _, d := range data {
		testkit.Eventually(t, "the store takes an update", func() bool {
			if hub.Health(t.Context()) == nil {
				id, _ = hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: d})
			}
			return id != ""
		})
	}
	return id
}

// replay returns the data after a cursor, with "GAP" for each gap.
func replay(t testing.TB, hub *mercure.Hub, after string) string {
	t.Helper()
	return take(t, must(hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, After: after, HistoryOnly: true})), -1)
}

func subscribe(t testing.TB, hub *mercure.Hub) *mercure.Subscription {
	ctx, cancel := context.WithTimeout(t.Context(), 5*testkit.Patience)
	t.Cleanup(cancel)
	return must(hub.Subscribe(ctx, mercure.Filter{Topics: everything}))
}

func take(t testing.TB, sub *mercure.Subscription, n int) string {
	t.Helper()
	var all []string
	for u, err := range sub.Updates() {
		if errors.Is(err, mercure.ErrGap) {
			u.Data, err = "GAP", nil
		}
		check(t, err)
		if all = append(all, u.Data); len(all) == n {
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

func expectOpenError(t *testing.T, where, want string) {
	t.Helper()
	_, closeAll, err := connect(where, "", mercure.Retention{})
	if err == nil {
		closeAll()
	}
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}
