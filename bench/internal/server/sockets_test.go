package server

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/mercure/mercure/internal/testkit"
)

// BenchmarkBareSockets shows why a delivery costs more among more sockets, with no server at
// all. It varies apart how many are open, how many are written to, how long each waits for
// its next turn, and whether the processor's caches keep it for that long.
func BenchmarkBareSockets(b *testing.B) {
	const longRound = 70 * time.Millisecond // about what 5,000 take
	for _, c := range []struct {
		name          string
		open, written int
		pause         time.Duration // between rounds, spent writing...
		other         int           // ...to this much other memory
	}{
		{"500", 500, 500, 0, 0},
		{"500 among 5000 open", 5000, 500, 0, 0},
		{"500 with pauses", 500, 500, longRound, 4 << 10},
		{"500 with pauses that empty the caches", 500, 500, longRound, 512 << 20},
		{"5000", 5000, 5000, 0, 0},
	} {
		b.Run(c.name, func(b *testing.B) {
			senders, receivers := socketPairs(b, c.open)
			payload, other := []byte(Payload(1, 0)), make([]byte, c.other)
			var writing time.Duration
			for b.Loop() {
				churn(other, c.pause)
				start := time.Now()
				for _, conn := range senders[:c.written] {
					testkit.Must(conn.Write(payload))
				}
				writing += time.Since(start)
				for _, conn := range receivers[:c.written] {
					testkit.Must(io.ReadFull(conn, payload))
				}
			}
			b.ReportMetric(float64(writing.Nanoseconds())/float64(b.N*c.written), "ns/write")
		})
	}
}

// churn writes to every cache line of memory, over and over, for at least that long.
func churn(memory []byte, pause time.Duration) {
	for start := time.Now(); time.Since(start) < pause; {
		for i := 0; i < len(memory); i += 64 {
			memory[i]++
		}
	}
}

func socketPairs(b *testing.B, n int) (senders, receivers []net.Conn) {
	listener := testkit.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	for range n {
		receiver := testkit.Must(net.Dial("tcp", listener.Addr().String()))
		sender := testkit.Must(listener.Accept())
		b.Cleanup(func() { _, _ = sender.Close(), receiver.Close() })
		senders, receivers = append(senders, sender), append(receivers, receiver)
	}
	return senders, receivers
}
