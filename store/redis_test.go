package store_test

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/redisstore"
	"github.com/mercure/mercure/store/storetest"
)

func adminClient(t *testing.T, s *testkit.Server) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: s.Addr})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func redisStore(t *testing.T, client redis.UniversalClient, options ...redisstore.Option) mercure.Store {
	s, err := redisstore.New(t.Context(), client, options...)
	check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestRedisSuite(t *testing.T) { runSuite(t, testkit.Redis(t).Start().Addr) }

func TestRedisClusterSuite(t *testing.T) {
	_, bus, _ := strings.Cut(testkit.FreeAddr(), ":")
	server := testkit.Redis(t, "--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-announce-ip", "127.0.0.1").Start()
	node := adminClient(t, server)
	check(t, node.ClusterAddSlotsRange(t.Context(), 0, 16383).Err())
	testkit.Eventually(t, "the cluster is up", func() bool { return strings.Contains(node.ClusterInfo(t.Context()).Val(), "cluster_state:ok") })
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{server.Addr}})
	defer client.Close()
	storetest.Run(t, func(t *testing.T, r mercure.Retention) (a, b mercure.Store) {
		options := []redisstore.Option{redisstore.WithName(rand.Text()), redisstore.WithRetention(r)}
		return redisStore(t, client, options...), redisStore(t, client, options...)
	})
}

func TestRedisRetryDoesNotPublishTwice(t *testing.T) {
	server := testkit.Redis(t).Start()
	proxy := testkit.NewProxy(t, server.Addr)
	store, hub := open(t, proxy.Addr, "", mercure.Retention{}), newHub(t, open(t, server.Addr, "", mercure.Retention{}))
	check(t, store.(*redisstore.Store).Close()) // so that the only replies are to Append
	records := []mercure.Record{must(hub.NewRecord(mercure.Update{Topic: "a", Data: "once"}))}
	proxy.DropReply.Store(true)
	if _, err := store.Append(t.Context(), records); err != nil || records[0].Seq != 1 || proxy.DropReply.Load() {
		t.Errorf("Append gave %d, %v", records[0].Seq, err)
	}
	expect(t, replay(t, hub, "earliest"), "once")
}

// A retryAfterOverwrite is a client hook that sends each script twice, and between the two overwrites the store's
// note of its last batch, as another store that picked the same field would.
type retryAfterOverwrite struct{ admin *redis.Client }

func (retryAfterOverwrite) DialHook(next redis.DialHook) redis.DialHook { return next }

func (retryAfterOverwrite) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (h retryAfterOverwrite) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if err := next(ctx, cmd); err != nil || cmd.Name() != "evalsha" {
			return err
		}
		const state = "mercure:{default}:state"
		for _, field := range h.admin.HKeys(ctx, state).Val() {
			if strings.HasPrefix(field, "writer") {
				h.admin.HSet(ctx, state, field, "another 1 1 1")
			}
		}
		return next(ctx, cmd)
	}
}

func TestRedisRetryAfterItsNoteIsOverwrittenDoesNotPublishTwice(t *testing.T) {
	server := testkit.Redis(t).Start()
	client := adminClient(t, server)
	client.AddHook(retryAfterOverwrite{adminClient(t, server)})
	hub := newHub(t, redisStore(t, client))
	for range 2 {
		must(hub.PublishAll(t.Context(), mercure.Update{Topic: "a", ID: "same", Data: "1"}, mercure.Update{Topic: "a", Data: "2"}))
	}
	expect(t, replay(t, hub, mercure.Earliest), "1 2 1 2")
}

func TestRedisRetryOfABatchWithRepeatsGivesTheSameNumbers(t *testing.T) {
	server := testkit.Redis(t).Start()
	proxy, overwritten := testkit.NewProxy(t, server.Addr), adminClient(t, server)
	overwritten.AddHook(retryAfterOverwrite{adminClient(t, server)})
	for _, store := range []mercure.Store{open(t, proxy.Addr, "other", mercure.Retention{}), redisStore(t, overwritten)} {
		unique := func(id string) mercure.Record { return mercure.Record{ID: id, Data: "x", Unique: true} }
		must(store.Append(t.Context(), []mercure.Record{unique("old")}))
		records := []mercure.Record{unique("old"), {Data: "x"}, unique("new"), unique("new"), {ID: "plain", Data: "x"}, unique("old")}
		proxy.DropReply.Store(true)
		x := must(store.Append(t.Context(), records))
		for i, want := range []uint64{0, 2, 3, 0, 4, 0} {
			if records[i].Seq != want || x.Head != 4 {
				t.Errorf("record %d has the number %d, want %d, and the head is %d", i, records[i].Seq, want, x.Head)
			}
		}
	}
}

