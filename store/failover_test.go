package store_test

import (
	"errors"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// A serverPair is a primary, and a copy that can take its place.
type serverPair struct {
	primary, copy string // their addresses
	location      func(addr string) string
	// promote waits until the copy has all that the primary has, then makes it a primary too.
	promote func()
}

func redisWithReplica(t *testing.T) serverPair {
	primary := testkit.Redis(t, "--repl-diskless-sync-delay", "0").Start()
	replica := testkit.Redis(t, "--replicaof", "127.0.0.1", primary.Port()).Start()
	return serverPair{primary.Addr, replica.Addr, func(addr string) string { return addr }, func() {
		from, to := adminClient(t, primary), adminClient(t, replica)
		check(t, from.Set(t.Context(), "copied", "yes", 0).Err())
		testkit.Eventually(t, "the replica has it all", func() bool { return to.Get(t.Context(), "copied").Val() == "yes" })
		check(t, to.Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
	}}
}

func postgresWithStandby(t *testing.T) serverPair {
	primary := testkit.Postgres(t)
	standby := testkit.Standby(t, primary)
	return serverPair{primary.Addr, standby.Addr, testkit.PostgresURL, func() {
		from, to := newPool(t, primary.URL()), newPool(t, standby.URL())
		must(from.Exec(t.Context(), "CREATE TABLE copied ()"))
		testkit.Eventually(t, "the standby has it all", func() bool { _, err := to.Exec(t.Context(), "TABLE copied"); return err == nil })
		must(to.Exec(t.Context(), "SELECT pg_promote()"))
	}}
}

// Node b follows the failover first, and reports the lost records that it knew of. The old primary
// still acknowledges node a's writes, so only node a can report that those were lost.
func TestEveryNodeReportsWhatItLostInAFailover(t *testing.T) {
	for name, start := range map[string]func(*testing.T) serverPair{"redis": redisWithReplica, "postgres": postgresWithStandby} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			servers := start(t)
			proxyA, proxyB := testkit.NewProxy(t, servers.primary), testkit.NewProxy(t, servers.primary)
			a, b := newHub(t, open(t, servers.location(proxyA.Addr), "", mercure.Retention{})), newHub(t, open(t, servers.location(proxyB.Addr), "", mercure.Retention{}))
			sub := subscribe(t, b)
			publishRetrying(t, a, "kept")
			servers.promote()
			publishRetrying(t, a, "lost")
			expect(t, receive(t, sub, 2), "kept lost")
			proxyB.SetTarget(servers.copy)
			expect(t, receive(t, sub, 2), "GAP kept")

			cursor := b.Cursor()
			ann := must(b.Subscribe(t.Context(), mercure.Filter{Topics: everything, Grant: &mercure.Grant{Subject: "ann", Subscribe: everything}}))
			publishRetrying(t, a, "lost too")
			check(t, a.Revoke(t.Context(), "ann"))
			proxyA.SetTarget(servers.copy)
			publishRetrying(t, a, "after")
			expect(t, receive(t, sub, 2), "GAP after")
			expect(t, replay(t, b, cursor), "GAP after")
			for u, err := range ann.Updates() {
				if !errors.Is(err, mercure.ErrUnauthorized) {
					t.Fatalf("the subject whose revocation was lost got %+v, %v", u, err)
				}
			}
		})
	}
}

func TestRedisCrashesThatLoseAWholeEpochAreAGap(t *testing.T) {
	server := testkit.Redis(t, "--save", "").Start()
	hub := newHub(t, open(t, server.Addr, "", mercure.Retention{}))
	publishRetrying(t, hub, "kept")
	cursor := hub.Cursor()
	check(t, adminClient(t, server).Save(t.Context()).Err())
	restart := func() {
		server.Crash()
		server.Start()
		testkit.Eventually(t, "the hub has followed", func() bool { return hub.Health(t.Context()) == nil })
	}
	restart()
	restart()
	expect(t, replay(t, hub, cursor), "")
	publishRetrying(t, hub, "lost")
	for range 2 { // the second time, the report of the loss is lost
		restart()
		expect(t, replay(t, hub, cursor), "GAP")
	}
}
