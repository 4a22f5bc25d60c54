package mercure_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// A roamer is a client that hangs up, stalls and changes node at random.
type roamer struct {
	topics  []string
	private bool
	seen    []string // ids, and "" for a reported gap
}

func (r *roamer) wants(u mercure.Update) bool {
	return (r.private || !u.Private) && slices.Contains(r.topics, u.Topic)
}

func (r *roamer) roam(nodes []*site, cursor string, random *rand.Rand, stall func()) {
	query, auth := "?gap_events&cursor_events&topic="+strings.Join(r.topics, "&topic="), ""
	if r.private {
		auth = reader
	}
	for {
		stream := nodes[random.IntN(len(nodes))].Listen(query, auth, "Last-Event-ID: "+cursor)
		for n := random.IntN(400); n >= 0; n-- {
			b, err := stream.Block()
			if err != nil {
				break
			}
			switch cursor = b.ID; {
			case b.Type == "mercure":
				r.seen = append(r.seen, "")
			case !b.Cursor:
				if r.seen = append(r.seen, b.ID); b.Type == "end" {
					return
				}
			}
			if random.IntN(300) == 0 {
				stall()
			}
		}
		stream.Close()
	}
}

// verify checks that, between gaps, the client saw a run of what it should have.
func (r *roamer) verify(order []mercure.Update) (gaps int, err error) {
	var want []string
	for _, u := range order {
		if r.wants(u) {
			want = append(want, u.ID)
		}
	}
	at, told := 0, false
	for _, id := range r.seen {
		if id == "" {
			gaps, told = gaps+1, true
			continue
		}
		if told {
			at, told = slices.Index(want, id), false
		}
		if at < 0 || at >= len(want) || want[at] != id {
			return gaps, fmt.Errorf("got %s out of turn, at %d of %d", id, at, len(want))
		}
		at++
	}
	if at != len(want) {
		return gaps, fmt.Errorf("stopped at %d of %d", at, len(want))
	}
	return gaps, nil
}

// recordingStore notes the order of the log, evicted records included.
type recordingStore struct {
	mercure.Store
	mu  sync.Mutex
	ids []string
}

func (s *recordingStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range records {
		s.ids = append(s.ids, r.ID)
	}
	return s.Store.Append(ctx, records)
}

func TestNoSilentLoss(t *testing.T) {
	for seed, kept := range []int{150, 1500, 100_000} {
		t.Run(fmt.Sprint("history of ", kept), func(t *testing.T) {
			store := &recordingStore{Store: mercure.NewMemoryStore(mercure.Retention{Count: kept})}
			nodes := []*site{start(t, open(mercure.WithStore(store))...), start(t, open(mercure.WithStore(store))...)}
			const publishers, each = 4, 1000
			var (
				wg, publishing sync.WaitGroup
				published      atomic.Int64
				updates        sync.Map
			)
			roamers := make([]*roamer, 10)
			for i := range roamers {
				random := rand.New(rand.NewPCG(uint64(seed), uint64(i)))
				r := &roamer{topics: []string{"t0", "t" + strconv.Itoa(1+i%3)}[i%2:], private: i%3 == 0}
				r.topics, roamers[i] = append(r.topics, "end"), r
				cursor := nodes[0].hub.Cursor()
				wg.Go(func() {
					r.roam(nodes, cursor, random, func() {
						goal := min(published.Load()+random.Int64N(2000), publishers*each)
						testkit.Eventually(t, "more is published", func() bool { return published.Load() >= goal })
					})
				})
			}
			for p := range publishers {
				publishing.Go(func() {
					random := rand.New(rand.NewPCG(uint64(seed), uint64(100+p)))
					for range each {
						u := mercure.Update{Topic: "t" + strconv.Itoa(random.IntN(4)), Private: random.IntN(4) == 0, Data: strings.Repeat("x", random.IntN(3000))}
						u.ID = nodes[p%2].send(u)
						updates.Store(u.ID, u)
						published.Add(1)
					}
				})
			}
			publishing.Wait()
			end := mercure.Update{Topic: "end", Type: "end", ID: "end"}
			updates.Store(nodes[0].send(end), end)
			wg.Wait()

			var order []mercure.Update
			for _, id := range store.ids {
				u, _ := updates.Load(id)
				order = append(order, u.(mercure.Update))
			}
			total := 0
			for i, r := range roamers {
				gaps, err := r.verify(order)
				if total += gaps; err != nil {
					t.Errorf("client %d: %v", i, err)
				}
			}
			if kept == 150 && total == 0 || kept == 100_000 && total > 0 {
				t.Errorf("%d gaps were reported", total)
			}
		})
	}
}

// The heap under churn is measured by the soak in bench/.
func TestChurnLeavesNothingBehind(t *testing.T) {
	s := start(t, open(keep(100), mercure.WithPresence(), mercure.WithLimits(mercure.Limits{StreamsPerSubject: 5}))...)
	const n = 300
	for i := range n {
		id := strconv.Itoa(i)
		resp := must(s.Try(http.MethodGet, "?topic=/"+id+"/{x}", "", bearer(sign(`{"sub":"`+id+`"}`))))
		s.say("/"+id+"/1", "")
		_ = resp.Body.Close()
	}
	s.awaitStreams(0)
	if list, _, err := s.hub.Presence(t.Context()); err != nil || len(list) > 0 {
		t.Errorf("%d subscriptions are still listed (%v)", len(list), err)
	}
	testkit.Eventually(t, "the goroutines are gone", func() bool { return runtime.NumGoroutine() < 60 })
}
