package mercure_test

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
)

func TestResuming(t *testing.T) {
	s := start(t, open(keep(5))...)
	ids := s.count("a", 8)
	for _, c := range []struct{ query, header, reply, first string }{
		{"", ids[5], ids[5], "6"},
		{"&Last-Event-ID=" + ids[4], "", ids[4], "5"},
		{"&lastEventID=" + ids[4], "", ids[4], "5"},
		{"&lastEventId=" + ids[4], "", ids[4], "5"},
		{"&last_event_id=" + ids[4], ids[6], ids[6], "7"},
		{"&Last-Event-ID=" + ids[4] + "&lastEventID=" + ids[5], "", ids[5], "6"},
		{"", "-1", "-1", "3"},
		{"", "earliest", "earliest", "3"},
		{"", ids[0], "-1", "3"},
		{"", "invented", "-1", "3"},
		{"&Last-Event-ID=%00%0D%0AX:%FF", "", "-1", "3"},
		{"&lastEventID=" + ids[0], "", "earliest", "3"},
		{"", newHub(t).Cursor(), "-1", "3"}, // as after a restart
		{"", "_mc1.junk", "-1", "3"},
	} {
		stream := s.Listen("?topic=a"+c.query, "Last-Event-ID: "+c.header)
		expectHeader(t, stream.Header, "Last-Event-ID", c.reply)
		stream.Expect(c.first)
	}
	fresh := s.Listen("?topic=a&lastEventID=")
	expectHeader(t, fresh.Header, "Last-Event-ID", "")
	s.say("a", "live")
	fresh.Expect("live")
}

func TestGapEventIsOptIn(t *testing.T) {
	s := start(t, open(keep(2))...)
	ids := s.count("a", 4)
	stream := s.Listen("?topic=a&gap_events=1", "Last-Event-ID: "+ids[0])
	gap := stream.Next()
	if gap.Type != "mercure" || gap.Data != `{"type":"gap"}` {
		t.Errorf("got %+v", gap)
	}
	stream.Expect("2", "3")
	s.Listen("?topic=a&gap_events=1", "Last-Event-ID: "+gap.ID).Expect("2", "3")
	s.Listen("?topic=a&gap_events=1", "Last-Event-ID: earliest").Expect("2", "3")
}

func TestCursorOnlyEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(keep(10))...)
		s.send(mercure.Update{Topic: "other", ID: "a-publishers-id", Private: true})
		browser, asking, plain := s.Listen("?topic=a", native...), s.Listen("?topic=a&cursor_events"), s.Listen("?topic=a")
		first := must(browser.Block())
		if !first.Cursor || first.ID != must(asking.Block()).ID || url.QueryEscape(first.ID) != first.ID || strings.Contains(first.ID, "publisher") {
			t.Fatalf("the first block is %+v", first)
		}
		browser.Close()
		s.say("a", "meanwhile")
		s.Listen("?topic=a", "Last-Event-ID: "+first.ID).Expect("meanwhile")
		if b := must(plain.Block()); b.Cursor {
			t.Errorf("a client that did not ask got %+v", b)
		}

		// On a quiet topic the cursor keeps up, so it does not age out.
		asking.Expect("meanwhile")
		s.count("other", 50)
		moved := must(asking.Block())
		expectHeader(t, s.get("?topic=a", "Last-Event-ID: "+moved.ID).Header, "Last-Event-ID", moved.ID)
		if line := must(asking.Line()); line != ":\n" {
			t.Errorf("with the position unchanged, the heartbeat is %q", line)
		}

		// So does the one that comes with a planned end.
		ending := s.Listen("?topic=a&cursor_events", bearer(sign(`{"sub":"ann"}`)))
		s.count("other", 50)
		check(t, s.hub.Revoke(t.Context(), "ann"))
		last := ending.ExpectEnd()
		expectHeader(t, s.get("?topic=a", "Last-Event-ID: "+last).Header, "Last-Event-ID", last)
	})
}

