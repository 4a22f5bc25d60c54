package mercure_test

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// set publishes on topics under /v/. "a=1" is retained, and "a:1" is not. Either is its own
// data, but for "a=", which removes. It returns the last id.
func set(t testing.TB, hub *mercure.Hub, changes ...string) (id string) {
	for _, change := range changes {
		name, value, retain := strings.Cut(change, "=")
		name, _, _ = strings.Cut(name, ":")
		if retain && value == "" {
			change = ""
		}
		id = must(hub.Publish(t.Context(), mercure.Update{Topic: "/v/" + name, Data: change, Retain: retain}))
	}
	return id
}

// flood pushes all else out of a short history, and out of the node's memory.
func flood(t testing.TB, hub *mercure.Hub) {
	for range 1500 {
		must(hub.Publish(t.Context(), mercure.Update{Topic: "/other"}))
	}
}

func latest(cursor string) mercure.Filter {
	return mercure.Filter{Topics: []mercure.Selector{mercure.Template("/v/{name}")}, After: cursor, Latest: true}
}

func expectReplay(t *testing.T, hub *mercure.Hub, f mercure.Filter, want string) {
	t.Helper()
	if got := replay(t, hub, f); got != want {
		t.Errorf("after %q: got %q, want %q", f.After, got, want)
	}
}

// expecting returns a function that checks a subscription's next data, or "GAP".
func expecting(t *testing.T, sub *mercure.Subscription) func(want ...string) {
	return func(want ...string) {
		t.Helper()
		for _, w := range want {
			if u, err := next(sub); u.Data != w && (w != "GAP" || !errors.Is(err, mercure.ErrGap)) {
				t.Fatalf("got %q, %v, want %s", u.Data, err, w)
			}
		}
	}
}

func TestCurrentValuesThenLiveUpdates(t *testing.T) {
	for name, options := range map[string][]mercure.Option{"ordinary": nil, "detached": {mercure.WithDetachedStreams()}} {
		t.Run(name, func(t *testing.T) {
			s := start(t, open(append(options, keep(10))...)...)
			set(t, s.hub, "a=1", "b=2", "c=3", "x:old", "a=4", "c=")
			s.send(mercure.Update{Topic: "/w/a", Alternates: []string{"/v/alias"}, Data: "aliased", Retain: true})
			flood(t, s.hub)
			ordinary, stream := s.Listen("?topic=/v/{name}"), s.Listen("?topic=/v/{name}&topic=/v/b&latest=1&ready_events=1")
			stream.Expect("b=2", "a=4", "aliased", `{"type":"ready"}`)
			set(t, s.hub, "x:new", "b=5", "a=")
			stream.Expect("x:new", "b=5", "")
			ordinary.Expect("x:new", "b=5", "")
		})
	}
}

func TestLatestWithACursor(t *testing.T) {
	hub := newHub(t, keep(10))
	old := set(t, hub, "old=1")
	flood(t, hub)
	cursor := hub.Cursor()
	set(t, hub, "a=1", "x:1", "b=1", "a=2", "x:2", "b=")
	expectReplay(t, hub, latest(""), "old=1 a=2")
	expectReplay(t, hub, latest(cursor), "x:1 a=2 x:2 ")
	expectReplay(t, hub, latest(old), "x:1 a=2 x:2 ")
	expectReplay(t, hub, latest(mercure.Earliest), "old=1 x:1 a=2 x:2 ")
	expectReplay(t, hub, latest("unknown"), "GAP old=1 x:1 a=2 x:2 ")
	expectReplay(t, hub, after(old, mercure.Template("/v/{name}")), "a=1 x:1 b=1 a=2 x:2 ")
	flood(t, hub)
	expectReplay(t, hub, latest(cursor), "GAP old=1 a=2")
}

func TestACutHalfWayLosesNothing(t *testing.T) {
	hub := newHub(t, keep(10))
	set(t, hub, "a=1", "b=2", "c=3", "d=4")
	flood(t, hub)
	sub := must(hub.Subscribe(t.Context(), latest("")))
	atFirst := sub.Cursor()
	must(next(sub))
	second := must(next(sub))
	set(t, hub, "a=5", "x:6", "c=7")
	expectReplay(t, hub, latest(atFirst), "b=2 d=4 a=5 x:6 c=7")
	expectReplay(t, hub, latest(sub.Cursor()), "d=4 a=5 x:6 c=7")
	expectReplay(t, hub, latest(second.ID), "d=4 a=5 x:6 c=7")
	var rest []string
	for range 5 {
		rest = append(rest, must(next(sub)).Data)
	}
	if got := strings.Join(rest, " "); got != "c=3 d=4 a=5 x:6 c=7" {
		t.Errorf("without a cut: %s", got)
	}
}

