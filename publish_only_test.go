package mercure_test

import (
	"context"
	"errors"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// An unreadStore fails the test if it is read or followed.
type unreadStore struct {
	mercure.ValueStore
	t *testing.T
}

func (s unreadStore) Read(context.Context, mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	s.t.Error("the store was read")
	return nil, mercure.Extent{}, errors.ErrUnsupported
}

func (s unreadStore) ReadValues(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	return s.Read(ctx, r)
}

func (s unreadStore) Wait(context.Context, uint64, uint64) error {
	s.t.Error("the store was followed")
	return nil
}

func TestAHubThatOnlyPublishesReadsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := mercure.NewMemoryStore(mercure.Retention{})
		web := newHub(t, mercure.WithStore(store))
		must(web.Publish(t.Context(), mercure.Update{Topic: "a", Data: "before", Retain: true}))
		sub := must(web.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.All()}, Grant: &mercure.Grant{Subject: "ann"}}))

		worker := newHub(t, mercure.WithStore(unreadStore{store.(mercure.ValueStore), t}), mercure.WithPublishOnly())
		must(worker.Publish(t.Context(), mercure.Update{Topic: "a", Data: "after", Retain: true}))
		check(t, worker.Revoke(t.Context(), "ann"))
		check(t, worker.Health(t.Context()))
		if u, err := next(sub); u.Data != "after" {
			t.Errorf("got %+v, %v", u, err)
		}
		if _, err := next(sub); !errors.Is(err, mercure.ErrUnauthorized) {
			t.Errorf("after the revocation, got %v", err)
		}
		time.Sleep(5 * time.Minute)
		if worker.Stats().Published != 1 || worker.Inspect().Kept != 0 {
			t.Errorf("the worker has %+v and %+v", worker.Stats(), worker.Inspect())
		}
		check(t, worker.Shutdown(t.Context()))
		if err := worker.Health(t.Context()); !errors.Is(err, mercure.ErrClosed) {
			t.Errorf("after Shutdown, Health gave %v", err)
		}
	})
}

// An epochStore starts a new epoch when it is told to, and remembers only the last two.
type epochStore struct {
	mercure.Store
	epoch atomic.Uint64
}

func (s *epochStore) extent(x mercure.Extent) mercure.Extent {
	x.Epoch = s.epoch.Load() + 3
	x.Ancestors = map[uint64]uint64{x.Epoch - 1: x.Head, x.Epoch - 2: x.Head}
	return x
}

func (s *epochStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	x, err := s.Store.Append(ctx, records)
	return s.extent(x), err
}

func (s *epochStore) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	seq, x, err := s.Store.Find(ctx, id)
	return seq, s.extent(x), err
}

func TestAnIdleWorkerDoesNotTakeManyRestartsForALoss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, log := &epochStore{Store: mercure.NewMemoryStore(mercure.Retention{})}, new(testkit.Log)
		worker := newHub(t, mercure.WithStore(store), mercure.WithPublishOnly(), mercure.WithLogger(log.Logger()))
		must(worker.Publish(t.Context(), mercure.Update{Topic: "a"}))
		for range 10 {
			store.epoch.Add(1)
			time.Sleep(time.Hour)
		}
		must(worker.Publish(t.Context(), mercure.Update{Topic: "a"}))
		if log.Count("lost records") != 0 {
			t.Error(log)
		}
	})
}

func TestWhatNeedsTheHistoryNamesWithPublishOnly(t *testing.T) {
	store := mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{}))
	s := start(t, open(store, mercure.WithPublishOnly())...)
	s.post("topic=a", testkit.Bearer(testkit.Sign(`{"mercure":{"publish":["*"]}}`))).Expect(t, 200, "urn:")
	s.get("?topic=a").Expect(t, 400, "WithPublishOnly")

	request, filter := httptest.NewRequest("GET", "/?topic=a", nil), mercure.Filter{Topics: []mercure.Selector{mercure.All()}}
	var errs [7]error
	_, errs[0] = s.hub.Subscribe(t.Context(), filter)
	_, errs[1] = s.hub.OpenStream(httptest.NewRecorder(), request, filter)
	_, _, errs[2] = s.hub.Presence(t.Context())
	_, errs[3] = s.hub.SubscribeURL(mercure.All())
	errs[4] = errors.New(s.hub.Explain(request, mercure.Update{Topic: "a"}).String())
	_, errs[5] = mercure.New(store, mercure.WithPublishOnly(), mercure.WithPresence())
	_, errs[6] = mercure.New(mercure.WithPublishOnly())
	for i, err := range errs {
		if err == nil || !strings.Contains(err.Error(), "WithPublishOnly") {
			t.Errorf("call %d gave %v", i, err)
		}
	}

	filter.After = s.hub.Cursor()
	if _, err := next(must(newHub(t, store).Subscribe(t.Context(), filter))); !errors.Is(err, mercure.ErrGap) || s.log.Count("gets a gap") != 1 {
		t.Errorf("its cursor gave %v, and the log is\n%s", err, s.log)
	}
}