func TestRedisFlushOrEvictionIsAGap(t *testing.T) {
	server := testkit.Redis(t).Start()
	for _, lose := range []func(*redis.Client) error{
		func(c *redis.Client) error { return c.FlushAll(t.Context()).Err() },
		func(c *redis.Client) error { return c.Del(t.Context(), "mercure:{default}:updates").Err() },
		func(c *redis.Client) error { return c.Del(t.Context(), "mercure:{default}:state").Err() },
	} {
		withHub(t, server.Addr, func(hub *mercure.Hub) {
			sub := subscribe(t, hub)
			publishRetrying(t, hub, "old")
			expect(t, receive(t, sub, 1), "old")
			cursor := hub.Cursor()
			check(t, lose(adminClient(t, server)))
			publishRetrying(t, hub, "1", "2", "3")
			expect(t, receive(t, sub, 4), "GAP 1 2 3")
			expect(t, replay(t, hub, cursor), "GAP 1 2 3")
		})
	}
}

func TestRedisSentinelFailoverThatLostTheTailIsAGap(t *testing.T) {
	primary := testkit.Redis(t, "--repl-diskless-sync-delay", "0").Start()
	replica := testkit.Redis(t, "--replicaof", "127.0.0.1", primary.Port()).Start()
	config := filepath.Join(t.TempDir(), "sentinel.conf")
	check(t, os.WriteFile(config, []byte("sentinel monitor hub 127.0.0.1 "+primary.Port()+" 1\nsentinel down-after-milliseconds hub 1000\n"), 0o600))
	testkit.Eventually(t, "the replica is linked", func() bool {
		return strings.Contains(adminClient(t, replica).Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
	sentinel := testkit.Redis(t, config, "--sentinel").Start()
	watcher := redis.NewSentinelClient(&redis.Options{Addr: sentinel.Addr})
	defer watcher.Close()
	testkit.Eventually(t, "the sentinel knows the replica", func() bool {
		replicas := watcher.Replicas(t.Context(), "hub").Val()
		return len(replicas) == 1 && replicas[0]["master-link-status"] == "ok"
	})
	client := redis.NewFailoverClient(&redis.FailoverOptions{MasterName: "hub", SentinelAddrs: []string{sentinel.Addr}})
	t.Cleanup(func() { _ = client.Close() })
	hub := newHub(t, redisStore(t, client))
	sub := subscribe(t, hub)

	publishRetrying(t, hub, "kept")
	before := hub.Cursor()
	copied := adminClient(t, replica)
	testkit.Eventually(t, "the replica has it", func() bool { return copied.XLen(t.Context(), "mercure:{default}:updates").Val() == 1 })
	check(t, copied.ConfigSet(t.Context(), "masterauth", "wrong").Err()) // so that it cannot link again
	check(t, adminClient(t, primary).ClientKillByFilter(t.Context(), "TYPE", "replica").Err())
	lost := publishRetrying(t, hub, "lost")
	after := hub.Cursor()
	expect(t, receive(t, sub, 2), "kept lost")
	primary.Crash()

	publishRetrying(t, hub, "x", "y") // x takes the sequence number that was lost
	expect(t, receive(t, sub, 4), "GAP kept x y")
	// A client that was disconnected never saw what was lost, and must be told too, on any node.
	for _, node := range []*mercure.Hub{hub, newHub(t, redisStore(t, client))} {
		if got := replay(t, node, before); !strings.HasPrefix(got, "GAP ") || !strings.HasSuffix(got, "y") {
			t.Errorf("from before the loss: %s", got)
		}
		expect(t, replay(t, node, mercure.Earliest), "kept x y")
	}
	expect(t, replay(t, hub, after), "GAP kept x y")
	expect(t, replay(t, hub, lost), "GAP kept x y")
}

func TestNodeThatNeverSawTheLostTailLearnsOfIt(t *testing.T) {
	server := testkit.Redis(t, "--save", "").Start()
	proxy := testkit.NewProxy(t, server.Addr)
	connected, disconnected := newHub(t, open(t, server.Addr, "", mercure.Retention{})), newHub(t, open(t, proxy.Addr, "", mercure.Retention{}))
	sub := subscribe(t, disconnected)
	revoked := must(disconnected.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact("b")}, Grant: &mercure.Grant{Subject: "ann"}}))
	publishRetrying(t, connected, "kept")
	expect(t, receive(t, sub, 1), "kept")
	check(t, adminClient(t, server).Save(t.Context()).Err())
	proxy.SetDown(true)
	check(t, connected.Revoke(t.Context(), "ann"))
	server.Crash()
	server.Start()
	publishRetrying(t, connected, "after")
	proxy.SetDown(false)
	expect(t, receive(t, sub, 2), "GAP after")
	for _, err := range revoked.Updates() {
		if !errors.Is(err, mercure.ErrUnauthorized) {
			t.Errorf("the subject whose revocation was lost got %v", err)
		}
	}
}

func TestRedisRefusesALaterFormat(t *testing.T) {
	server := testkit.Redis(t).Start()
	check(t, adminClient(t, server).HSet(t.Context(), "mercure:{default}:state", "format", "2").Err())
	expectOpenError(t, server.Addr, "format 2")
	if _, _, err := connect(server.Addr, "a}b", mercure.Retention{}); err == nil {
		t.Error("a bad name was taken")
	}
}