func TestALaggingSubscriberSkipsWhatWasReplacedAndStartsAfreshAfterAGap(t *testing.T) {
	hub := newHub(t, keep(500))
	set(t, hub, "old=1")
	sub := must(hub.Subscribe(t.Context(), latest("")))
	expect := expecting(t, sub)
	expect("old=1")
	for i := range 100 {
		set(t, hub, "a="+strconv.Itoa(i))
	}
	set(t, hub, "x:1")
	expect("a=99", "x:1")
	set(t, hub, "x:lost", "b=1")
	flood(t, hub)
	set(t, hub, "x:kept")
	expect("GAP", "old=1", "a=99", "b=1", "x:kept")
}

func TestGapsAfterValuesAreExact(t *testing.T) {
	hub := newHub(t, keep(10))
	set(t, hub, "a=1", "a:patch")
	behind, idle := expecting(t, must(hub.Subscribe(t.Context(), latest(mercure.Earliest)))), expecting(t, must(hub.Subscribe(t.Context(), latest(""))))
	behind("a=1")
	idle("a=1")
	set(t, hub, "not/mine:1")
	flood(t, hub)
	set(t, hub, "b=2", "c=3")
	behind("GAP", "a=1", "b=2", "c=3")
	idle("b=2", "c=3")
}

func TestAnotherTopicsPrivateIDHidesNoGap(t *testing.T) {
	hub := newHub(t, keep(10))
	for _, u := range []mercure.Update{{Topic: "/v/x", ID: "7"}, {Topic: "/v/x", ID: "8"}, {Topic: "/secret", ID: "7", Data: "x", Private: true, Retain: true}} {
		must(hub.Publish(t.Context(), u))
	}
	flood(t, hub)
	expectReplay(t, hub, after("7", mercure.Exact("/v/x")), "GAP")
}

func TestAValueThatMayNotBeReadIsNothing(t *testing.T) {
	hub := newHub(t)
	cursor := hub.Cursor()
	set(t, hub, "a=public")
	must(hub.Publish(t.Context(), mercure.Update{Topic: "/v/a", Data: "private", Private: true, Retain: true}))
	for _, from := range []string{"", cursor, mercure.Earliest} {
		f := latest(from)
		expectReplay(t, hub, f, "")
		f.Grant = &mercure.Grant{Subscribe: f.Topics}
		expectReplay(t, hub, f, "private")
	}
}

func TestRetainingNeedsARightToTheTopics(t *testing.T) {
	for _, p := range []mercure.Protocol{mercure.Draft04, mercure.Draft05} {
		s := start(t, open(mercure.WithProtocol(p))...)
		empty, narrow := testkit.Bearer(sign(`{"mercure":{"publish":[]}}`)), testkit.Bearer(sign(`{"mercure":{"publish":["/v/a"]}}`))
		s.post("topic=/v/a&data=plain&retain=0", empty).Expect(t, 200, "")
		s.post("topic=/v/a&data=no&retain=on", empty).Expect(t, 403, "/v/a")
		s.post("topic=/v/a&retain=on", empty).Expect(t, 403, "/v/a")
		s.post("topic=/v/b&topic=/v/a&data=no&retain=on", narrow).Expect(t, 403, "/v/b")
		s.post("topic=/v/a&data=yes&retain=on", narrow).Expect(t, 200, "")
		expectReplay(t, s.hub, latest(""), "yes")
	}
}

func TestIntervalBoundsWhatAFastProducerSends(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, &http.Server{}, open()...)
		set(t, s.hub, "a=0")
		stream, begin := s.Listen("?topic=/v/{name}&latest_interval=250"), time.Now()
		time.Sleep(time.Millisecond / 2)
		var wg sync.WaitGroup
		defer wg.Wait()
		wg.Go(func() {
			for i := 1; i <= 700; i++ {
				set(t, s.hub, "a="+strconv.Itoa(i))
				if i == 300 {
					set(t, s.hub, "x:1", "x:2")
				}
				time.Sleep(time.Millisecond)
			}
		})
		var got []string
		for range 6 {
			got = append(got, fmt.Sprint(stream.Next().Data, "@", time.Since(begin).Milliseconds()))
		}
		if want := "a=0@0 a=250@250 x:1@500 x:2@500 a=500@500 a=700@750"; strings.Join(got, " ") != want {
			t.Errorf("got %q, want %s", got, want)
		}

		// After a quiet time there is no wait, and a shutdown does not wait either.
		time.Sleep(time.Second)
		begin = time.Now()
		set(t, s.hub, "a=prompt")
		stream.Expect("a=prompt")
		set(t, s.hub, "a=last")
		wg.Go(func() { _ = s.hub.Shutdown(t.Context()) })
		stream.Expect("a=last")
		stream.ExpectEnd()
		if time.Since(begin) > 10*time.Millisecond {
			t.Errorf("that took %v", time.Since(begin))
		}
	})
}

