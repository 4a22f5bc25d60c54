package store_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/store/redisstore"
)

// manualCodeBlock returns the first code block of docs/stores.md that is in the given language.
func manualCodeBlock(language string) string {
	return testkit.CodeBlocks("../docs/stores.md", language)[0]
}

// redisCommand runs a Redis command, which must have no quoted arguments.
func redisCommand(t *testing.T, server *testkit.Server, text string) {
	t.Helper()
	var words []any
	for word := range strings.FieldsSeq(text) {
		words = append(words, word)
	}
	check(t, adminClient(t, server).Do(t.Context(), words...).Err())
}

// connectAsUser creates the manual's user with the manual's ACL rule plus extraRules, and connects as that user.
func connectAsUser(t *testing.T, server *testkit.Server, extraRules string) *redis.Client {
	redisCommand(t, server, "ACL SETUSER hub reset")
	redisCommand(t, server, manualCodeBlock("redis")+" "+extraRules)
	client := redis.NewClient(&redis.Options{Addr: server.Addr, Username: "hub", Password: "PASSWORD"})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func TestRedisUsers(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t, "--acl-pubsub-default", "allchannels").Start() // the default until Redis 7
	rule := strings.Join(strings.Fields(strings.SplitAfter(manualCodeBlock("redis"), ">PASSWORD")[1]), " ")

	t.Run("TheManualsRuleIsEnough", func(t *testing.T) {
		short := redisstore.WithRetention(mercure.Retention{Count: 2})
		a, log := loggedHub(t, redisStore(t, connectAsUser(t, server, ""), short))
		b := newHub(t, redisStore(t, adminClient(t, server), short))
		id := publishRetrying(t, a, "1", "2")
		publishRetrying(t, b, "3")
		expect(t, replay(t, a, id), "3")
		expectNoWarning(t, log)
	})
	t.Run("WithoutINFO", func(t *testing.T) {
		_, err := redisstore.New(t.Context(), connectAsUser(t, server, "+@all -@dangerous"))
		if err == nil || !strings.Contains(err.Error(), "running INFO") || !strings.HasSuffix(err.Error(), rule) {
			t.Errorf("got %v, want the command and %s", err, rule)
		}
	})
	t.Run("WithoutTIME", func(t *testing.T) {
		hub := newHub(t, redisStore(t, connectAsUser(t, server, "-time"), redisstore.WithRetention(mercure.Retention{Age: time.Hour})))
		expect(t, replay(t, hub, publishRetrying(t, hub, "4")), "")
		expect(t, replay(t, hub, mercure.Earliest), "2 3 4")
	})
	for _, lacking := range []string{"resetchannels", "-subscribe", "-publish"} {
		t.Run(lacking, func(t *testing.T) {
			hub, log := loggedHub(t, redisStore(t, connectAsUser(t, server, lacking)))
			check(t, hub.Health(t.Context()))
			expectLogged(t, log, "&mercure:{default}:* +publish +subscribe", 1)
		})
	}
	for _, lacking := range []string{"zadd", "zrem", "xadd", "xtrim", "hset"} {
		t.Run("NothingIsLostWithout"+lacking, func(t *testing.T) {
			store := redisStore(t, connectAsUser(t, server, ""), redisstore.WithRetention(mercure.Retention{Count: 1}))
			expectOutage(t, store, "running "+strings.ToUpper(lacking), func() { redisCommand(t, server, "ACL SETUSER hub -"+lacking) },
				func() { redisCommand(t, server, "ACL SETUSER hub +"+lacking) })
		})
	}
}

func TestRedisThatTakesNoWritesShowsInHealth(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t).Start()
	for cause, setting := range map[string]string{"OOM": "maxmemory", "NOREPLICAS": "min-replicas-to-write"} {
		set := func(value string) func() { return func() { redisCommand(t, server, "CONFIG SET "+setting+" "+value) } }
		expectOutage(t, open(t, server.Addr, "", mercure.Retention{}), cause, set("1"), set("0"))
	}
	expectOutage(t, open(t, server.Addr, "", mercure.Retention{}), "READONLY",
		func() { redisCommand(t, server, "REPLICAOF 127.0.0.1 "+strings.Split(testkit.FreeAddr(), ":")[1]) }, func() { redisCommand(t, server, "REPLICAOF NO ONE") })

	idle := newHub(t, open(t, server.Addr, "", mercure.Retention{}))
	redisCommand(t, server, "CONFIG SET maxmemory 1")
	if err := idle.Health(t.Context()); !errors.Is(err, mercure.ErrUnavailable) {
		t.Errorf("before anything is published, Health gives %v", err)
	}
}

func TestRedisWarnsOfAMemoryLimitThatTheLogMayMeet(t *testing.T) {
	server := testkit.Redis(t, "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru").Start()
	_, log := loggedHub(t, open(t, server.Addr, "", mercure.Retention{}))
	expectLogged(t, log, "use noeviction", 1)
	expectLogged(t, log, "set Retention.Bytes", 1)
}

func TestRedisDropsABoundedAmountInEachCall(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t).Start()
	expectGradualTrim(t, server.Addr, mercure.Retention{Age: time.Millisecond})
	expectGradualTrim(t, server.Addr, mercure.Retention{Bytes: 100})
}

