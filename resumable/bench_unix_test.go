//go:build unix

package resumable_test

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/resumable"
)

const (
	benchStreams  = 500
	benchInterval = time.Second / 50
	benchWrites   = 250 // per stream
	wordBytes     = 20
)

// A pipe sends words from one node, and receives them on another.
type pipe struct {
	send    func(word string)
	receive func() string
}

// 500 streams each take 50 writes per second for five seconds, and are read on another node. The CPU is that of both
// nodes and of Redis. Run it with -benchtime 1x.
func BenchmarkManyStreams(b *testing.B) {
	b.Run("an update per write", func(b *testing.B) {
		measurePipes(b, func(from, to *mercure.Hub) func(string) pipe {
			return func(name string) pipe {
				sub := must(to.Subscribe(b.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact(name)}}))
				return pipe{
					func(word string) { must(from.Publish(b.Context(), mercure.Update{Topic: name, Data: word})) },
					func() string {
						for u, err := range sub.Updates() {
							return must(u.Data, err)
						}
						return ""
					},
				}
			}
		})
	})
	b.Run("resumable", func(b *testing.B) {
		measurePipes(b, func(from, to *mercure.Hub) func(string) pipe {
			writing, reading := resumable.New(from), resumable.New(to)
			return func(name string) pipe {
				w, r, word := must(writing.Create(b.Context(), name)), must(reading.Open(b.Context(), name, 0)), make([]byte, wordBytes)
				return pipe{func(word string) { write(b, w, word) }, func() string { return string(word[:must(io.ReadFull(r, word))]) }}
			}
		})
	})
}

func measurePipes(b *testing.B, setUp func(from, to *mercure.Hub) func(name string) pipe) {
	addr := testkit.Redis(b, "--save", "").Start().Addr
	from, closeFrom := connect(addr)
	defer closeFrom()
	to, closeTo := connect(addr)
	defer closeTo()
	newPipe, pipes := setUp(from, to), make([]pipe, benchStreams)
	for i := range pipes {
		pipes[i] = newPipe(strconv.Itoa(i))
	}
	var wg sync.WaitGroup
	delays := make([]time.Duration, benchStreams*benchWrites)
	cpuBefore, began := cpuSeconds(b, addr), time.Now()
	for i, p := range pipes {
		wg.Go(func() {
			for n := range benchWrites {
				time.Sleep(time.Until(began.Add(time.Duration(n*benchStreams+i) * benchInterval / benchStreams)))
				p.send(fmt.Sprintf("%0*d", wordBytes, time.Since(began)))
			}
		})
		wg.Go(func() {
			for n := range benchWrites {
				sentAt := time.Duration(must(strconv.ParseInt(p.receive(), 10, 64)))
				delays[i*benchWrites+n] = time.Since(began) - sentAt
			}
		})
	}
	wg.Wait()
	b.ReportMetric((cpuSeconds(b, addr)-cpuBefore)*1e6/float64(len(delays)), "CPU-µs/write")
	b.ReportMetric(float64(len(delays))/time.Since(began).Seconds(), "writes/s")
	slices.Sort(delays)
	b.ReportMetric(delays[len(delays)*99/100].Seconds()*1000, "p99-ms")
}

func cpuSeconds(b *testing.B, redisAddr string) float64 {
	client := redis.NewClient(&redis.Options{Addr: redisAddr})
	defer client.Close()
	info := must(client.InfoMap(context.Background(), "cpu").Result())["CPU"]
	var own syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &own))
	return must(strconv.ParseFloat(info["used_cpu_sys"], 64)) + must(strconv.ParseFloat(info["used_cpu_user"], 64)) + float64(own.Utime.Nano()+own.Stime.Nano())/1e9
}
