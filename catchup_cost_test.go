package mercure_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
)

// These tests count what catching up asks of the store.

// meteredStore counts the records that are read, and can hold up reads of old ones.
type meteredStore struct {
	mercure.Store
	old            uint64       // reads from before here are of old records
	delay          atomic.Int64 // of those
	reads, records atomic.Int64 // of those
	finds          atomic.Int64
}

func (s *meteredStore) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	records, x, err := s.Store.Read(ctx, r)
	if r.After >= s.old {
		return records, x, err
	}
	s.reads.Add(1)
	s.records.Add(int64(len(records)))
	select {
	case <-time.After(time.Duration(s.delay.Load())):
		return records, x, err
	case <-ctx.Done():
		return nil, x, ctx.Err()
	}
}

func (s *meteredStore) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	s.finds.Add(1)
	return s.Store.Find(ctx, id)
}

func userTopic(user int) string { return "/users/" + strconv.Itoa(user) + "/inbox" }

// crowded returns a store with updates for many users, interleaved, and the id of
// each user's first. An update's data is how many that user has had before.
func crowded(t testing.TB, users, each int) (*meteredStore, []string) {
	store, encoder := mercure.NewMemoryStore(mercure.Retention{Count: -1, Bytes: -1}), newHub(t)
	records := make([]mercure.Record, users*each)
	for i := range records {
		records[i] = must(encoder.NewRecord(mercure.Update{Topic: userTopic(i % users), Data: strconv.Itoa(i / users)}))
	}
	must(store.Append(t.Context(), records))
	firsts := make([]string, users)
	for i := range firsts {
		firsts[i] = records[i].ID
	}
	return &meteredStore{Store: store, old: uint64(len(records) - 4096)}, firsts
}

// replay returns the data after a cursor, with "GAP" for each gap.
func replay(t testing.TB, hub *mercure.Hub, f mercure.Filter) string {
	f.HistoryOnly = true
	var all []string
	for u, err := range must(hub.Subscribe(t.Context(), f)).Updates() {
		if errors.Is(err, mercure.ErrGap) {
			u.Data = "GAP"
		} else if err != nil {
			t.Error(err)
		}
		all = append(all, u.Data)
	}
	return strings.Join(all, " ")
}

func after(cursor string, topics ...mercure.Selector) mercure.Filter {
	return mercure.Filter{Topics: topics, After: cursor}
}

func TestCrowdThatResumesOnANewNodeReadsTheLogOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, firsts := crowded(t, 2000, 6)
		store.delay.Store(int64(time.Second))
		start := time.Now()
		hub := newHub(t, mercure.WithStore(store))
		if time.Since(start) > 0 {
			t.Error("New waited for the index")
		}
		var wg sync.WaitGroup
		for user, first := range firsts {
			wg.Go(func() {
				if got := replay(t, hub, after(first, mercure.Exact(userTopic(user)))); got != "1 2 3 4 5" {
					t.Errorf("user %d got %q", user, got)
				}
			})
		}
		wg.Wait()
		if n := store.records.Load(); n > int64(store.old)*5/4 {
			t.Errorf("%d records were read, of %d", n, store.old)
		}
	})
}

// indexed returns a node whose index is built, and whose cache has been emptied by time.
func indexed(t *testing.T, store *meteredStore) *mercure.Hub {
	hub := newHub(t, mercure.WithStore(store))
	time.Sleep(2 * time.Minute)
	store.reads.Store(0)
	store.records.Store(0)
	return hub
}

func TestCatchingUpReadsOnlyWhatMatches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, firsts := crowded(t, 5000, 4)
		hub := indexed(t, store)
		for _, c := range []struct {
			filter mercure.Filter
			want   string
			pages  int64
		}{
			{after(mercure.Earliest, mercure.Exact("quiet")), "", 0},
			{after("unknown", mercure.Template("/quiet/{id}")), "GAP", 0},
			{after(firsts[7], mercure.Exact(userTopic(7))), "1 2 3", 3},
			{after(firsts[8], mercure.Exact(userTopic(8))), "1 2 3", 0}, // which are on the same pages
			{after(mercure.Earliest, mercure.Template("/users/1000/{box}")), "0 1 2 3", 3},
			{after(mercure.Earliest, mercure.Template("/users/2000{/rest*}")), "0 1 2 3", 3},
			{after(mercure.Earliest, mercure.URLPattern("/users/3000/:box")), "0 1 2 3", 3},
		} {
			if got, pages := replay(t, hub, c.filter), store.reads.Swap(0); got != c.want || pages != c.pages {
				t.Errorf("%v got %q from %d pages, want %q from %d", c.filter.Topics, got, pages, c.want, c.pages)
			}
		}
		if n := store.finds.Load(); n > 0 {
			t.Errorf("the store was asked for %d ids", n)
		}
	})
}

func TestNothingIsReadForThoseWhoHaveLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, firsts := crowded(t, 5000, 3)
		hub := indexed(t, store)
		store.delay.Store(int64(5 * time.Second))
		ctx, leave := context.WithTimeout(t.Context(), time.Second)
		defer leave()
		for user, first := range firsts[:3000] {
			go func() { _, _ = next(must(hub.Subscribe(ctx, after(first, mercure.Exact(userTopic(user)))))) }()
		}
		synctest.Wait()
		begun := store.reads.Load()
		time.Sleep(2 * time.Second) // they leave one by one, and until then a read may begin for the rest
		store.reads.Store(0)
		time.Sleep(time.Minute)
		if n := store.reads.Load(); begun == 0 || begun > 4 || n > 0 {
			t.Errorf("%d reads began while they waited, and %d after they had left", begun, n)
		}
	})
}

func TestReadersCannotStarveALookupByID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, firsts := crowded(t, 3000, 3)
		store.delay.Store(int64(9 * time.Second))
		s := inBubble(t, new(http.Server), open(mercure.WithStore(store))...)
		for user := range 100 {
			s.Listen("?lastEventID=earliest&topic=" + userTopic(user*30))
		}
		start := time.Now()
		stream := s.Listen("?topic="+userTopic(1), "Last-Event-ID: "+firsts[1])
		if time.Since(start) > 0 {
			t.Error("the lookup waited for", time.Since(start))
		}
		expectHeader(t, stream.Header, "Last-Event-ID", firsts[1])
		stream.Expect("1", "2")
	})
}

func TestLargeRecordsAreReadWithoutThoseBeforeThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &meteredStore{Store: mercure.NewMemoryStore(mercure.Retention{Bytes: -1}), old: 100}
		hub := newHub(t, mercure.WithStore(store))
		for i := range 150 {
			must(hub.Publish(t.Context(), mercure.Update{Topic: fmt.Sprint("t", i), Data: strings.Repeat("x", 300_000)}))
		}
		store.records.Store(0)
		if got := replay(t, hub, after(mercure.Earliest, mercure.Exact("t30"))); len(got) != 300_000 || store.records.Load() > 2 {
			t.Errorf("got %d bytes, from %d records", len(got), store.records.Load())
		}
	})
}

func TestManySelectorsCatchUpInOrder(t *testing.T) {
	const users = 300
	store, _ := crowded(t, users, 20)
	var topics []mercure.Selector
	for user := range users {
		topics = append(topics, mercure.Exact(userTopic(user)))
	}
	hub := newHub(t, mercure.WithStore(store))
	if got, want := replay(t, hub, after(mercure.Earliest, topics...)), replay(t, hub, after(mercure.Earliest, mercure.All())); got != want {
		t.Errorf("got %d bytes, want %d", len(got), len(want))
	}
}

// lateStore answers a write some time after it is made.
type lateStore struct{ mercure.Store }

func (s lateStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	defer time.Sleep(time.Millisecond)
	return s.Store.Append(ctx, records)
}

func TestANodesOwnBurstReachesItsSubscribersThroughATinyRemoteHistory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := newHub(t, mercure.WithStore(lateStore{mercure.NewMemoryStore(mercure.Retention{Count: 10})}))
		sub := must(hub.Subscribe(t.Context(), after("", mercure.Exact("a"))))
		var wg sync.WaitGroup
		defer wg.Wait()
		for range 500 {
			wg.Go(func() { must(hub.Publish(t.Context(), mercure.Update{Topic: "a"})) })
		}
		var got int
		for _, err := range sub.Updates() {
			got++
			if err != nil {
				t.Fatalf("after %d: %v", got, err)
			}
			if got == 500 {
				break
			}
		}
	})
}

func TestAWatcherOfEverythingIsPastItsGap(t *testing.T) {
	for _, published := range []int{50, 3000} {
		hub := newHub(t, mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 10})))
		f := after(hub.Cursor(), mercure.All())
		f.Grant = &mercure.Grant{Subscribe: f.Topics}
		for range published {
			must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "x"}))
		}
		for _, start := range []string{f.After, mercure.Earliest} {
			f.After = start
			sub := must(hub.Subscribe(t.Context(), f))
			if start != mercure.Earliest {
				if _, err := next(sub); !errors.Is(err, mercure.ErrGap) {
					t.Errorf("got %v", err)
				}
			}
			f.After = sub.Cursor()
			if got := replay(t, hub, f); got != strings.TrimSpace(strings.Repeat("x ", 10)) {
				t.Errorf("of %d, from %s: %q", published, start, got)
			}
		}
	}
}
