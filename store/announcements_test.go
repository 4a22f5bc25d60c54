package store_test

import (
	"context"
	"encoding/base64"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/pgstore"
	"github.com/mercure/mercure/store/redisstore"
)

// An outsider has the rights to a store's channel, and to nothing else.
type outsider struct {
	next func() string
	send func(string)
}

func TestAnnouncements(t *testing.T) {
	t.Parallel()
	t.Run("redis", func(t *testing.T) {
		server := testkit.Redis(t).Start()
		const channel = "mercure:{default}:state"
		client := adminClient(t, server)
		pubsub := client.Subscribe(t.Context(), channel)
		defer pubsub.Close()
		must(pubsub.Receive(t.Context()))
		testAnnouncements(t, server.Addr, outsider{
			next: func() string { return must(pubsub.ReceiveMessage(t.Context())).Payload },
			send: func(text string) { check(t, client.Publish(t.Context(), channel, text).Err()) },
		})
	})
	t.Run("postgres", func(t *testing.T) {
		d := newDatabase(t, testkit.Postgres(t, "-c", "fsync=off"), "")
		conn := d.conn(t)
		must(conn.Exec(t.Context(), "LISTEN mercure"))
		testAnnouncements(t, d.url(), outsider{
			next: func() string {
				return strings.TrimPrefix(must(conn.WaitForNotification(t.Context())).Payload, "default ")
			},
			send: func(text string) { must(conn.Exec(t.Context(), "SELECT pg_notify('mercure', $1)", "default "+text)) },
		})

		store := pgStore(t, newPool(t, d.url()), pgstore.WithName("outbox"))
		writer := newHub(t, store)
		expectFewReads(t, open(t, d.url(), "outbox", mercure.Retention{}), func(data string) {
			check(t, pgx.BeginFunc(t.Context(), conn, func(tx pgx.Tx) error {
				_, err := store.InTx(writer, tx).Publish(t.Context(), mercure.Update{Topic: "a", Data: data})
				return err
			}))
		})
	})
}

// A commit that is too large for an announcement is read from the store instead.
func TestUpdatesArriveOnBothSidesOfTheLimitOnAnAnnouncement(t *testing.T) {
	t.Parallel()
	longestName := strings.Repeat("n", 64)
	try := func(t *testing.T, location string, ciphertextLimit int) {
		writer := newHub(t, open(t, location, longestName, mercure.Retention{}))
		sub := subscribe(t, newHub(t, open(t, location, longestName, mercure.Retention{})))
		for size := ciphertextLimit*3/4 - 250; size < ciphertextLimit*3/4; size += 2 {
			data := strings.Repeat("x", size)
			must(writer.Publish(t.Context(), mercure.Update{Topic: "a", Data: data}))
			if got := receive(t, sub, 1); got != data {
				t.Fatalf("an update of %d bytes arrived as %.20q, of %d bytes", size, got, len(got))
			}
		}
	}
	t.Run("redis", func(t *testing.T) { try(t, testkit.Redis(t).Start().Addr, 64<<10) })
	t.Run("postgres", func(t *testing.T) { try(t, newDatabase(t, testkit.Postgres(t, "-c", "fsync=off"), "").url(), 7500) })
}

// expectFewReads checks that a hub on a store receives updates, one at a time, without reading for each.
func expectFewReads(t *testing.T, store mercure.Store, publish func(data string)) {
	t.Helper()
	var reads atomic.Int64
	sub := subscribe(t, newHub(t, store, mercure.WithObserver(mercure.Observer{Store: func(operation string, _ time.Duration, _ error) {
		if operation == "read" {
			reads.Add(1)
		}
	}})))
	const updates = 100
	for n := range updates {
		publish(strconv.Itoa(n))
		expect(t, receive(t, sub, 1), strconv.Itoa(n))
	}
	if n := reads.Load(); n == 0 || n > updates/2 {
		t.Errorf("%d updates took %d reads", updates, n)
	}
}

