package load

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/mercure/mercure/bench/internal/server"
)

// A Workload gives one figure for each of its rows.
type Workload struct {
	Name    string
	Rows    []string
	Servers []string
	Run     func(Options) ([]float64, error)
}

// Options says how to run a workload once.
type Options struct {
	Server string
	// Profile, if not empty, is the file in which a fleet saves a CPU profile of one node.
	Profile string
}

// single runs a workload on one server process, which has no store.
func single(run func(*Process) ([]float64, error)) func(Options) ([]float64, error) {
	return singleOn("", run)
}

// singleOn runs a workload on one server process, which has that store.
func singleOn(store string, run func(*Process) ([]float64, error)) func(Options) ([]float64, error) {
	return func(o Options) ([]float64, error) {
		p, err := start(o.Server, store)
		if err != nil {
			return nil, err
		}
		defer p.Stop()
		return run(p)
	}
}

// Servers lists all but the release, which runs only in a fleet, in the order of the table.
var Servers = []string{server.Hub, server.Detached, server.Reference, server.Centrifuge, server.GoSSE, server.Nchan, server.Floor, server.FloorHijack}

var (
	hubs = []string{server.Hub, server.Reference}
	// Workloads lists them all, in the order of the table.
	Workloads = []Workload{
		{"idle", []string{"KiB per subscriber"}, Servers, single(idle)},
		{"paced", []string{"µs per delivery"}, Servers, single(func(p *Process) ([]float64, error) { return fanOut(p, audience{size: 5000}, 40, 1) })},
		{"burst", []string{"µs per delivery"}, Servers, single(func(p *Process) ([]float64, error) { return fanOut(p, audience{size: 1000}, 5, 200) })},
		{"connect", []string{"µs per subscriber"}, Servers, single(connect)},
		{"fresh", []string{"µs per update"}, hubs, single(fresh)},
		{"ingest", []string{"µs per POST"}, hubs, single(ingest)},
		{"durable", []string{"updates per second"}, hubs, singleOn(boltFile, durable)},
		{"storm on Redis", []string{"seconds"}, []string{server.Hub, server.Centrifuge}, single(storm(onRedis))},
		{"storm on PostgreSQL", []string{"seconds"}, []string{server.Hub}, single(storm(onPostgres))},
		{"fleet on Redis", fleetRows, redisFleet.servers, redisFleet.steady(8)},
		{"fleet on PostgreSQL", fleetRows, postgresFleet.servers, postgresFleet.steady(8)},
		{"delay", []string{"median ms", "99th percentile ms"}, Servers, single(delay)},
		{
			"http2", []string{"µs per delivery"}, []string{server.Hub, server.Reference, server.Centrifuge, server.GoSSE, server.Nchan, server.Floor},
			single(func(p *Process) ([]float64, error) { return fanOut(p, audience{size: 2000, h2: true}, 40, 1) }),
		},
	}
)

const shared = "books"

// loners each have a topic of their own.
var loners = audience{size: 10_000, topic: func(i int) string { return "user" + strconv.Itoa(i) }}

func admitLoners(p *Process) error {
	err := p.subscribe(loners)
	time.Sleep(time.Second) // some servers answer before they have subscribed
	return err
}

// checkLoners makes sure that a sample of them get an update.
func checkLoners(p *Process) error {
	var sample []update
	for i := 0; i < loners.size; i += 100 {
		sample = append(sample, update{loners.topic(i), 1})
	}
	return p.crowd.expect(len(sample), func() error { return p.publish(false, sample...) })
}

func idle(p *Process) ([]float64, error) {
	before, err := p.resident()
	if err == nil {
		err = admitLoners(p)
	}
	if err != nil {
		return nil, err
	}
	after, err := p.resident()
	return []float64{(after - before) / float64(loners.size)}, errors.Join(err, checkLoners(p))
}

func connect(p *Process) ([]float64, error) {
	cost, err := p.cost(func() error { return admitLoners(p) })
	if err != nil {
		return nil, err
	}
	return []float64{cost / float64(loners.size)}, checkLoners(p)
}