func TestRepeatedIDNeverSkipsUpdates(t *testing.T) {
	s := start(t, open()...)
	browser := s.Listen("?topic=a", native...)
	for _, data := range []string{"1", "2", "3"} {
		s.send(mercure.Update{Topic: "a", ID: "same", Data: data})
	}
	s.Listen("?topic=a", "Last-Event-ID: same").Expect("2", "3")
	browser.Expect("1", "2", "3")
	exact := must(browser.Block())
	s.say("a", "4")
	s.Listen("?topic=a", "Last-Event-ID: "+exact.ID).Expect("4")
}

func TestResumingFarBehindWhilePublishingGoesOn(t *testing.T) {
	s := start(t, open()...)
	from := s.hub.Cursor()
	s.count("a", 5000)
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		for i := 5000; i < 9000; i++ {
			s.say("a", strconv.Itoa(i))
		}
	})
	stream := s.Listen("?topic=a", "Last-Event-ID: "+from)
	for i := range 9000 {
		stream.Expect(strconv.Itoa(i))
	}
}

func TestHistoryIsBoundedByDefault(t *testing.T) {
	s := start(t)
	s.count("a", 10_050)
	if all := kept(t, s.hub, nil); len(all) != 10_000 || all[0].Data != "50" {
		t.Errorf("%d updates are kept", len(all))
	}
	for range 70 {
		s.say("a", strings.Repeat("x", 1<<20-100))
	}
	if n := len(kept(t, s.hub, nil)); n != 64 {
		t.Errorf("%d large updates are kept", n)
	}
}

func TestAgeLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Age: time.Minute})))...)
		cursor := s.hub.Cursor()
		s.say("a", "old")
		time.Sleep(40 * time.Second)
		s.say("a", "new")
		time.Sleep(40 * time.Second)
		stream := s.Listen("?topic=a", "Last-Event-ID: "+cursor)
		expectHeader(t, stream.Header, "Last-Event-ID", "-1")
		stream.Expect("new")
	})
}

func TestBurstReachesSubscribersDespiteATinyHistory(t *testing.T) {
	s := start(t, keep(1))
	sub := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: everything}))
	for _, id := range s.count("a", 500) {
		if u := must(next(sub)); u.ID != id {
			t.Fatalf("got %+v", u)
		}
	}
}

// remoteStore is a store that can go down or be swapped, and counts lookups.
type remoteStore struct {
	current atomic.Pointer[mercure.Store]
	down    atomic.Bool
	calls   atomic.Int64
}

func newRemoteStore(r mercure.Retention) *remoteStore {
	s := new(remoteStore)
	s.current.Store(new(mercure.NewMemoryStore(r)))
	return s
}

var errDown = errors.New("dial tcp db.internal: refused")

func (s *remoteStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	if s.down.Load() {
		return mercure.Extent{}, errDown
	}
	return (*s.current.Load()).Append(ctx, records)
}

func (s *remoteStore) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	if s.calls.Add(1); s.down.Load() {
		return nil, mercure.Extent{}, errDown
	}
	return (*s.current.Load()).Read(ctx, r)
}

func (s *remoteStore) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	if s.calls.Add(1); s.down.Load() {
		return 0, mercure.Extent{}, errDown
	}
	return (*s.current.Load()).Find(ctx, id)
}

func (s *remoteStore) Wait(ctx context.Context, epoch, head uint64) error {
	return (*s.current.Load()).Wait(ctx, epoch, head)
}

// cluster returns two nodes on one store, of which the second can lose it.
func cluster(t *testing.T, r mercure.Retention, options ...mercure.Option) (a, b *site, link *remoteStore) {
	link = newRemoteStore(r)
	a = inBubble(t, new(http.Server), open(append(options, mercure.WithStore(*link.current.Load()))...)...)
	b = inBubble(t, new(http.Server), open(append(options, mercure.WithStore(link))...)...)
	return a, b, link
}

func TestStreamsOutliveAStoreOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, link := cluster(t, mercure.Retention{})
		stream := b.Listen("?topic=a")
		link.down.Store(true)
		if reply := b.post("topic=a", publisher).Expect(t, 503, "unavailable"); strings.Contains(reply.Body, "db.internal") {
			t.Error("the reply shows the store's error")
		}
		if err := b.hub.Health(t.Context()); !errors.Is(err, mercure.ErrUnavailable) || !errors.Is(err, errDown) {
			t.Errorf("Health gave %v", err)
		}
		ids := a.count("a", 3)
		b.get("?topic=a", "Last-Event-ID: "+ids[0]).Expect(t, 503, "") // it cannot know, so it must not claim a gap
		time.Sleep(10 * time.Second)
		link.down.Store(false)
		stream.Expect("0", "1", "2")
		check(t, b.hub.Health(t.Context()))
	})
}

func TestNodeThatMissedPartOfTheLogReportsAGap(t *testing.T) {
	for name, lose := range map[string]func(a *site, link *remoteStore){
		"evicted":  func(a *site, _ *remoteStore) { a.count("a", 10) },
		"replaced": func(_ *site, link *remoteStore) { link.current.Store(new(mercure.NewMemoryStore(mercure.Retention{}))) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, b, link := cluster(t, mercure.Retention{Count: 3})
				stream := b.Listen("?topic=a", native...)
				sub := must(b.hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("b")}}))
				link.down.Store(true)
				lose(a, link)
				link.down.Store(false)
				expectHeader(t, b.get("?topic=a", "Last-Event-ID: "+stream.ExpectEnd()).Header, "Last-Event-ID", "-1")
				b.say("b", "after")
				if _, err := next(sub); !errors.Is(err, mercure.ErrGap) || must(next(sub)).Data != "after" {
					t.Errorf("Go code got %v", err)
				}
			})
		})
	}
}

func TestUnreadableRecordIsAGapAndNoStall(t *testing.T) {
	store := mercure.NewMemoryStore(mercure.Retention{})
	s := start(t, open(mercure.WithStore(store))...)
	stream := s.Listen("?topic=a", native...)
	must(store.Append(t.Context(), []mercure.Record{{Data: "\x7f from a later release"}}))
	s.say("a", "after")
	again := s.Listen("?topic=a", "Last-Event-ID: "+stream.ExpectEnd())
	expectHeader(t, again.Header, "Last-Event-ID", "-1")
	again.Expect("after")
}

func TestReconnectStormOnAFreshNodeIsServedFromMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _, link := cluster(t, mercure.Retention{})
		cursor := a.hub.Cursor()
		ids := a.count("a", 100)
		a.send(mercure.Update{Topic: "a", ID: "own"})
		a.say("a", "last")
		fresh := inBubble(t, new(http.Server), open(mercure.WithStore(link))...)
		synctest.Wait()
		before := link.calls.Load()
		for i := range 99 {
			fresh.Listen("?topic=a", "Last-Event-ID: "+ids[i]).Expect(strconv.Itoa(i + 1))
			fresh.Listen("?topic=a", "Last-Event-ID: "+cursor).Expect("0")
			fresh.Listen("?topic=a", "Last-Event-ID: own").Expect("last")
		}
		if n := link.calls.Load() - before; n > 1 {
			t.Errorf("the store was called %d times", n)
		}
	})
}

// The follower may read the store between a commit's write and its reply.
func TestABatchLargerThanTheHistoryIsNoGap(t *testing.T) {
	hub := newHub(t, keep(10))
	sub := must(hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, Grant: &mercure.Grant{Subject: "ann"}}))
	ctx, stop := context.WithCancel(t.Context())
	var following sync.WaitGroup
	following.Go(func() {
		for ctx.Err() == nil {
			_ = hub.Health(ctx)
		}
	})
	defer following.Wait()
	defer stop()
	for range 300 {
		for range must(hub.PublishAll(t.Context(), slices.Repeat([]mercure.Update{{Topic: "a"}}, 50)...)) {
			_, err := next(sub)
			check(t, err)
		}
	}
}
