package mercure_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

var payload = strings.Repeat("x", 200)

func subscribeAll(b *testing.B, hub *mercure.Hub, n int, selectors func(i int) []mercure.Selector) {
	for i := range n {
		topics := selectors(i)
		must(hub.Subscribe(b.Context(), mercure.Filter{Topics: topics, Grant: &mercure.Grant{Subscribe: topics[:1]}}))
	}
}

func publishLoop(b *testing.B, hub *mercure.Hub, update func(i int) mercure.Update) {
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		must(hub.Publish(context.Background(), update(i)))
	}
}

// Each update is private, on a new topic, and for one subscriber among many.
func publishAmong(b *testing.B, ending string, kind func(string) mercure.Selector, sizes ...int) {
	for _, n := range sizes {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			hub := newHub(b)
			orders := func(user int) string { return "https://example.com/users/" + strconv.Itoa(user) + "/orders/" }
			subscribeAll(b, hub, n, func(i int) []mercure.Selector { return []mercure.Selector{kind(orders(i) + ending)} })
			publishLoop(b, hub, func(i int) mercure.Update {
				return mercure.Update{Topic: orders(i*7919%n) + strconv.Itoa(i), Data: payload, Private: true}
			})
		})
	}
}

func BenchmarkPublishAmongTemplates(b *testing.B) {
	publishAmong(b, "{id}", mercure.Template, 1000, 10_000, 100_000)
}

func BenchmarkPublishAmongURLPatterns(b *testing.B) {
	publishAmong(b, ":id", mercure.URLPattern, 1000, 10_000)
}

// Templates with no literal prefix are the index's worst case. One client's
// thousand are matched on that client's time, not the publisher's.
func BenchmarkPublishAmongPrefixlessTemplates(b *testing.B) {
	for _, c := range [][2]int{{1000, 1}, {10_000, 1}, {10, 1000}} {
		b.Run(fmt.Sprintf("%d_clients_of_%d", c[0], c[1]), func(b *testing.B) {
			hub := newHub(b)
			subscribeAll(b, hub, c[0], func(i int) (all []mercure.Selector) {
				for j := range c[1] {
					all = append(all, mercure.Template(fmt.Sprintf("{+any}/%d/%d", i, j)))
				}
				return all
			})
			publishLoop(b, hub, func(i int) mercure.Update {
				return mercure.Update{Topic: "https://example.com/books/" + strconv.Itoa(i), Data: payload}
			})
		})
	}
}

func BenchmarkPublishBySize(b *testing.B) {
	for _, n := range []int{1000, 10_000, 100_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			u := mercure.Update{Topic: "a", Data: strings.Repeat("x", n)}
			publishLoop(b, newHub(b), func(int) mercure.Update { return u })
		})
	}
}

func BenchmarkSubscribeBySelectors(b *testing.B) {
	for _, n := range []int{10, 100, 1000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			hub, topics := newHub(b), []mercure.Selector{}
			for i := range n {
				topics = append(topics, mercure.Template(fmt.Sprintf("/books/%d/{id}", i)))
			}
			b.ReportAllocs()
			for b.Loop() {
				must(hub.Subscribe(context.Background(), mercure.Filter{Topics: topics})).Close()
			}
		})
	}
}

// fanOut connects n clients that allocate nothing, and returns a function that
// publishes one update and waits until all have it.
func fanOut(b *testing.B, n int, options ...mercure.Option) func() {
	var received, readers sync.WaitGroup
	b.Cleanup(readers.Wait)
	s := start(b, open(append(options, mercure.WithHeartbeat(0))...)...)
	for range n {
		conn := must(net.Dial("tcp", s.server.Listener.Addr().String()))
		must(fmt.Fprintf(conn, "GET %s?topic=a HTTP/1.1\r\nHost: hub\r\n\r\n", mercure.Path))
		readers.Go(func() {
			defer conn.Close()
			for lines := bufio.NewScanner(conn); lines.Scan(); {
				if bytes.HasPrefix(lines.Bytes(), []byte("data:")) {
					received.Done()
				}
			}
		})
	}
	s.awaitStreams(n)
	return func() {
		received.Add(n)
		s.say("a", payload)
		received.Wait()
	}
}

// The allocations of one update do not depend on the number of subscribers.
func BenchmarkFanOut(b *testing.B) {
	for path, options := range map[string][]mercure.Option{"ordinary": nil, "detached": {mercure.WithDetachedStreams()}} {
		for _, n := range []int{50, 500, 5000} {
			b.Run(fmt.Sprint(path, "/", n), func(b *testing.B) {
				once := fanOut(b, n, options...)
				once()
				b.ReportAllocs()
				for b.Loop() {
					once()
				}
			})
		}
	}
}

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // for what pools held
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func BenchmarkUnusedHubMemory(b *testing.B) {
	for b.Loop() {
		before := heap()
		hub := must(mercure.New())
		b.ReportMetric((heap()-before)/1024, "KiB")
		check(b, hub.Close())
	}
}

// What each of 200 clients holds when it stalls somewhere in an old history, over
// what it holds when idle. The pages that they share are counted among them.
func BenchmarkStalledReaderMemory(b *testing.B) {
	const clients = 200
	store := mercure.NewMemoryStore(mercure.Retention{Count: -1})
	hub := newHub(b, open(mercure.WithStore(store))...)
	var ids []string
	for range 100_000 {
		ids = append(ids, must(hub.Publish(b.Context(), mercure.Update{Topic: "a", Data: payload})))
	}
	c := testkit.ServePipes(b, &http.Server{Handler: hub})
	cost := func(cursor func(i int) string) float64 {
		before := heap()
		for i := range clients {
			must(c.Listen("?topic=a", "Last-Event-ID: "+cursor(i)).Line())
		}
		time.Sleep(time.Second) // until they have all stalled
		return (heap() - before) / clients
	}
	for b.Loop() {
		idle := cost(func(int) string { return "" })
		b.ReportMetric((cost(func(i int) string { return ids[i*400] })-idle)/1024, "KiB/client")
	}
}
