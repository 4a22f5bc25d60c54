package simulation

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/ctxsync"
)

const presenceTopic = mercure.Path + "/subscriptions/room/1"

// A rule is a selector, with what it matches worked out apart from the hub's code.
type rule struct {
	selector mercure.Selector
	matches  func(topic string) bool
}

func exact(topic string) rule {
	return rule{mercure.Exact(topic), func(t string) bool { return t == topic }}
}

func below(selector mercure.Selector, prefix string) rule {
	return rule{selector, func(t string) bool { return strings.HasPrefix(t, prefix) }}
}

var (
	all = below(mercure.All(), "")
	// costly has a subscriber match for itself.
	costly = func() (rules []rule) {
		for i := range 30 {
			rules = append(rules, below(mercure.Template("/x/{x}/"+strconv.Itoa(i)), "/x/"))
		}
		return append(rules, exact("/a/1"))
	}()
	interests = [][]rule{
		{all}, {all}, {exact("/a/1")}, {exact("/a/2"), exact("/b/1")}, {exact("/users/ann")}, {exact("quiet")}, {exact(presenceTopic), exact("/b/1")},
		{below(mercure.Template("/a/{x}"), "/a/")}, {below(mercure.URLPattern("/b/:x"), "/b/")}, costly,
	}
	grants = [][]rule{nil, nil, {all}, {all}, {exact("/a/1")}, {exact("/users/ann")}, {below(mercure.Template("/b/{x}"), "/b/")}}
)

func selectors(rules []rule) (list []mercure.Selector) {
	for _, r := range rules {
		list = append(list, r.selector)
	}
	return list
}

func anyMatches(rules []rule, topics ...string) bool {
	return slices.ContainsFunc(rules, func(r rule) bool { return slices.ContainsFunc(topics, r.matches) })
}

// An event is an update that a client got, or with no id, a gap.
type event struct {
	id   string
	time int
	// after is what the client would have resumed from just before.
	after string
	// store is the primary's extent, in a faultless round.
	store position.Extent
	// seenThrough is the time up to which the client's node had all records when the client connected.
	seenThrough int
	connected   int // when the client had last connected
}

// A ready is a notice that a client has had the current values.
type ready struct {
	events      int // how many came before it
	seenThrough int // as in event
}

// A client reads slowly or quickly, disconnects, and resumes on any node.
type client struct {
	round           *round
	random          *rand.Rand
	interest, grant []rule
	subject         string
	latest          bool // it asks for current values
	interval        time.Duration
	bundled         bool // it is a member of a bundle

	start     string // a cursor or earliest, or with latest, empty
	began     int    // when it first connected, on the world's clock
	connected int    // when it last did
	events    []event
	readies   []ready // only members of bundles get these
}

func newClient(r *round, random *rand.Rand) *client {
	c := &client{
		round: r, random: rand.New(rand.NewPCG(random.Uint64(), 0)),
		interest: pick(random, interests...), grant: pick(random, grants...), subject: pick(random, "", "", "ann", "bob"),
	}
	c.start = pick(random, mercure.Earliest, pick(random, r.nodes...).hub.Load().Cursor(), r.nodes[0].hub.Load().Cursor())
	if random.IntN(3) == 0 {
		c.latest = true
		c.interval = pick(random, 0, 0, 100*time.Millisecond, 900*time.Millisecond)
		c.start = pick(random, "", "", mercure.Earliest)
	}
	return c
}

func (c *client) asksFor(e *record.Entry) bool {
	return e.IsUpdate() && anyMatches(c.interest, append([]string{e.Topic}, e.Alternates...)...)
}

// wants reports whether the client must get an update, or else a gap.
func (c *client) wants(e *record.Entry) bool { return !e.Ephemeral && c.mayGet(e) }

func (c *client) mayGet(e *record.Entry) bool {
	targeted := len(e.Targets) == 0 || anyMatches(c.grant, e.Targets...)
	return c.asksFor(e) && targeted && (!e.Private || anyMatches(c.grant, append([]string{e.Topic}, e.Alternates...)...))
}

func (c *client) run(ctx context.Context) {
	for after := c.start; ctx.Err() == nil; {
		after = c.connect(ctx, after)
		c.pauseBeforeReconnecting(ctx)
	}
}

func (c *client) pauseBeforeReconnecting(ctx context.Context) {
	c.maybePause(ctx, 1)
	_ = ctxsync.Sleep(ctx, time.Millisecond)
}

// maybePause waits for a while, one time in n.
func (c *client) maybePause(ctx context.Context, n int) {
	if !c.round.settling.Load() && c.random.IntN(n) == 0 {
		_ = ctxsync.Sleep(ctx, pick(c.random, time.Millisecond, 50*time.Millisecond, 700*time.Millisecond))
	}
}

// connection returns a context that ends when the client disconnects.
func (c *client) connection(ctx context.Context) (_ context.Context, disconnect func()) {
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(pick(c.random, 10*time.Millisecond, 300*time.Millisecond, time.Hour), func() {
		if !c.round.settling.Load() {
			cancel()
		}
	})
	return ctx, func() {
		timer.Stop()
		cancel()
	}
}

// connect reads for a while, and returns what to resume from.
func (c *client) connect(ctx context.Context, after string) string {
	ctx, disconnect := c.connection(ctx)
	defer disconnect()
	seenThrough := c.round.seenByAllNodes()
	sub, err := pick(c.random, c.round.nodes...).hub.Load().Subscribe(ctx, mercure.Filter{
		Topics: selectors(c.interest), After: after, Grant: &mercure.Grant{Subject: c.subject, Subscribe: selectors(c.grant)},
		Latest: c.latest, Interval: c.interval,
	})
	if err != nil {
		return after
	}
	defer sub.Close()
	c.recordConnection()
	c.maybePause(ctx, 4)
	for u, err := range sub.Updates() {
		if err != nil && !errors.Is(err, mercure.ErrGap) {
			break
		}
		c.record(u.ID, after, seenThrough)
		after = sub.Cursor()
		c.maybePause(ctx, 5)
	}
	if n := len(c.events); n > 0 && c.events[n-1].id != "" && c.random.IntN(2) == 0 {
		return c.events[n-1].id
	}
	return sub.Cursor()
}

func (c *client) recordConnection() {
	c.connected = c.round.world.Now()
	c.began = cmp.Or(c.began, c.connected)
}

// record adds an update, or with no id a gap, to the client's events.
func (c *client) record(id, after string, seenThrough int) {
	e := event{id: id, time: c.round.world.Now(), after: after, seenThrough: seenThrough, connected: c.connected}
	if c.round.faultless {
		e.store = c.round.primary.Extent()
	}
	c.events = append(c.events, e)
}
