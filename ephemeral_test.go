package mercure_test

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/client"
	"github.com/mercure/mercure/internal/testkit"
)

var mayReadAll = &mercure.Grant{Subscribe: []mercure.Selector{mercure.All()}}

func floodEphemeral(t testing.TB, hub *mercure.Hub, thousands int) {
	batch := slices.Repeat([]mercure.Update{{Topic: "a", Data: "flood", Ephemeral: true}}, 1000)
	for range thousands {
		must(hub.PublishAll(t.Context(), batch...))
	}
}

// nextOrdinary returns the next update that is not ephemeral.
func nextOrdinary(t *testing.T, sub *mercure.Subscription) mercure.Update {
	t.Helper()
	for {
		u, err := next(sub)
		check(t, err)
		if !u.Ephemeral {
			return u
		}
	}
}

func TestEphemeralUpdatesReachOnlyThoseWhoAreConnected(t *testing.T) {
	s := start(t, open()...)
	token := testkit.Sign(`{"mercure":{"publish":["*"]}}`)
	cursor := s.hub.Cursor()
	plain, bundle := s.Listen("?topic=a"), s.Listen("?topic=a&mercure_sub=0+all+")
	bundle.Next()
	sub := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("a")}, Grant: mayReadAll}))

	s.say("a", "1")
	id := s.send(mercure.Update{Topic: "a", Data: "private", Ephemeral: true, Private: true})
	s.post("topic=a&data=posted&ephemeral=on", testkit.Bearer(token)).Expect(t, 200, "urn:")
	must(must(client.New(s.URL, client.WithToken(token))).Publish(t.Context(), mercure.Update{Topic: "a", Data: "remote", ID: "own", Ephemeral: true}))
	s.say("a", "2")

	plain.Expect("1", "posted", "remote", "2")
	bundle.Expect("1", "posted", "remote", "2")
	must(next(sub))
	if u := must(next(sub)); u.ID != id || !u.Ephemeral || u.Data != "private" {
		t.Errorf("got %+v, want the id %s", u, id)
	}
	resumed := []*testkit.Stream{s.Listen("?topic=a&gap_events", "Last-Event-ID: "+id), s.Listen("?topic=a&gap_events", "Last-Event-ID: own")}
	s.Listen("?topic=a", "Last-Event-ID: "+cursor).Expect("1", "2")
	for _, stream := range resumed {
		stream.Expect("2")
	}
}

func TestWhatAnEphemeralUpdateCannotBe(t *testing.T) {
	hub := newHub(t)
	id := must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Ephemeral: true}))
	var errs [4]error
	_, errs[0] = hub.Publish(t.Context(), mercure.Update{Topic: "a", Ephemeral: true, Retain: true})
	_, errs[1] = hub.Publish(t.Context(), mercure.Update{Topic: "a", Ephemeral: true, IdempotencyKey: "k"})
	_, errs[2] = hub.NewRecord(mercure.Update{Topic: "a", Ephemeral: true})
	_, errs[3] = hub.Publish(t.Context(), mercure.Update{Topic: "a", ID: id})
	for i, err := range errs {
		if !errors.Is(err, mercure.ErrInvalid) || !strings.Contains(err.Error(), "ephemeral") {
			t.Errorf("call %d gave %v", i, err)
		}
	}
}

func TestAFloodOfEphemeralUpdatesIsNoGapAndShortensNoHistory(t *testing.T) {
	store := mercure.WithStore(struct{ mercure.Store }{mercure.NewMemoryStore(mercure.Retention{Count: 10})})
	s := start(t, open(store, mercure.WithPresence())...)
	stalled := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.All()}, Grant: mayReadAll}))
	s.Listen("?topic=room")
	_, _, err := s.hub.Presence(t.Context())
	check(t, err)
	id := s.send(mercure.Update{Topic: "a", Ephemeral: true})
	s.say("a", "1")
	floodEphemeral(t, s.hub, 40)
	s.say("a", "2")

	if u := nextOrdinary(t, stalled); !strings.Contains(u.Topic, "room") {
		t.Errorf("got %+v, want the presence event", u)
	}
	restarted := newHub(t, store)
	resumed := must(restarted.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("a")}, After: id}))
	for _, want := range []string{"1", "2"} {
		if a, b := nextOrdinary(t, stalled), must(next(resumed)); a.Data != want || b.Data != want {
			t.Errorf("got %q and %q, want %q", a.Data, b.Data, want)
		}
	}
}

func TestASubscriberMayFallBehindByExactlyTheLimitOnEphemeralUpdates(t *testing.T) {
	const limit = 16_384
	for _, published := range []int{limit, limit + 1} {
		hub := newHub(t)
		sub := must(hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("a")}}))
		floodEphemeral(t, hub, published/1000)
		must(hub.PublishAll(t.Context(), slices.Repeat([]mercure.Update{{Topic: "a", Ephemeral: true}}, published%1000)...))
		must(hub.Publish(t.Context(), mercure.Update{Topic: "a"}))
		received := 0
		for must(next(sub)).Ephemeral {
			received++
		}
		if received != limit {
			t.Errorf("of %d updates, %d arrived", published, received)
		}
	}
}

// A pausedStore keeps its hub from reading while it is locked.
type pausedStore struct {
	mercure.Store
	sync.Mutex
}

func (s *pausedStore) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	s.Lock()
	defer s.Unlock()
	return s.Store.Read(ctx, r)
}

func TestANodeThatMissesAFloodGivesWatchersAGapOnlyForAPresenceEvent(t *testing.T) {
	shared := mercure.NewMemoryStore(mercure.Retention{Count: 10})
	paused := &pausedStore{Store: shared}
	s := start(t, open(mercure.WithStore(shared), mercure.WithPresence())...)
	watcher := must(newHub(t, mercure.WithStore(paused)).Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.All()}, Grant: mayReadAll}))
	paused.Lock()
	floodEphemeral(t, s.hub, 2)
	s.say("a", "1")
	paused.Unlock()
	if u := nextOrdinary(t, watcher); u.Data != "1" {
		t.Errorf("got %+v", u)
	}

	paused.Lock()
	s.Listen("?topic=room")
	_, _, err := s.hub.Presence(t.Context())
	check(t, err)
	floodEphemeral(t, s.hub, 2)
	paused.Unlock()
	if _, err := next(watcher); !errors.Is(err, mercure.ErrGap) {
		t.Errorf("after a presence event was lost, got %v", err)
	}
}

// This measures catching up on 1,000 ordinary updates, alone and among ten million ephemeral ones.
func BenchmarkCatchUpAmongEphemeralUpdates(b *testing.B) {
	for name, thousands := range map[string]int{"alone": 0, "flooded": 10} {
		hub := newHub(b)
		cursor := hub.Cursor()
		var heap [2]float64
		for i := range 1000 {
			must(hub.Publish(b.Context(), mercure.Update{Topic: "a", Data: "kept"}))
			floodEphemeral(b, hub, thousands)
			if i == 99 || i == 999 {
				heap[i/500] = liveHeapMiB()
			}
		}
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				n := 0
				for _, err := range must(hub.Subscribe(b.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("a")}, After: cursor, HistoryOnly: true})).Updates() {
					check(b, err)
					n++
				}
				if n != 1000 {
					b.Fatal("got", n, "updates")
				}
			}
			b.ReportMetric(heap[0], "MiB-after-a-tenth")
			b.ReportMetric(heap[1], "MiB-at-the-end")
		})
		check(b, hub.Close())
	}
}

func liveHeapMiB() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / (1 << 20)
}
