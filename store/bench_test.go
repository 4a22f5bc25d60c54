package store_test

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/pgstore"
	"github.com/mercure/mercure/store/sqlitestore"
)

var update = mercure.Update{Topic: "https://example.com/books/1", Data: strings.Repeat("x", 200)}

type opener func(b *testing.B, r mercure.Retention) (one, other mercure.Store)

func eachStore(b *testing.B, run func(*testing.B, opener)) {
	b.Run("memory", func(b *testing.B) {
		run(b, func(_ *testing.B, r mercure.Retention) (one, other mercure.Store) {
			s := mercure.NewMemoryStore(r)
			return s, s
		})
	})
	on := func(name string, location func(*testing.B) string) {
		b.Run(name, func(b *testing.B) {
			run(b, func(b *testing.B, r mercure.Retention) (one, other mercure.Store) { return openPair(b, location(b), r) })
		})
	}
	on("bolt", func(b *testing.B) string { return boltPath(b) })
	on("sqlite", func(b *testing.B) string { return sqliteLocation(b) })
	on("redis", func(b *testing.B) string { return testkit.Redis(b, "--appendonly", "yes", "--save", "").Start().Addr })
	on("redis-sync", func(b *testing.B) string { return testkit.Redis(b, append(syncAlways, "--save", "")...).Start().Addr })
	on("postgres", func(b *testing.B) string { return testkit.Postgres(b).URL() })
}

func userTopic(i int) string { return "https://example.com/users/" + strconv.Itoa(i) }

// fill appends n updates, and returns the id of the first.
func fill(b *testing.B, store mercure.Store, n int, topic func(i int) string) (first string) {
	encoder := newHub(b, mercure.NewMemoryStore(mercure.Retention{}))
	batch := make([]mercure.Record, 1000)
	for done := 0; done < n; done += len(batch) {
		for i := range batch {
			batch[i] = must(encoder.NewRecord(mercure.Update{Topic: topic(done + i), Data: update.Data}))
		}
		must(store.Append(b.Context(), batch))
		first = cmp.Or(first, batch[0].ID)
	}
	return first
}

// uncached wraps a store so that its hubs have no room to cache pages.
type uncached struct{ mercure.Store }

func (uncached) Sizes() tuning.Sizes {
	z := tuning.Default()
	z.CacheBytes = 1
	return z
}

// The history is full, so each update also drops one.
func BenchmarkPublish(b *testing.B) {
	eachStore(b, func(b *testing.B, open opener) {
		store, _ := open(b, mercure.Retention{})
		fill(b, store, 100_000, userTopic)
		hub := newHub(b, store)
		for _, publishers := range []int{1, 64} {
			b.Run(fmt.Sprint(publishers), func(b *testing.B) {
				concurrently(b, publishers, "updates/s", func() { must(hub.Publish(context.Background(), update)) })
			})
		}
	})
}

// This measures the time from the call to Publish on one hub until a subscriber of another has the update.
func BenchmarkNodeToNode(b *testing.B) {
	eachStore(b, func(b *testing.B, open opener) {
		one, other := open(b, mercure.Retention{})
		from, sub := newHub(b, one), subscribe(b, newHub(b, other))
		reportDelays(b, func() time.Time {
			start := time.Now()
			must(from.Publish(context.Background(), update))
			receive(b, sub, 1)
			return start
		})
	})
}

// One goroutine publishes 100 updates per call. Compare BenchmarkPublish with one publisher.
func BenchmarkPublishAll(b *testing.B) {
	eachStore(b, func(b *testing.B, open opener) {
		store, _ := open(b, mercure.Retention{Count: 10_000})
		fill(b, store, 10_000, userTopic)
		hub, updates := newHub(b, store), slices.Repeat([]mercure.Update{update}, 100)
		for b.Loop() {
			must(hub.PublishAll(b.Context(), updates...))
		}
		b.ReportMetric(100*float64(b.N)/b.Elapsed().Seconds(), "updates/s")
	})
}

// This measures the time from subscribing with the id of a topic's first update until the subscriber
// has the next 20, which are spread over the older half of the history. The index is already built.
// "cached" finds their pages in the node's cache, and "read" has no cache.
func BenchmarkCatchUp(b *testing.B) {
	eachStore(b, func(b *testing.B, open opener) {
		for _, n := range []int{100_000, 1_000_000} {
			b.Run(fmt.Sprint(n), func(b *testing.B) {
				store, _ := open(b, unlimited)
				topics := n / 2 / 21
				first := fill(b, store, n, func(i int) string {
					if i >= 21*topics {
						return update.Topic
					}
					return userTopic(i % topics)
				})
				f := mercure.Filter{Topics: []mercure.Selector{mercure.Exact(userTopic(0))}, After: first, HistoryOnly: true}
				for name, store := range map[string]mercure.Store{"cached": store, "read": uncached{store}} {
					b.Run(name, func(b *testing.B) {
						hub := newHub(b, store)
						catchUp := func() {
							n := 0
							for _, err := range must(hub.Subscribe(context.Background(), f)).Updates() {
								check(b, err)
								n++
							}
							if n != 20 {
								b.Fatal("got", n, "updates")
							}
						}
						catchUp()
						for b.Loop() {
							catchUp()
						}
					})
				}
			})
		}
	})
}

