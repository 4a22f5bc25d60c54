// Command soak runs a hub on loopback under churn, stalled readers, ever-new topics, current values,
// retries, ephemeral updates, streams that replace each other, and resumable streams.
// It fails if an update is lost without a reported gap, if a value is
// missing or stale, or if the heap, the goroutines or the open files keep growing.
// Clients share the process, and count in its figures.
//
//	GOTOOLCHAIN=go1.27.3 go -C bench run ./soak -for 10m [-detached]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/testkit"
)

const (
	clients, groups = 200, 20
	samples         = 21
)

var connections, deliveries, gaps atomic.Int64

func main() {
	length := flag.Duration("for", 10*time.Minute, "how long to run")
	detached := flag.Bool("detached", false, "use detached streams")
	flag.Parse()
	options := []mercure.Option{
		mercure.WithSecret(testkit.Secret), mercure.WithPresence(), mercure.WithHeartbeat(time.Second),
		mercure.WithWriteTimeout(3 * time.Second), mercure.WithStreamLifetime(20 * time.Second),
		mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Values: 5000})),
		mercure.WithLimits(mercure.Limits{StreamsPerSubject: 5, StreamsPerAddress: 10_000}),
	}
	if *detached {
		options = append(options, mercure.WithDetachedStreams())
	}
	hub := testkit.Must(mercure.New(options...))
	peer := testkit.Must(mercure.New(options...))
	defer peer.Close()
	server := httptest.NewServer(hub)

	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	for i := range clients {
		cursor := hub.Cursor()
		wg.Go(func() { roam(ctx, hub, server.URL, i, cursor) })
	}
	setGauges(hub, 0)
	for i := range viewers {
		wg.Go(func() { view(ctx, hub, server.URL, i) })
	}
	wg.Go(func() { publish(ctx, hub) })
	wg.Go(func() { streamAnswers(ctx, hub, peer) })
	for i := range scrollers {
		wg.Go(func() { scroll(ctx, hub, server.URL, i) })
	}
	err := watch(*length, hub)
	cancel()
	wg.Wait()
	if err := errors.Join(err, hub.Shutdown(context.Background())); err != nil {
		log.Fatal(err)
	}
	server.Close()
	fmt.Println("levelled off, and nothing was lost without a gap")
}

// publish sends each group 100 numbered updates per second, each on a new topic.
func publish(ctx context.Context, hub *mercure.Hub) {
	ticks := time.Tick(10 * time.Millisecond)
	for n := 1; ctx.Err() == nil; n++ {
		<-ticks
		if n%10 == 0 {
			setGauges(hub, n/10)
		}
		for group := range groups {
			data := strconv.Itoa(n) + " " + strings.Repeat("x", rand.N(2000))
			u := mercure.Update{Topic: fmt.Sprintf("/groups/%d/%d", group, n), Data: data, Private: true, IdempotencyKey: "k"}
			testkit.Must(hub.Publish(context.Background(), u))
			if group == n%groups { // a retry, which no client may see, and an ephemeral update
				testkit.Must(hub.PublishAll(context.Background(), u, mercure.Update{Topic: "/typing", Data: data, Ephemeral: true}))
			}
		}
	}
}

// roam connects again and again, as a new subject with a new selector each time.
func roam(ctx context.Context, hub *mercure.Hub, address string, i int, cursor string) {
	topic := fmt.Sprintf("/groups/%d/{n}", i%groups)
	for last, told := 0, false; ctx.Err() == nil; {
		name := strconv.FormatInt(connections.Add(1), 10)
		query := url.Values{"topic": {topic, "/new/" + name + "/{x}"}, "gap_events": {"1"}, "cursor_events": {"1"}}
		r := testkit.Must(http.NewRequestWithContext(ctx, http.MethodGet, address+"?"+query.Encode(), nil))
		r.Header.Set("Authorization", "Bearer "+testkit.Must(hub.Token(mercure.Grant{Subject: name, Subscribe: []mercure.Selector{mercure.Template(topic)}})))
		r.Header.Set("Last-Event-ID", cursor)
		resp, err := http.DefaultClient.Do(r)
		if ctx.Err() != nil {
			return
		} else if err != nil || resp.StatusCode != http.StatusOK {
			log.Fatalf("client %d cannot connect: %v %v", i, resp, err)
		}
		events := sse.NewReader(resp.Body, 1<<20)
		events.LastID = cursor
		for left := rand.N(400); left > 0; left-- {
			e, err := events.Next()
			if err != nil {
				break
			}
			if e.Type == "mercure" {
				told = true
				gaps.Add(1)
				continue
			}
			digits, _, _ := strings.Cut(e.Data, " ")
			if n, _ := strconv.Atoi(digits); n == last+1 || told {
				last, told = n, false
			} else {
				log.Fatalf("client %d got update %d after %d, with no gap", i, n, last)
			}
			deliveries.Add(1)
		}
		if cursor = events.LastID; rand.N(20) == 0 { // stall, at times for longer than the history reaches
			select {
			case <-time.After(rand.N(15 * time.Second)):
			case <-ctx.Done():
			}
		}
		_ = resp.Body.Close()
	}
}

// watch compares the peaks of the last third of the run with those of the middle third.
func watch(length time.Duration, hub *mercure.Hub) error {
	var peaks [3][3]int
	_, _ = io.WriteString(os.Stdout, "seconds  heap MiB  goroutines  files  published  connections  deliveries   gaps\n")
	for i := range samples {
		time.Sleep(length / samples)
		runtime.GC()
		var memory runtime.MemStats
		runtime.ReadMemStats(&memory)
		now := [3]int{int(memory.HeapAlloc >> 20), runtime.NumGoroutine(), len(testkit.Must(os.ReadDir("/proc/self/fd")))}
		for j, n := range now {
			peaks[i*3/samples][j] = max(peaks[i*3/samples][j], n)
		}
		fmt.Printf("%7.0f %9d %11d %6d %10d %12d %11d %6d\n", (length * time.Duration(i+1) / samples).Seconds(),
			now[0], now[1], now[2], hub.Stats().Published, connections.Load(), deliveries.Load(), gaps.Load())
	}
	for j, name := range []string{"heap", "goroutines", "open files"} {
		if middle, last := peaks[1][j], peaks[2][j]; last > middle+middle/5 {
			return fmt.Errorf("the peak of %s went from %d to %d", name, middle, last)
		}
	}
	return nil
}