func TestBadRequestsForValuesNameTheCause(t *testing.T) {
	s := start(t, open()...)
	for _, bad := range []string{"", "-1", "1.5", "250ms", "3600001", "99999999999999999999", "250&latest=0"} {
		s.get("?topic=a&latest_interval="+bad).Expect(t, 400, "latest_interval")
	}
	f := latest("")
	f.Interval = -time.Second
	if _, err := s.hub.Subscribe(t.Context(), f); !errors.Is(err, mercure.ErrInvalid) {
		t.Errorf("a negative interval: %v", err)
	}

	s = start(t, open(mercure.WithStore(lateStore{mercure.NewMemoryStore(mercure.Retention{})}))...)
	s.get("?topic=a&latest=1").Expect(t, 400, "ValueStore")
	_, subscribing := s.hub.Subscribe(t.Context(), latest(""))
	_, publishing := s.hub.PublishAll(t.Context(), mercure.Update{Topic: "a"}, mercure.Update{Topic: "a", Retain: true})
	for _, err := range []error{subscribing, publishing} {
		if !errors.Is(err, mercure.ErrInvalid) || !strings.Contains(err.Error(), "ValueStore") || len(kept(t, s.hub, nil)) > 0 {
			t.Errorf("on a store with no values: %v", err)
		}
	}
}

func TestTheLeastRecentlySetValueGoes(t *testing.T) {
	var log testkit.Log
	hub := newHub(t, mercure.WithLogger(log.Logger()), mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Values: 2})))
	cursor := hub.Cursor()
	set(t, hub, "c=1", "b=2", "c=3", "a=3", "c=4", "d=5")
	expectReplay(t, hub, latest(cursor), "b=2 a=3 c=4 d=5")
	expectReplay(t, hub, latest(""), "c=4 d=5")
	if hub.Stats().Evicted != 2 || log.Count("Retention.Values") != 1 {
		t.Errorf("%+v, and the log is %s", hub.Stats(), log.String())
	}
}

func TestLosingOnlyValuesThatAreStillCurrentIsNoGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open()...)
		cursor := s.hub.Cursor()
		stream := s.Listen("?topic=/v/{name}&latest_interval=1500&gap_events=1")
		slow := expecting(t, must(s.hub.Subscribe(t.Context(), latest(""))))
		synctest.Wait()
		set(t, s.hub, "a=1", "b=1", "a=2")
		s.count("/other", 10_001)
		set(t, s.hub, "x:after")
		stream.Expect("b=1", "a=2", "x:after")
		slow("b=1", "a=2", "x:after")
		expectReplay(t, s.hub, latest(cursor), "b=1 a=2 x:after")
	})
}

func TestLosingARemovalOrAnEvictedValueIsAGap(t *testing.T) {
	for want, changes := range map[string][]string{"GAP": {"a="}, "GAP c=1 d=1": {"b=1", "c=1", "d=1"}} {
		hub := newHub(t, mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 10, Values: 2})))
		set(t, hub, "a=1")
		cursor := hub.Cursor()
		connected := expecting(t, must(hub.Subscribe(t.Context(), latest(cursor))))
		set(t, hub, changes...)
		flood(t, hub)
		connected(strings.Fields(want)...)
		expectReplay(t, hub, latest(cursor), want)
	}
}

func TestAReplacedValueDoesNotComeBackAfterAnEviction(t *testing.T) {
	for _, traffic := range []int{0, 1000} { // the replacement is found in the tail, or in the index
		hub := newHub(t, mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Values: 2})))
		cursor := hub.Cursor()
		set(t, hub, "a=public")
		must(hub.Publish(t.Context(), mercure.Update{Topic: "/v/a", Data: "private", Private: true, Retain: true}))
		set(t, hub, "not/mine=1", "nor/this=1")
		for range traffic {
			set(t, hub, "not/mine:1")
		}
		expectReplay(t, hub, latest("unknown"), "GAP")
		expectReplay(t, hub, latest(cursor), "")
		expectReplay(t, hub, latest(mercure.Earliest), "")
	}
}