// Such a server is made by turning another command that takes one argument into INFO.
func TestRedisWithNoReplicationIDIsWarnedOfAndARollbackIsStillAGap(t *testing.T) {
	server := testkit.Redis(t, "--save", "", "--rename-command", "info", "", "--rename-command", "echo", "info").Start()
	hub, log := loggedHub(t, open(t, server.Addr, "", mercure.Retention{}))
	expectLogged(t, log, "no master_replid", 1)
	publishRetrying(t, hub, "kept")
	redisCommand(t, server, "SAVE")
	publishRetrying(t, hub, "lost", "lost too")
	cursor := hub.Cursor()
	server.Crash()
	server.Start()
	publishRetrying(t, hub, "x", "y")
	expect(t, replay(t, hub, cursor), "GAP kept x y")
}

func TestRedisRingWhoseShardGoesAndComesBackIsAGap(t *testing.T) {
	t.Parallel()
	shards := map[string]string{"a": testkit.Redis(t).Start().Addr, "b": testkit.Redis(t).Start().Addr}
	ring := redis.NewRing(&redis.RingOptions{Addrs: shards})
	t.Cleanup(func() { _ = ring.Close() })
	hub, log := loggedHub(t, redisStore(t, ring))
	expectLogged(t, log, "a Ring moves the log", 1)
	publishRetrying(t, hub, "before")
	cursor := hub.Cursor()
	for name, addr := range shards {
		if own := must(ring.GetShardClientForKey("mercure:{default}:state")); own.Options().Addr != addr {
			ring.SetAddrs(map[string]string{name: addr})
			break
		}
	}
	publishRetrying(t, hub, "on the other shard")
	ring.SetAddrs(shards)
	publishRetrying(t, hub, "after")
	expect(t, replay(t, hub, cursor), "GAP after")
}

// redisCluster starts three masters with a replica each.
func redisCluster(t *testing.T) (servers map[string]*testkit.Server, addrs []string) {
	servers = map[string]*testkit.Server{}
	for range 6 {
		_, bus, _ := strings.Cut(testkit.FreeAddr(), ":")
		s := testkit.Redis(t, "--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-announce-ip", "127.0.0.1",
			"--cluster-node-timeout", "2000", "--repl-diskless-sync-delay", "0", "--save", "").Start()
		servers[s.Addr], addrs = s, append(addrs, s.Addr)
		redisCommand(t, servers[addrs[0]], "CLUSTER MEET 127.0.0.1 "+s.Port()+" "+bus)
	}
	for i, addr := range addrs[:3] {
		master, replica := adminClient(t, servers[addr]), adminClient(t, servers[addrs[i+3]])
		check(t, master.ClusterAddSlotsRange(t.Context(), i*16384/3, (i+1)*16384/3-1).Err())
		id := must(master.Do(t.Context(), "CLUSTER", "MYID").Text())
		testkit.Eventually(t, "the replica knows its master", func() bool { return replica.ClusterReplicate(t.Context(), id).Err() == nil })
		testkit.Eventually(t, "it is linked", func() bool { return strings.Contains(replica.Info(t.Context()).Val(), "master_link_status:up") })
	}
	for _, server := range servers {
		node := adminClient(t, server)
		testkit.Eventually(t, "the cluster is up", func() bool {
			return strings.Contains(node.ClusterInfo(t.Context()).Val(), "cluster_state:ok") && strings.Count(node.ClusterNodes(t.Context()).Val(), "slave") == 3
		})
	}
	return servers, addrs
}

func TestRedisClusterIsBackSoonAfterAMasterDies(t *testing.T) {
	t.Parallel()
	servers, addrs := redisCluster(t)
	connect := func() (*mercure.Hub, *redis.ClusterClient) {
		options := &redis.ClusterOptions{Addrs: addrs}
		// Where go-redis has the option, the client by itself would keep its slot map for longer than the test waits.
		if interval := reflect.ValueOf(options).Elem().FieldByName("ClusterStateReloadInterval"); interval.IsValid() {
			interval.SetInt(int64(time.Hour))
		}
		client := redis.NewClusterClient(options)
		t.Cleanup(func() { _ = client.Close() })
		return newHub(t, redisStore(t, client)), client
	}
	a, client := connect()
	b, _ := connect()
	sub := subscribe(t, b)
	publishRetrying(t, a, "before")
	expect(t, receive(t, sub, 1), "before")
	master := must(client.MasterForKey(t.Context(), "mercure:{default}:state"))
	must(master.Pipelined(t.Context(), func(p redis.Pipeliner) error { // until the replica has it all
		p.Set(t.Context(), "{default}", "", 0)
		return p.Do(t.Context(), "WAIT", 1, 0).Err()
	}))
	servers[master.Options().Addr].Crash()
	publishRetrying(t, a, "after")
	expect(t, receive(t, sub, 1), "after")
}

// This follows the manual's steps.
func TestRedisKeysThatArePutBackAreANewEpoch(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t).Start()
	hub, keys := newHub(t, open(t, server.Addr, "", mercure.Retention{})), adminClient(t, server)
	publishRetrying(t, hub, "1")
	backup := map[string]string{}
	for _, key := range keys.Keys(t.Context(), "mercure:{default}:*").Val() {
		backup[key] = must(keys.Dump(t.Context(), key).Result())
	}
	publishRetrying(t, hub, "2")
	cursor := hub.Cursor()
	check(t, hub.Close())
	for key, dump := range backup {
		check(t, keys.RestoreReplace(t.Context(), key, 0, dump).Err())
	}
	check(t, keys.HDel(t.Context(), "mercure:{default}:state", "server").Err())

	hub = newHub(t, open(t, server.Addr, "", mercure.Retention{}))
	publishRetrying(t, hub, "3", "4")
	expect(t, replay(t, hub, cursor), "GAP 1 3 4")
}
