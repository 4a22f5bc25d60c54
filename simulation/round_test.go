package simulation

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/internal/testkit/simstore"
)

var (
	rounds = flag.Uint64("rounds", 400, "how many seeds to run")
	from   = flag.Uint64("from", 0, "the first seed")
)

// counts says what happened, so that a run in which nothing did cannot pass.
type counts struct {
	updates, bundledUpdates, gaps, lost int
	// exactGaps are gaps that a real loss explains, and avoidedGaps are updates that followed only
	// other clients' losses.
	exactGaps, avoidedGaps         int
	values, evictedValues, readies int
	// badAnnouncements counts the rarest kind in each round: lost, late, repeated or forged.
	badAnnouncements int
	ephemeral        int // ephemeral updates that clients got
	repeats          int // publishes that succeeded with the id of an earlier one
}

func (c counts) hasZero() bool {
	return min(c.updates, c.bundledUpdates, c.gaps, c.lost, c.exactGaps, c.avoidedGaps, c.values, c.evictedValues, c.readies, c.badAnnouncements, c.repeats, c.ephemeral) == 0
}

func TestPromisesHold(t *testing.T) {
	var total counts
	for seed := *from; seed < *from+*rounds && !t.Failed(); seed++ {
		synctest.Test(t, func(t *testing.T) {
			r := newRound(t, seed)
			r.play()
			total.badAnnouncements += min(r.channel.lost, r.channel.late, r.channel.repeated, r.channel.forged)
			total.repeats += r.repeats
			if err := r.check(&total); err != nil {
				t.Errorf("seed %d: %v", seed, err)
			}
			if t.Failed() && testing.Verbose() {
				r.logTrace()
			}
		})
	}
	t.Logf("%+v", total)
	if *rounds >= 100 && !t.Failed() && total.hasZero() {
		t.Error("some kind of thing never happened")
	}
}

// A node is a place for a hub, which may be restarted.
type node struct {
	link        *simstore.Link
	announcer   *journal.Announcer // nil if the node reads after every commit
	publishOnly bool
	hub         atomic.Pointer[mercure.Hub]
}

// A round is one cluster's life.
type round struct {
	t      *testing.T
	random *rand.Rand // for the goroutine of play alone
	// faultless says that nothing fails, and that the hubs see every record and have room to
	// remember it. So there is never a doubt, and every gap must be a real loss.
	faultless bool

	world    *simstore.World
	primary  *simstore.Log // the one that lasts
	previous *simstore.Log // the one before, which some nodes may still reach
	nodes    []*node       // those that clients connect to
	writers  []*node       // those, and one that only publishes
	channel  channel
	clients  []*client // once the round is over, the members of bundles too
	// settledAt is the time up to which every node has all records. Only a faultless round sets it.
	settledAt atomic.Int64
	settling  atomic.Bool // the faults are over, and clients stay connected

	publishers sync.WaitGroup
	published  int
	keyed      []mercure.Update // those with an idempotency key so far
	mu         sync.Mutex
	// acknowledged has the id of each update that Publish accepted.
	acknowledged map[string]bool
	repeats      int
	revoked      map[string]int // when the last Revoke of a subject that worked began
	trace        []string
}

