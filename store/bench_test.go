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

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/sizes"
	"github.com/mercure/mercure/internal/testkit"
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
	on := func(name string, where func(*testing.B) string) {
		b.Run(name, func(b *testing.B) {
			run(b, func(b *testing.B, r mercure.Retention) (one, other mercure.Store) { return pair(b, where(b), r) })
		})
	}
	on("bolt", func(b *testing.B) string { return boltPath(b) })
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

// uncached leaves the hubs on a store no room for pages.
type uncached struct{ mercure.Store }

func (uncached) Sizes() sizes.Sizes {
	z := sizes.Default()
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
				var (
					wg   sync.WaitGroup
					done atomic.Int64
				)
				for range publishers {
					wg.Go(func() {
						for done.Add(1) <= int64(b.N) {
							must(hub.Publish(context.Background(), update))
						}
					})
				}
				wg.Wait()
				b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "updates/s")
			})
		}
	})
}

// From the call to Publish on one hub until a subscriber of another has it.
func BenchmarkNodeToNode(b *testing.B) {
	eachStore(b, func(b *testing.B, open opener) {
		one, other := open(b, mercure.Retention{})
		from, sub := newHub(b, one), subscribe(b, newHub(b, other))
		var delays []time.Duration
		for b.Loop() {
			start := time.Now()
			must(from.Publish(context.Background(), update))
			take(b, sub, 1)
			delays = append(delays, time.Since(start))
		}
		slices.Sort(delays)
		b.ReportMetric(float64(delays[len(delays)/2].Microseconds()), "p50-µs")
		b.ReportMetric(float64(delays[len(delays)*99/100].Microseconds()), "p99-µs")
	})
}

// From subscribing with the id of a topic's first update until it has had the next
// 20, which are spread over the older half of the history. The index is built.
// "cached" finds their pages in the node's cache, and "read" has none to look in.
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
