package mercure_test

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
)

// These tests are about subscribers that read from the store, beyond the tail.

func TestEvictedMatchesNeverStandInForOtherUpdates(t *testing.T) {
	s := start(t, keep(3000))
	sub := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("mine")}}))
	s.count("mine", 2)
	must(next(sub)) // it is now part of the way through one stretch, and the next one is evicted in part
	s.count("mine", 3000)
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
		s := inBubble(t, new(http.Server), mercure.WithStore(slowStore{mercure.NewMemoryStore(mercure.Retention{Count: 100}), 1}))
		expiring := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, Grant: &mercure.Grant{Expires: time.Now().Add(time.Second / 2)}}))
		unread := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, After: "unknown"}))
		s.count("a", 2000)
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