func testAnnouncements(t *testing.T, location string, o outsider) {
	writer := newHub(t, open(t, location, "", mercure.Retention{}))
	reader, log := loggedHub(t, open(t, location, "", mercure.Retention{}))
	sub := subscribe(t, reader)
	must(writer.Publish(t.Context(), mercure.Update{Topic: "confidential", Data: "confidential"}))
	var fields []string
	for len(fields) < 8 {
		fields = strings.Fields(o.next())
	}
	if seen := string(must(base64.RawStdEncoding.DecodeString(fields[7]))); strings.Contains(seen, "confidential") {
		t.Errorf("an outsider saw %q", seen)
	}
	epoch, rest := fields[0], strings.Join(fields[2:], " ")
	for _, forged := range []string{epoch + " 1 " + rest, epoch + " 2 " + rest, epoch + " 99999", "5 5", "", "é \n"} {
		o.send(forged)
	}
	large := strings.Repeat("x", 100_000) // too large to be announced
	publishRetrying(t, writer, "next", large)
	publishRetrying(t, reader, "own")
	if got := strings.Replace(receive(t, sub, 4), large, "large", 1); got != "confidential next large own" {
		t.Errorf("got %.100q", got)
	}
	expectNoWarning(t, log)

	expectFewReads(t, open(t, location, "", mercure.Retention{}), func(data string) { must(writer.Publish(t.Context(), mercure.Update{Topic: "a", Data: data})) })
}

// A reversingStore is an application's own store, which embeds one of ours and changes what it stores.
type reversingStore struct{ *redisstore.Store }

func reverseData(records []mercure.Record) {
	for i, r := range records {
		reversed := make([]byte, len(r.Data))
		for j := range reversed {
			reversed[j] = r.Data[len(r.Data)-1-j]
		}
		records[i].Data = string(reversed)
	}
}

func (s reversingStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	reverseData(records)
	defer reverseData(records)
	return s.Store.Append(ctx, records)
}

func (s reversingStore) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	records, x, err := s.Store.Read(ctx, r)
	reverseData(records)
	return records, x, err
}

func TestAnnouncementsDoNotBypassAStoreThatEmbedsOneOfOurs(t *testing.T) {
	a, b := openPair(t, testkit.Redis(t).Start().Addr, mercure.Retention{})
	sub := subscribe(t, newHub(t, reversingStore{a.(*redisstore.Store)}))
	publishRetrying(t, newHub(t, reversingStore{b.(*redisstore.Store)}), "one", "two")
	expect(t, receive(t, sub, 2), "one two")
}

// While several nodes commit quickly, Redis sends their announcements in batches. The last must not be left behind,
// and a revocation must not wait.
func TestRedisAnnouncesEveryCommitOfABusyLogInOrder(t *testing.T) {
	server := testkit.Redis(t).Start()
	pubsub := adminClient(t, server).Subscribe(t.Context(), "mercure:{default}:state")
	defer pubsub.Close()
	var hubs []*mercure.Hub
	var subs []*mercure.Subscription
	for i := range 3 {
		hubs = append(hubs, newHub(t, open(t, server.Addr, "", mercure.Retention{})))
		subs = append(subs, subscribe(t, hubs[i]))
	}
	var want []string
	revocations := map[int]bool{} // by sequence number
	announced, batches := 0, 0
	for batches < 20 {
		if len(want) > 50_000 {
			t.Fatal("no announcements were batched")
		}
		for i := range 500 {
			if i%50 == 25 {
				check(t, hubs[0].Revoke(t.Context(), "ann"))
				revocations[len(want)+len(revocations)+1] = true
			}
			want = append(want, strconv.Itoa(len(want)))
			must(hubs[len(want)%len(hubs)].Publish(t.Context(), mercure.Update{Topic: "a", Data: want[len(want)-1]}))
		}
		for announced < len(want)+len(revocations) {
			message, ok := must(pubsub.ReceiveTimeout(t.Context(), testkit.Patience)).(*redis.Message)
			if !ok {
				continue
			}
			lines := strings.Split(strings.TrimSpace(message.Payload), "\n")
			batches += min(len(lines)-1, 1)
			for newer, line := range slices.Backward(lines) {
				head := must(strconv.Atoi(strings.Fields(line)[1]))
				if head > announced+1 {
					t.Fatalf("%d was announced after %d", head, announced)
				}
				if revocations[head] && newer > 0 {
					t.Errorf("the revocation %d was held back", head)
				}
				announced = max(announced, head)
			}
		}
	}
	for _, sub := range subs {
		if receive(t, sub, len(want)) != strings.Join(want, " ") {
			t.Error("a node received other updates")
		}
	}
}