// gather connects an audience to one topic, and makes sure that all are on it.
func gather(p *Process, a audience) error {
	a.topic = func(int) string { return shared }
	if err := p.subscribe(a); err != nil {
		return err
	}
	return until("every subscriber has had a first update", func() bool {
		_ = p.publish(false, update{shared, 0})
		time.Sleep(300 * time.Millisecond)
		return p.crowd.warm.Load() == int64(a.size)
	})
}

// fanOut publishes some updates back to back, waits until all have them, and repeats.
func fanOut(p *Process, a audience, rounds, each int) ([]float64, error) {
	if err := gather(p, a); err != nil {
		return nil, err
	}
	cost, err := p.cost(func() error {
		for round := range rounds {
			updates := make([]update, each)
			for i := range updates {
				updates[i] = update{shared, int64(round*each + i + 1)}
			}
			if err := p.crowd.expect(each*a.size, func() error { return p.publish(false, updates...) }); err != nil {
				return err
			}
		}
		return nil
	})
	return []float64{cost / float64(rounds*each*a.size)}, err
}

// fresh publishes ten updates at a time, for three seconds or one for each subscriber.
func fresh(p *Process) ([]float64, error) {
	a := audience{size: 10_000, pattern: true, topic: func(i int) string { return "https://example.com/users/" + strconv.Itoa(i) + "/orders" }}
	if err := p.subscribe(a); err != nil {
		return nil, err
	}
	sent := 0
	cost, err := p.cost(func() error {
		for start := time.Now(); sent < a.size && time.Since(start) < 3*time.Second; {
			var updates []update
			for range 10 {
				updates = append(updates, update{a.topic(sent*7919%a.size) + "/" + strconv.Itoa(sent), 1})
				sent++
			}
			if err := p.crowd.expect(len(updates), func() error { return p.publish(true, updates...) }); err != nil {
				return err
			}
		}
		return nil
	})
	return []float64{cost / float64(sent)}, err
}

func ingest(p *Process) ([]float64, error) {
	const clients, each = 16, 2500
	body := url.Values{"topic": {"https://example.com/books/1"}, "data": {server.Payload(1, 0)}}.Encode()
	header := http.Header{"Authorization": {"Bearer " + accessToken("publish", "exact", "*")}, "Content-Type": {"application/x-www-form-urlencoded"}}
	cost, err := p.cost(func() error {
		var wg sync.WaitGroup
		errs := make([]error, clients)
		for c := range clients {
			wg.Go(func() {
				for i := 0; i < each && errs[c] == nil; i++ {
					_, errs[c] = p.post(server.Path, body, header)
				}
			})
		}
		wg.Wait()
		return errors.Join(errs...)
	})
	return []float64{cost / (clients * each)}, err
}

func durable(p *Process) ([]float64, error) {
	reply, err := p.post("/durable", "", nil)
	if err != nil {
		return nil, err
	}
	rate, err := strconv.ParseFloat(reply, 64)
	return []float64{rate}, err
}

// delay sends 20 updates per second to 1,000 subscribers, for five seconds.
func delay(p *Process) ([]float64, error) {
	const size, updates = 1000, 100
	if err := gather(p, audience{size: size, delays: true}); err != nil {
		return nil, err
	}
	err := p.crowd.expect(size*updates, func() error {
		ticks := time.Tick(50 * time.Millisecond)
		for i := range int64(updates) {
			<-ticks
			if err := p.publish(false, update{shared, i + 1}); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return percentiles(slices.Concat(p.crowd.delays...)), nil
}

// percentiles returns the median and the 99th percentile in milliseconds, or zeros if
// there are no delays.
func percentiles(delays []time.Duration) []float64 {
	if len(delays) == 0 {
		return []float64{0, 0}
	}
	slices.Sort(delays)
	return []float64{delays[len(delays)/2].Seconds() * 1000, delays[len(delays)*99/100].Seconds() * 1000}
}
