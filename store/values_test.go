package store_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/pgstore"
)

func currentValues(t testing.TB, hub *mercure.Hub) string {
	t.Helper()
	return receive(t, must(hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, Latest: true, HistoryOnly: true})), -1)
}

func retain(t testing.TB, p mercure.Publisher, topic, data string) string {
	return must(p.Publish(t.Context(), mercure.Update{Topic: topic, Data: data, Retain: true}))
}

func TestValuesSurviveARestart(t *testing.T) {
	t.Parallel()
	for name, setUp := range map[string]func(t *testing.T) (location string, restart func()){
		"bolt": func(t *testing.T) (string, func()) { return boltPath(t), func() {} },
		"redis": func(t *testing.T) (string, func()) {
			server := testkit.Redis(t, syncAlways...).Start()
			return server.Addr, func() { server.Crash(); server.Start() }
		},
		"postgres": func(t *testing.T) (string, func()) {
			server := testkit.Postgres(t)
			return server.URL(), func() { server.Crash(); server.Start() }
		},
	} {
		t.Run(name, func(t *testing.T) {
			location, restart := setUp(t)
			short := mercure.Retention{Count: 2}
			store, closeAll, err := connect(location, "", short)
			check(t, err)
			hub := newHub(t, store)
			var updates []mercure.Update
			var want []string
			for i := range 2500 { // several pages
				updates = append(updates, mercure.Update{Topic: strconv.Itoa(i), Data: strconv.Itoa(i), Retain: true})
				want = append(want, strconv.Itoa(i))
				if len(updates) == 500 {
					must(hub.PublishAll(t.Context(), updates...))
					updates = nil
				}
			}
			retain(t, hub, "0", "")
			id := retain(t, hub, "1", "last")
			publishRetrying(t, hub, "patch", "another")
			check(t, hub.Close())
			closeAll()
			restart()

			hub = newHub(t, open(t, location, "", short))
			expect(t, currentValues(t, hub), strings.Join(want[2:], " ")+" last")
			expect(t, replay(t, hub, id), "patch another")
		})
	}
}

func TestAValueIsSetWithItsTransaction(t *testing.T) {
	t.Parallel()
	pool := newPool(t, testkit.Postgres(t).URL())
	store := must(pgstore.New(t.Context(), pool))
	defer store.Close()
	hub, undo := newHub(t, store), errors.New("undo")
	retain(t, hub, "gone", "soon")
	var id string
	for _, outcome := range []error{nil, undo} {
		err := pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
			retain(t, store.InTx(hub, tx), "gone", "")
			if stored := retain(t, store.InTx(hub, tx), "a", fmt.Sprint(outcome)); outcome == nil {
				id = stored
			}
			return outcome
		})
		if !errors.Is(err, outcome) {
			t.Fatal(err)
		}
	}
	expect(t, currentValues(t, hub), "<nil>")
	expect(t, currentValues(t, newHub(t, store)), "<nil>")
	if seq, _, err := store.Find(t.Context(), id); seq != 3 {
		t.Errorf("its record is %d: %v", seq, err)
	}
}

func TestRedisValuesGoWithTheirLog(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t).Start()
	hub, redis := newHub(t, open(t, server.Addr, "", mercure.Retention{})), adminClient(t, server)
	const prefix = "mercure:{default}:"
	for _, lose := range []func() error{
		func() error { return redis.Del(t.Context(), prefix+"values").Err() },
		func() error { // as the first release starts afresh
			return errors.Join(redis.Del(t.Context(), prefix+"updates", prefix+"ids").Err(),
				redis.HSet(t.Context(), prefix+"state", "epoch", 7, "ancestors", "", "head", 0, "count1", 0, "bytes1", 0).Err())
		},
	} {
		retain(t, hub, "old", "stale")
		cursor := hub.Cursor()
		check(t, lose())
		publishRetrying(t, hub, "1", "2", "3")
		retain(t, hub, "new", "fresh")
		expect(t, currentValues(t, newHub(t, open(t, server.Addr, "", mercure.Retention{}))), "fresh")
		expect(t, replay(t, hub, cursor), "GAP 1 2 3 fresh")
	}
}
