package mercure_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// These tests are about subscribers that read from the store, beyond the tail.

func TestEvictedMatchesNeverStandInForOtherUpdates(t *testing.T) {
	s := start(t, keep(3000))
	sub := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("mine")}}))
	s.count("mine", 2)
	must(next(sub)) // it is now part of the way through one pass, and the next one is evicted in part
	s.count("mine", 2000)
	for i := range 2000 {
		s.send(mercure.Update{Topic: "other", Private: i%2 == 0})
	}
	s.say("mine", "end")
	for u, err := range sub.Updates() {
		if !errors.Is(err, mercure.ErrGap) && u.Topic != "mine" {
			t.Fatalf("got %+v, %v", u, err)
		}
		if u.Data == "end" {
			break
		}
	}
}

func TestEarliestIsToldOfWhatItMissesAfterItBegan(t *testing.T) {
	s := start(t, keep(100))
	s.say("a", "first")
	sub := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, After: "earliest"}))
	s.count("a", 2000)
	if u, err := next(sub); !errors.Is(err, mercure.ErrGap) {
		t.Errorf("got %+v, %v", u, err)
	}
}

// slowStore takes its snapshot at once, and hands it over a second later, when
// a subscriber reads from before a point.
type slowStore struct {
	mercure.Store
	before uint64
}

func (s slowStore) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	records, x, err := s.Store.Read(ctx, r)
	if len(records) > 0 && r.After < s.before {
		time.Sleep(time.Second)
	}
	return records, x, err
}

func TestCursorKeepsAGapThatWasNotReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), keep(100))
		expiring := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, Grant: &mercure.Grant{Expires: time.Now().Add(time.Second / 2)}}))
		unread := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, After: "unknown"}))
		s.count("a", 2000)
		time.Sleep(time.Second)
		if _, err := next(expiring); !errors.Is(err, mercure.ErrUnauthorized) {
			t.Fatalf("got %v", err)
		}
		for _, sub := range []*mercure.Subscription{expiring, unread} {
			if u, err := next(must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, After: sub.Cursor()}))); !errors.Is(err, mercure.ErrGap) {
				t.Errorf("resuming gave %+v, %v", u, err)
			}
		}
	})
}

func TestSubscriberCanShareAReadThatBeganBeforeIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(mercure.WithStore(slowStore{mercure.NewMemoryStore(mercure.Retention{Count: -1}), 1}))...)
		cursor := s.hub.Cursor()
		s.count("a", 17_000)
		first := s.Listen("?topic=a&lastEventID=" + cursor)
		synctest.Wait()
		s.say("a", "17000")
		second := s.Listen("?topic=a&lastEventID=" + cursor)
		first.Expect("0")
		for i := range 17_001 {
			second.Expect(strconv.Itoa(i))
		}
	})
}

func TestShutdownDoesNotWaitForAStoreThatIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, b, link := cluster(t, mercure.Retention{}, mercure.WithPresence())
		link.down.Store(true)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		check(t, b.hub.Shutdown(ctx))
	})
}

// A laggard checks each update against a plain list of those that are for it.
type laggard struct {
	filter mercure.Filter
	wants  func(mercure.Update) bool
	sub    *mercure.Subscription
	due    []int // the numbers of its updates
	next   int   // in due
	told   bool
}

func (l *laggard) read(t *testing.T, n int) (gaps int) {
	for ; n > 0 && l.next < len(l.due); n-- {
		u, err := next(l.sub)
		if errors.Is(err, mercure.ErrGap) {
			l.told, gaps = true, gaps+1
			continue
		}
		check(t, err)
		at, found := slices.BinarySearch(l.due, must(strconv.Atoi(u.Data)))
		if !found || at != l.next && !l.told {
			t.Fatalf("%v got %+v where %d was due", l.filter.Topics[0], u, l.due[l.next])
		}
		l.next, l.told = at+1, false
	}
	return gaps
}

// Long runs of each kind of update, and readers that are far behind, take every
// way between the tail, the store and eviction.
func TestLaggardsGetTheirOwnUpdatesOrAGap(t *testing.T) {
	costly := []mercure.Selector{mercure.Exact("a")}
	for i := range 30 {
		costly = append(costly, mercure.Template("{x}/"+strconv.Itoa(i)))
	}
	gaps := 0
	for seed := range uint64(6) {
		random, s := rand.New(rand.NewPCG(seed, 0)), start(t, keep(2500))
		publicA := func(u mercure.Update) bool { return u.Topic == "a" && !u.Private }
		laggards := []*laggard{
			{filter: mercure.Filter{Topics: costly[:1]}, wants: publicA},
			{filter: mercure.Filter{Topics: costly}, wants: publicA},
			{filter: mercure.Filter{Topics: everything, After: mercure.Earliest}, wants: func(u mercure.Update) bool { return !u.Private }},
			{filter: mercure.Filter{Topics: costly[:1], Grant: &mercure.Grant{Subscribe: costly[:1]}}, wants: func(u mercure.Update) bool { return u.Topic == "a" }},
		}
		ctx, cancel := context.WithTimeout(t.Context(), testkit.Patience)
		defer cancel()
		for _, l := range laggards {
			l.sub = must(s.hub.Subscribe(ctx, l.filter))
		}
		number := 0
		publish := func(topic string, private bool, n int) {
			for range n {
				number++
				u := mercure.Update{Topic: topic, Private: private, Data: strconv.Itoa(number)}
				s.send(u)
				for _, l := range laggards {
					if l.wants(u) {
						l.due = append(l.due, number)
					}
				}
			}
		}
		for range 60 {
			publish([]string{"a", "b"}[random.IntN(2)], random.IntN(3) == 0, []int{1, 3, 1200}[random.IntN(3)])
			publish("a", false, 1) // so that no reader waits
			l := laggards[random.IntN(len(laggards))]
			if gaps += l.read(t, []int{1, 2, 500, 5000}[random.IntN(4)]); random.IntN(6) == 0 {
				l.sub.Close()
				l.filter.After = l.sub.Cursor()
				l.sub = must(s.hub.Subscribe(ctx, l.filter))
			}
		}
		for _, l := range laggards {
			gaps += l.read(t, number)
		}
	}
	if gaps == 0 {
		t.Error("nobody fell out of the history")
	}
}