// setLarge gives twenty topics values of 40 KB, which start with a version.
func setLarge(t testing.TB, hub *mercure.Hub, version string) {
	for n := range 20 {
		set(t, hub, fmt.Sprint(n, "=", version, strings.Repeat(" ", 40_000)))
	}
}

func TestAStalledClientDoesNotKeepReplacedValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open()...)
		setLarge(t, s.hub, "old")
		stream := s.Listen("?topic=/v/{name}&latest=1&ready_events=1")
		synctest.Wait()
		setLarge(t, s.hub, "new")
		versions := map[string]int{}
		for block := stream.Next(); block.Type != "mercure"; block = stream.Next() {
			_, version, _ := strings.Cut(strings.TrimSpace(block.Data), "=")
			versions[version]++
		}
		if versions["old"] > 4 || versions["new"] != 20 {
			t.Errorf("before it was ready it got %v", versions)
		}
	})
}

// The history turns over faster than the subscriber can read all the gauges once.
func TestASlowSubscriberStillGetsEveryValue(t *testing.T) {
	for _, size := range []int{1000, 10_000} { // a snapshot that any subscriber may hold, and a larger one
		hub := newHub(t, keep(1000))
		republish := func(rounds int) {
			for range rounds {
				for n := range 200 {
					set(t, hub, fmt.Sprint(n, "=", strings.Repeat("x", size)))
				}
				must(hub.Publish(t.Context(), mercure.Update{Topic: "/other"}))
			}
		}
		republish(1)
		sub, seen := must(hub.Subscribe(t.Context(), latest(""))), map[string]bool{}
		for reads := range 300 {
			seen[must(next(sub)).Topic] = true
			if reads%50 == 0 {
				republish(6)
			}
		}
		if len(seen) != 200 {
			t.Errorf("with values of %d bytes, it got %d of 200 topics", size, len(seen))
		}
	}
}

func TestHistoryOnlyEndsWhereItBeganThoughItsValuesLeaveTheHistory(t *testing.T) {
	hub := newHub(t, keep(10))
	f := latest(hub.Cursor())
	f.HistoryOnly = true
	set(t, hub, "a=before")
	sub := must(hub.Subscribe(t.Context(), f))
	flood(t, hub)
	set(t, hub, "x:after", "a=after")
	expecting(t, sub)("a=before")
	if u, err := next(sub); u.Topic != "" || err != nil {
		t.Errorf("it went on with %+v, %v", u, err)
	}
}

func TestReadingTheCurrentValuesSeesOneMoment(t *testing.T) {
	hub := newHub(t)
	setLarge(t, hub, "old")
	f := latest("")
	f.HistoryOnly = true
	sub := must(hub.Subscribe(t.Context(), f))
	setLarge(t, hub, "new")
	count := 0
	for u, err := range sub.Updates() {
		check(t, err)
		count++
		if !strings.Contains(u.Data, "=old") {
			t.Errorf("it got %.10s", u.Data)
		}
	}
	if count != 20 {
		t.Errorf("it got %d values", count)
	}
}

func TestACommitReachesASubscriberWithAnIntervalInOneBatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := mercure.NewMemoryStore(mercure.Retention{})
		writer, follower := newHub(t, mercure.WithStore(store)), newHub(t, mercure.WithStore(store))
		var gauges []mercure.Update // too large for one read of the store
		for n := range 100 {
			gauges = append(gauges, mercure.Update{Topic: fmt.Sprint("/v/", n), Data: strings.Repeat("x", 20_000), Retain: true})
		}
		var viewers sync.WaitGroup
		for n := range 100 {
			f := latest("")
			f.Interval = time.Second
			sub := must([]*mercure.Hub{writer, follower}[n%2].Subscribe(t.Context(), f))
			viewers.Go(func() {
				must(next(sub))
				first := time.Now()
				for range len(gauges) - 1 {
					must(next(sub))
				}
				if late := time.Since(first); late > 0 {
					t.Errorf("viewer %d got a part of the commit %v later", n, late)
				}
			})
		}
		time.Sleep(2 * time.Second) // so that no interval is running
		must(writer.PublishAll(t.Context(), gauges...))
		viewers.Wait()
	})
}