// This measures the commits per second of 16 writers on a slow disk, with and without an update per transaction.
func BenchmarkTransactions(b *testing.B) {
	pool := must(pgxpool.New(b.Context(), testkit.Postgres(b, "-c", "commit_delay=5000", "-c", "commit_siblings=0").URL()+"&pool_max_conns=20"))
	defer pool.Close()
	store := must(pgstore.New(b.Context(), pool))
	defer store.Close()
	hub := newHub(b, store)
	must(pool.Exec(b.Context(), "CREATE TABLE orders (n integer)"))
	for _, publishes := range []bool{false, true} {
		b.Run(fmt.Sprint("publishes=", publishes), func(b *testing.B) {
			concurrently(b, 16, "commits/s", func() {
				check(b, pgx.BeginFunc(b.Context(), pool, func(tx pgx.Tx) error {
					_, err := tx.Exec(b.Context(), "INSERT INTO orders VALUES (1)")
					if err == nil && publishes {
						_, err = store.InTx(hub, tx).Publish(b.Context(), update)
					}
					return err
				}))
			})
		})
	}
}

// This measures the time from the commit of a short transaction until a subscriber of another hub has its update.
func BenchmarkTransactionToSubscriber(b *testing.B) {
	url := testkit.Postgres(b).URL()
	pool := must(pgxpool.New(b.Context(), url))
	defer pool.Close()
	store := must(pgstore.New(b.Context(), pool))
	defer store.Close()
	hub, sub := newHub(b, store), subscribe(b, newHub(b, open(b, url, "", mercure.Retention{})))
	reportDelays(b, func() time.Time {
		check(b, pgx.BeginFunc(b.Context(), pool, func(tx pgx.Tx) error {
			_, err := store.InTx(hub, tx).Publish(b.Context(), update)
			return err
		}))
		committed := time.Now()
		receive(b, sub, 1)
		return committed
	})
}

// This compares a transaction that publishes with one that makes another plain insert instead. The history is full.
func BenchmarkSQLiteTransaction(b *testing.B) {
	db := openSQLite(b, sqliteLocation(b))
	store := must(sqlitestore.New(b.Context(), db))
	defer store.Close()
	fill(b, store, 100_000, userTopic)
	hub := newHub(b, store)
	must(hub.Subscribe(b.Context(), mercure.Filter{Topics: everything, After: "an id that makes it wait for the index"})).Close()
	must(db.Exec("CREATE TABLE orders (id INTEGER PRIMARY KEY, data TEXT); CREATE TABLE events (id INTEGER PRIMARY KEY, data TEXT)"))
	transaction := func(publishes bool) {
		tx := must(db.Begin())
		must(tx.Exec("INSERT INTO orders (data) VALUES (?)", update.Data))
		if publishes {
			must(store.InTx(hub, tx).Publish(b.Context(), update))
		} else {
			must(tx.Exec("INSERT INTO events (data) VALUES (?)", update.Data))
		}
		check(b, tx.Commit())
	}
	for _, publishes := range []bool{false, true} {
		b.Run(fmt.Sprint("publishes=", publishes), func(b *testing.B) {
			for b.Loop() {
				transaction(publishes)
			}
		})
	}
	b.Run("to a subscriber", func(b *testing.B) {
		check(b, hub.Health(b.Context()))
		sub := subscribe(b, hub)
		reportDelays(b, func() time.Time {
			transaction(true)
			committed := time.Now()
			receive(b, sub, 1)
			return committed
		})
	})
}

// This measures opening a store and a hub that only publishes, on a short log and a long one. A bbolt
// file is left out, since it is checked as a whole when it opens, and only one process can use it.
func BenchmarkPublishOnlyStart(b *testing.B) {
	for name, locate := range map[string]func(*testing.B) string{
		"sqlite":   func(b *testing.B) string { return sqliteLocation(b) },
		"redis":    func(b *testing.B) string { return testkit.Redis(b, "--save", "").Start().Addr },
		"postgres": func(b *testing.B) string { return testkit.Postgres(b).URL() },
	} {
		for _, n := range []int{1000, 1_000_000} {
			b.Run(fmt.Sprint(name, "/", n), func(b *testing.B) {
				location := locate(b)
				fill(b, open(b, location, "", unlimited), n, userTopic)
				b.ReportAllocs()
				for b.Loop() {
					store, closeAll, err := connect(location, "", mercure.Retention{})
					check(b, err)
					check(b, must(mercure.New(mercure.WithStore(store), mercure.WithPublishOnly())).Close())
					closeAll()
				}
			})
		}
	}
}

func concurrently(b *testing.B, goroutines int, unit string, do func()) {
	var (
		wg   sync.WaitGroup
		done atomic.Int64
	)
	for range goroutines {
		wg.Go(func() {
			for done.Add(1) <= int64(b.N) {
				do()
			}
		})
	}
	wg.Wait()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), unit)
}

// reportDelays reports percentiles of the delay from the start time that do returns until do has finished.
func reportDelays(b *testing.B, do func() time.Time) {
	var delays []time.Duration
	for b.Loop() {
		delays = append(delays, time.Since(do()))
	}
	slices.Sort(delays)
	b.ReportMetric(float64(delays[len(delays)/2].Microseconds()), "p50-µs")
	b.ReportMetric(float64(delays[len(delays)*99/100].Microseconds()), "p99-µs")
}
