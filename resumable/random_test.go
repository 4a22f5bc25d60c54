package resumable_test

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/resumable"
)

var rounds = flag.Uint64("rounds", 40, "how many seeds to run")

// Streams are written and read on three nodes, while the store drops envelopes, is flushed, and is cut off from nodes for
// too short a time to make them look dead. In some rounds a node is killed.
func TestRandomClusters(t *testing.T) {
	var complete, abandoned atomic.Int64
	for seed := range *rounds {
		random := rand.New(rand.NewPCG(seed, 0))
		inCluster(t, mercure.Retention{Count: []int{1, 3, 1000}[seed%3]}, func(t *testing.T, c *cluster) {
			nodes, killed := []*node{c.start(), c.start(), c.start()}, seed%4 == 0
			var wg sync.WaitGroup
			for i := range 5 {
				name, home := strconv.Itoa(i), nodes[random.IntN(3)]
				content := make([]byte, []int{0, 100, 5000, 700_000}[random.IntN(4)])
				_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(i)}).Read(content)
				w := must(home.Create(t.Context(), name))
				own := rand.New(rand.NewPCG(seed, uint64(i)+1))
				var written atomic.Int64
				wg.Go(func() { writeInPieces(w, content, own, &written) })
				for j := range 4 {
					from, delay := nodes[1+random.IntN(2)], time.Duration(random.IntN(8000))*time.Millisecond
					wg.Go(func() {
						time.Sleep(delay)
						offset := written.Load() * int64(j) / 3
						got, err := readThroughOutages(t, from, name, offset)
						switch {
						case err == nil && bytes.Equal(got, content[offset:]):
							complete.Add(1)
						case killed && home == nodes[0] && (errors.Is(err, resumable.ErrAbandoned) || errors.Is(err, resumable.ErrNotFound)) && bytes.HasPrefix(content[offset:], got):
							abandoned.Add(1)
						default:
							t.Errorf("seed %d: from %d of %d, a reader got %d bytes and %v", seed, offset, len(content), len(got), err)
						}
					})
				}
			}
			time.Sleep(time.Second)
			for step := range 6 {
				victim := nodes[random.IntN(3)]
				switch {
				case killed && step == 2:
					nodes[0].kill()
				case step == 4 && seed%5 == 0:
					c.flush()
				case !killed || victim != nodes[0]:
					victim.isCut.Store(true)
					time.Sleep(time.Duration(random.IntN(1200)) * time.Millisecond)
					victim.isCut.Store(false)
				}
				time.Sleep(time.Duration(random.IntN(1500)) * time.Millisecond)
			}
			wg.Wait()
		})
	}
	if complete.Load() == 0 || abandoned.Load() == 0 {
		t.Errorf("%d readers got a whole stream, and %d an abandoned one", complete.Load(), abandoned.Load())
	}
}

func writeInPieces(w *resumable.Writer, content []byte, random *rand.Rand, written *atomic.Int64) {
	defer w.Close()
	for len(content) > 0 {
		n, err := w.Write(content[:1+random.IntN(len(content)/4+1)*min(len(content)-1, 1)])
		if err != nil {
			return
		}
		content = content[n:]
		written.Add(int64(n))
		time.Sleep(time.Duration(random.IntN(300)) * time.Millisecond)
	}
}

func readThroughOutages(t *testing.T, from *node, name string, offset int64) ([]byte, error) {
	for {
		r, err := from.Open(t.Context(), name, offset)
		if errors.Is(err, mercure.ErrUnavailable) {
			time.Sleep(100 * time.Millisecond)
			continue
		}
		if err != nil {
			return nil, err
		}
		defer r.Close()
		return io.ReadAll(r)
	}
}
