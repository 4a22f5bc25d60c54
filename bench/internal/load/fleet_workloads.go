package load

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mercure/mercure/bench/internal/server"
)

// A fleetSetup is a store, the updates per second that a fleet publishes to it, and the
// servers that can use it.
type fleetSetup struct {
	store   string
	start   func(testing.TB) database
	rate    int
	servers []string
}

var (
	redisFleet    = fleetSetup{"Redis", onRedis, 1000, []string{server.Hub, server.Release, server.Centrifuge}}
	postgresFleet = fleetSetup{"PostgreSQL", onPostgres, 100, []string{server.Hub, server.Release}}

	fleetRows = []string{"all CPU, µs per update", "store CPU, µs per update", "median delay, ms", "99th percentile delay, ms"}
	idleRows  = []string{"store CPU with no nodes, µs per second", "with 8 idle nodes", "added per node"}

	// FleetSizes lists the fleet workloads with 1, 2, 8 and 16 nodes.
	FleetSizes = slices.Concat(redisFleet.sizes(), postgresFleet.sizes())
	// IdleFleets lists the workloads that measure what an idle node costs its store.
	IdleFleets = []Workload{
		{"idle fleet on Redis", idleRows, redisFleet.servers, redisFleet.idle},
		{"idle fleet on PostgreSQL", idleRows, postgresFleet.servers, postgresFleet.idle},
	}
)

func (setup fleetSetup) sizes() (workloads []Workload) {
	for _, size := range []int{1, 2, 8, 16} {
		name := fmt.Sprintf("fleet of %d on %s", size, setup.store)
		workloads = append(workloads, Workload{name, fleetRows, setup.servers, setup.steady(size)})
	}
	return workloads
}

// steady has a fleet publish for four seconds. A fleet of one has no delay between nodes.
func (setup fleetSetup) steady(size int) func(Options) ([]float64, error) {
	const seconds = 4
	return func(o Options) ([]float64, error) {
		var s scope
		defer s.end()
		f, err := startFleet(&s, setup.start(&s), o.Server, size)
		if err != nil {
			return nil, err
		}
		if err := f.warmUp(setup.rate); err != nil {
			return nil, err
		}
		profiled := make(chan error, 1)
		go func() { profiled <- f.profile(o.Profile, seconds) }()
		count := seconds * setup.rate
		used, err := f.cost(func() error { return f.deliver(count, setup.rate) })
		if err := errors.Join(err, <-profiled); err != nil {
			return nil, err
		}
		perUpdate := []float64{microseconds(used.all) / float64(count), microseconds(used.store) / float64(count)}
		return append(perUpdate, percentiles(f.remoteDelays())...), nil
	}
}

// idle measures the store for ten seconds with no nodes, and then with eight that publish
// nothing. Afterwards it checks that all their subscribers can still be reached.
func (setup fleetSetup) idle(o Options) ([]float64, error) {
	const size, seconds = 8, 10
	wait := func() error {
		time.Sleep(seconds * time.Second)
		return nil
	}
	var s scope
	defer s.end()
	empty := &fleet{db: setup.start(&s)}
	time.Sleep(time.Second) // This lets the store finish its start-up work.
	alone, err := empty.cost(wait)
	if err != nil {
		return nil, err
	}
	f, err := startFleet(&s, empty.db, o.Server, size)
	if err != nil {
		return nil, err
	}
	withNodes, err := f.cost(wait)
	if err != nil {
		return nil, err
	}
	before, after := microseconds(alone.store)/seconds, microseconds(withNodes.store)/seconds
	return []float64{before, after, (after - before) / size}, f.reachAll()
}