func newRound(t *testing.T, seed uint64) *round {
	r := &round{t: t, random: rand.New(rand.NewPCG(seed, 0)), faultless: seed%4 == 0, acknowledged: map[string]bool{}, revoked: map[string]int{}}
	r.world, r.primary = simstore.New(pick(r.random, 3, 5, 12, 30, 1000))
	r.world.LimitValues(pick(r.random, 1, 2, 3, 1000, 1000))
	r.previous = r.primary
	for range 2 + r.random.IntN(2) {
		n := &node{link: r.primary.Link()}
		if r.random.IntN(4) > 0 {
			n.announcer = new(journal.Announcer)
		}
		r.nodes = append(r.nodes, n)
		r.start(n)
	}
	worker := &node{link: r.primary.Link(), publishOnly: true}
	r.start(worker)
	r.writers = append(slices.Clone(r.nodes), worker)
	r.channel.random, r.channel.nodes = rand.New(rand.NewPCG(seed, 1)), r.nodes
	r.world.OnCommit(r.channel.send)
	return r
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func (r *round) note(format string, values ...int) {
	for _, value := range values {
		format += " " + strconv.Itoa(value)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trace = append(r.trace, fmt.Sprint(r.world.Now(), ": ", format))
}

func (r *round) start(n *node) {
	z := tuning.Tiny(r.random.IntN)
	if r.faultless {
		z.DroppedBuckets, z.Ephemeral = 64, tuning.Default().Ephemeral
	}
	s := &store{Link: n.link, sizes: z}
	s.AnnouncingStore = journal.NewAnnouncingStore(s, n.announcer)
	options := []mercure.Option{mercure.WithStore(s), mercure.WithProtocol(mercure.Draft04), mercure.WithAuthorizer(authorize)}
	if n.publishOnly {
		options = append(options, mercure.WithPublishOnly())
	}
	hub := testkit.Must(mercure.New(options...))
	if old := n.hub.Swap(hub); old != nil {
		_ = old.Close()
	}
}

func (r *round) play() {
	ctx, stop := context.WithCancel(r.t.Context())
	var (
		clients sync.WaitGroup
		bundles []*bundle
	)
	for step := range 70 {
		if step%8 == 0 {
			c := newClient(r, r.random)
			r.clients = append(r.clients, c)
			clients.Go(func() { c.run(ctx) })
		}
		if step%24 == 4 {
			b := newBundle(r)
			bundles = append(bundles, b)
			clients.Go(func() { b.run(ctx) })
		}
		if !r.faultless && r.random.IntN(4) == 0 {
			r.fault()
		}
		r.act()
		if r.faultless {
			r.settle()
			r.settledAt.Store(int64(r.world.Now()))
		}
		time.Sleep(pick(r.random, 0, 0, 0, time.Millisecond, 20*time.Millisecond, 150*time.Millisecond))
	}
	r.settle()
	r.settling.Store(true)
	time.Sleep(5 * time.Second)
	stop()
	clients.Wait()
	for _, b := range bundles {
		for _, m := range b.members {
			r.clients = append(r.clients, m.client)
		}
	}
	for _, n := range r.writers {
		_ = n.hub.Load().Close()
	}
}

func (r *round) seenByAllNodes() int { return int(r.settledAt.Load()) }

// settle repairs every link, and waits until every node has all of the primary's log.
func (r *round) settle() {
	for _, n := range r.writers {
		n.link.Connect(r.primary)
	}
	r.publishers.Wait()
	if !r.faultless {
		time.Sleep(2 * time.Second) // for replies that are on their way
	}
	for head := ^uint64(0); head != r.primary.Extent().Head; {
		head = r.primary.Extent().Head
		for _, n := range r.writers {
			testkit.Check(r.t, n.hub.Load().Health(r.t.Context()))
		}
	}
}

var topics = []string{"/a/1", "/a/2", "/b/1", "busy", "busy"}

// act does something that an application does.
func (r *round) act() {
	hub := pick(r.random, r.writers...).hub.Load()
	switch r.random.IntN(13) {
	case 0:
		subject := pick(r.random, "ann", "bob")
		r.publishers.Go(func() {
			began := r.world.Now()
			if hub.Revoke(r.t.Context(), subject) == nil {
				r.mu.Lock()
				defer r.mu.Unlock()
				r.revoked[subject] = max(r.revoked[subject], began)
			}
		})
	case 3, 4:
		burst := pick(r.random, 1, 2, 8)
		if r.faultless {
			burst = min(burst, 3) // which every history keeps
		}
		for range burst {
			u := mercure.Update{Topic: pick(r.random, topics...), Private: r.random.IntN(3) == 0, Ephemeral: true}
			r.publishers.Go(func() { _, _ = hub.Publish(r.t.Context(), u) })
		}
	case 1, 2:
		for range 1 + r.random.IntN(3) {
			r.primary.Append(record.New(record.PresenceEvent, record.Update{Topic: presenceTopic, Private: true}, "{}"))
		}
	default:
		for range pick(r.random, 1, 1, 3) {
			r.publish(hub)
		}
	}
}

func (r *round) publish(hub *mercure.Hub) {
	r.published++
	u := mercure.Update{Topic: pick(r.random, topics...), Private: r.random.IntN(3) == 0, ID: pick(r.random, "", "u"+strconv.Itoa(r.published))}
	u.Retain, u.Data = r.random.IntN(2) == 0, pick(r.random, "", "x", "x", "x")
	switch r.random.IntN(8) {
	case 0:
		u.Alternates = []string{"/users/ann"}
	case 1:
		u.Targets = []string{"/users/ann"}
	case 2:
		u.ID, u.IdempotencyKey = "", strconv.Itoa(r.published)
		r.keyed = append(r.keyed, u)
	case 3:
		if len(r.keyed) > 0 { // a retry, perhaps on another node, and perhaps while the first attempt is under way
			u = r.keyed[len(r.keyed)-1]
		}
	}
	r.publishers.Go(func() {
		if id, err := hub.Publish(r.t.Context(), u); err == nil {
			r.mu.Lock()
			defer r.mu.Unlock()
			if r.acknowledged[id] {
				r.repeats++
			}
			r.acknowledged[id] = true
		}
	})
}

// fault does something that a store or a network does.
func (r *round) fault() {
	i := r.random.IntN(len(r.writers))
	link, route := r.writers[i].link, r.route()
	switch r.random.IntN(14) {
	case 0, 1, 2:
		r.failOver()
	case 3, 4:
		r.note("new route for the reads of node", i)
		link.RouteReads(route)
	case 5, 6, 7:
		r.note("new route for the writes of node", i)
		link.RouteWrites(route)
	case 8:
		seq := r.primary.Extent().Head - min(r.random.Uint64N(10), r.primary.Extent().Head)
		r.note("corrupted", int(seq))
		r.primary.Corrupt(seq)
	case 9:
		// What only one node knows dies with it, as the manual says.
		r.settle()
		r.note("restart of node", i)
		link.RouteReads(simstore.Route{Log: r.primary, Delay: pick(r.random, 0, 300*time.Millisecond)}) // so that it indexes slowly
		r.start(r.writers[i])
	default:
		r.note("repaired node", i)
		link.Connect(r.primary)
	}
}

func (r *round) route() simstore.Route {
	return simstore.Route{
		Log:   pick(r.random, r.primary, r.primary, r.previous, nil),
		Delay: pick(r.random, 0, 5*time.Millisecond, 300*time.Millisecond), LoseReply: r.random.IntN(8) == 0,
	}
}

func (r *round) failOver() {
	lose := pick(r.random, 0, 0, 1, 2, 5, 15)
	next := r.primary.Fork(lose)
	switch r.random.IntN(10) {
	case 0:
		next = r.world.Empty()
	case 1:
		next = r.previous // the old primary wins after all
	}
	r.previous, r.primary = r.primary, next
	r.note("failover to the epoch and head", int(next.Extent().Epoch), int(next.Extent().Head))
	for _, n := range r.writers {
		if r.random.IntN(3) > 0 {
			n.link.Connect(next)
		}
	}
}

// logTrace logs all that happened.
func (r *round) logTrace() {
	for _, line := range r.trace {
		r.t.Log(line)
	}
	for _, f := range r.world.Records() {
		r.t.Logf("%d: wrote %s after %s", f.Time, describe(f), describe(f.Parent))
	}
	for i, c := range r.clients {
		r.t.Logf("client %d asks for %v with %v as %q, from %q at %d, latest %v, bundled %v", i, selectors(c.interest), selectors(c.grant), c.subject, c.start, c.began, c.latest, c.bundled)
		for _, e := range c.events {
			r.t.Logf("%d: client %d got %q after %s", e.time, i, e.id, e.after)
		}
	}
}