func TestAChangeThatDoesNotReachAllWhoHadTheValueIsLogged(t *testing.T) {
	for name, c := range map[string]struct {
		change mercure.Update
		want   string
	}{
		"a removal without the alternates": {mercure.Update{}, "lacks an alternate"},
		"a value without the alternates":   {mercure.Update{Data: "2", Alternates: []string{"/b"}}, "lacks an alternate"},
		"a private value":                  {mercure.Update{Data: "2", Alternates: []string{"/b", "/c"}, Private: true}, "it is private"},
		"a targeted value":                 {mercure.Update{Data: "2", Alternates: []string{"/b", "/c"}, Targets: []string{"ann"}}, "fewer targets"},
		"a removal with more alternates":   {mercure.Update{Alternates: []string{"/d", "/c", "/b"}}, ""},
	} {
		s := start(t, mercure.WithProtocol(mercure.Draft04))
		c.change.Topic, c.change.Retain = "/a", true
		s.send(mercure.Update{Topic: "/a", Alternates: []string{"/b", "/c"}, Data: "1", Retain: true})
		s.send(c.change)
		if warned := s.log.Count("level=WARN") == 1; warned != (c.want != "") || !strings.Contains(s.log.String(), c.want) {
			t.Errorf("%s: the log is\n%s", name, s.log)
		}
	}
}

func TestPublishAllIsAllOrNoneAndTogether(t *testing.T) {
	hub := newHub(t, mercure.WithStore(lateStore{mercure.NewMemoryStore(mercure.Retention{})}))
	one, large := mercure.Update{Topic: "a"}, mercure.Update{Topic: "a", Data: strings.Repeat("x", 1_000_000)}
	repeat := func(u mercure.Update, n int) (updates []mercure.Update) {
		for range n {
			updates = append(updates, u)
		}
		return updates
	}
	for want, updates := range map[string][]mercure.Update{"updates[1]": {one, {}}, "1000": repeat(one, 1001), "8388608": repeat(large, 9)} {
		if ids, err := hub.PublishAll(t.Context(), updates...); ids != nil || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	var wg sync.WaitGroup
	batches := make([]string, 8)
	for i := range batches {
		wg.Go(func() { batches[i] = strings.Join(must(hub.PublishAll(t.Context(), repeat(one, 1000)...)), " ") })
	}
	wg.Wait()
	var ids []string
	for _, u := range kept(t, hub, nil) {
		ids = append(ids, u.ID)
	}
	for _, batch := range batches {
		if len(ids) != 8000 || !strings.Contains(strings.Join(ids, " "), batch) {
			t.Fatalf("the log has %d updates, and a batch is not in one piece", len(ids))
		}
	}
}

// From subscribing until it has had the values of 20 topics.
func BenchmarkCurrentValues(b *testing.B) {
	for _, n := range []int{1000, 100_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			hub := newHub(b)
			for i := range n {
				must(hub.Publish(b.Context(), mercure.Update{Topic: fmt.Sprintf("/users/%d/%d", i%(n/20), i), Data: "x", Retain: true}))
			}
			f := mercure.Filter{Topics: []mercure.Selector{mercure.Template("/users/7/{id}")}, Latest: true}
			for b.Loop() {
				if got := replay(b, hub, f); len(got) != 39 {
					b.Fatal(got)
				}
			}
		})
	}
}

// Reading one value beside 20,000 that are private to others, each with some alternates.
func BenchmarkCurrentValuesBesideOthers(b *testing.B) {
	for _, alternates := range []int{0, 6, 7, 50} {
		hub := newHub(b)
		for n := range 20_000 {
			u := mercure.Update{Topic: fmt.Sprint("/docs/", n), Data: "x", Private: true, Retain: true}
			for user := range alternates {
				u.Alternates = append(u.Alternates, fmt.Sprintf("/users/%d/docs/%d", (n+user)%1000, n))
			}
			must(hub.Publish(b.Context(), u))
		}
		must(hub.Publish(b.Context(), mercure.Update{Topic: "/mine", Data: "mine", Retain: true}))
		for name, selector := range map[string]mercure.Selector{"exact": mercure.Exact("/mine"), "all": mercure.All()} {
			b.Run(fmt.Sprint(alternates, "/", name), func(b *testing.B) {
				for b.Loop() {
					if got := replay(b, hub, mercure.Filter{Topics: []mercure.Selector{selector}, Latest: true}); got != "mine" {
						b.Fatal(got)
					}
				}
			})
		}
	}
}
