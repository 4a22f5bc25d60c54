package store_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func attachReplica(t *testing.T, primary *testkit.Server) *testkit.Server {
	replica := testkit.Redis(t, "--replicaof", "127.0.0.1", primary.Port(), "--repl-diskless-sync-delay", "0").Start()
	client := adminClient(t, replica)
	testkit.Eventually(t, "the replica is up", func() bool {
		return strings.Contains(client.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
	return replica
}

func TestRedisLeavesADemotedServerWithoutAPublish(t *testing.T) {
	t.Parallel()
	old := testkit.Redis(t, "--repl-diskless-sync-delay", "0").Start()
	promoted, name := attachReplica(t, old), testkit.NewProxy(t, old.Addr)
	client := redis.NewClient(&redis.Options{Addr: name.Addr})
	t.Cleanup(func() { _ = client.Close() })
	hub := newHub(t, redisStore(t, client))
	var pooled []*redis.Conn
	for range 10 {
		pooled = append(pooled, client.Conn())
		check(t, pooled[len(pooled)-1].Ping(t.Context()).Err())
	}
	for _, conn := range pooled {
		check(t, conn.Close())
	}
	sub := subscribe(t, hub)
	redisCommand(t, old, "WAIT 1 5000")

	redisCommand(t, promoted, "REPLICAOF NO ONE")
	name.Redirect(promoted.Addr)
	redisCommand(t, old, "REPLICAOF 127.0.0.1 "+strings.Split(testkit.FreeAddr(), ":")[1])
	check(t, hub.Health(t.Context()))
	writer := newHub(t, open(t, promoted.Addr, "", mercure.Retention{}))
	publishRetrying(t, writer, "after")
	testkit.Eventually(t, "both nodes listen to the new primary", func() bool {
		const channel = "mercure:{default}:state"
		return adminClient(t, promoted).PubSubNumSub(t.Context(), channel).Val()[channel] == 2
	})
	if got := receive(t, sub, 1); got != "after" && got != "GAP" { // the replica may not have had the empty log yet
		t.Errorf("got %q", got)
	}
}

// The first replica changes the replication id, and a new epoch cannot then be stored.
func TestRedisThatTakesNoWritesIsReadAfterItsReplicationIDChanges(t *testing.T) {
	t.Parallel()
	for _, setting := range []string{"maxmemory", "min-replicas-to-write"} {
		server := testkit.Redis(t, "--repl-diskless-sync-delay", "0").Start()
		hub := newHub(t, open(t, server.Addr, "", mercure.Retention{}))
		cursor := hub.Cursor()
		publishRetrying(t, hub, "before")
		redisCommand(t, server, "CONFIG SET "+setting+" 2")
		attachReplica(t, server)
		expect(t, replay(t, newHub(t, open(t, server.Addr, "", mercure.Retention{})), cursor), "before")
		redisCommand(t, server, "CONFIG SET "+setting+" 0")
		publishRetrying(t, hub, "after")
		expect(t, replay(t, hub, cursor), "before after")
	}
}

func TestRedisIsNotHealthyWhilePublishesDoNotFit(t *testing.T) {
	t.Parallel()
	for _, size := range []int{10_000, 300_000} {
		server := testkit.Redis(t, "--maxmemory", "6mb").Start()
		hub := newHub(t, open(t, server.Addr, "", mercure.Retention{}))
		update := mercure.Update{Topic: "a", Data: strings.Repeat("x", size)}
		for failures := 0; failures < 100; {
			_, err := hub.Publish(t.Context(), update)
			failures++
			if err == nil {
				failures = 0
			}
		}
		for range 5 {
			if err := hub.Health(t.Context()); !errors.Is(err, mercure.ErrUnavailable) {
				t.Errorf("with updates of %d bytes, Health gives %v", size, err)
			}
		}
		redisCommand(t, server, "CONFIG SET maxmemory 20mb")
		check(t, hub.Health(t.Context()))
	}
}

func TestRedisKeepsItsValuesWhenOnlyTheHistoryIsEvicted(t *testing.T) {
	server := testkit.Redis(t).Start()
	hub := newHub(t, open(t, server.Addr, "", mercure.Retention{}))
	retain(t, hub, "/value", "kept")
	cursor := hub.Cursor()
	redisCommand(t, server, "DEL mercure:{default}:updates")
	publishRetrying(t, hub, "new")
	expect(t, replay(t, hub, cursor), "GAP new")
	expect(t, currentValues(t, newHub(t, open(t, server.Addr, "", mercure.Retention{}))), "kept")
}

func TestRedisReplicaIsReadThroughALargePool(t *testing.T) {
	t.Parallel()
	primary := testkit.Redis(t, "--repl-diskless-sync-delay", "0").Start()
	replica := attachReplica(t, primary)
	publishRetrying(t, newHub(t, open(t, primary.Addr, "", mercure.Retention{})), "replicated")
	testkit.Eventually(t, "the replica has it", func() bool { return adminClient(t, replica).XLen(t.Context(), "mercure:{default}:updates").Val() == 1 })
	client := redis.NewClient(&redis.Options{Addr: replica.Addr, PoolSize: 300, MinIdleConns: 250})
	t.Cleanup(func() { _ = client.Close() })
	expect(t, replay(t, newHub(t, redisStore(t, client)), mercure.Earliest), "replicated")
}

// The follower has had no reply since the keys were copied. It knows of the later records only from announcements.
func TestRedisThatGoesBackIsNoticedByAFollower(t *testing.T) {
	server := testkit.Redis(t).Start()
	admin, ctx := adminClient(t, server), t.Context()
	writer, follower := newHub(t, open(t, server.Addr, "", mercure.Retention{})), newHub(t, open(t, server.Addr, "", mercure.Retention{}))
	sub := subscribe(t, follower)
	publishRetrying(t, writer, "kept")
	dumps := map[string]string{}
	for _, key := range admin.Keys(ctx, "mercure:*").Val() {
		dumps[key] = admin.Dump(ctx, key).Val()
	}
	publishRetrying(t, writer, "lost", "lost", "lost")
	expect(t, receive(t, sub, 4), "kept lost lost lost")
	cursor := follower.Cursor()
	check(t, writer.Close())
	must(admin.TxPipelined(ctx, func(p redis.Pipeliner) error {
		for key, dump := range dumps {
			p.RestoreReplace(ctx, key, 0, dump)
		}
		return nil
	}))
	publishRetrying(t, follower, "1", "2", "3", "4")
	expect(t, replay(t, newHub(t, open(t, server.Addr, "", mercure.Retention{})), cursor), "GAP kept 1 2 3 4")
}
