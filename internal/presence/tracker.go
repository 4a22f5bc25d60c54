// Package presence tracks who is subscribed, on all nodes. Joins and leaves are records in the log, and
// each node builds its list of subscriptions from the records that it has read.
package presence

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/ctxsync"
	"github.com/mercure/mercure/internal/fault"
)

const (
	heartbeatInterval = 5 * time.Second
	deadAfter         = 4                      // the number of missed heartbeats after which a node counts as dead
	requestInterval   = 500 * time.Millisecond // the shortest time between two requests for state
)

// A Hook is told of a join or a leave.
type Hook func(ctx context.Context, sub *Subscription, active bool)

// A Tracker announces this node's subscriptions and lists everyone's.
type Tracker struct {
	Format
	// MaxJoinBytes bounds the join records of one connection. Its leave records take as much again. It is
	// set before Start.
	MaxJoinBytes int

	id      string
	log     *slog.Logger
	feed    *feed.Feed
	journal *journal.Journal
	hook    Hook
	outbox  *backlog // our joins and leaves that have yet to be written
	ctx     context.Context
	cancel  context.CancelFunc
	wg      sync.WaitGroup

	// announced holds our subscriptions that are in the log, except those of clients. Only the writing goroutine uses it.
	announced map[subscriptionKey]*Subscription

	personKey atomic.Pointer[string] // never nil; it is changed under mu
	// personFields caches the fields of recent events by sequence number, since everyone in a room gets the same one.
	personFields [512]atomic.Pointer[personField]

	mu              sync.Mutex
	hasReadKey      bool     // personKey has come from the log
	draining        bool     // Drain has been called
	hookQueue       *backlog // the changes that the hook has yet to see; nil without a hook
	nodes           map[string]*node
	applied         uint64                   // the last presence record that we have read
	clients         map[string]*client       // what the log says of each client, by subscriber
	streams         map[string]*clientStream // by subscriber
	clientsToCheck  map[string]struct{}      // the clients for which the log may not agree with streams
	pending         pendingWork
	mayBeIncomplete bool      // there may be subscriptions that we have not heard of
	requestSeenAt   time.Time // when we read our own request for state back from the log
	ownRecordSeenAt time.Time // when we last read one of our own records back from the log
}

// pendingWork is what reading the log has left for the writing goroutine to do.
type pendingWork struct {
	requestState bool // ask every node for its state
	sendState    bool // send our state, because a node has asked for it
	endOrphans   bool // write leaves for the subscriptions of dead nodes
	heartbeat    bool // send a heartbeat now
	// rejoin lists our subscriptions that another node has ended because it took this node for dead.
	// rejoinAll says that this may have happened to any of them.
	rejoin    []subscriptionKey
	rejoinAll bool
}

// New returns a tracker, to be given to a feed as its Watcher and then started.
func New(shape Format, hook Hook, log *slog.Logger) *Tracker {
	t := &Tracker{Format: shape, id: rand.Text(), log: log, hook: hook, outbox: newBacklog(), announced: map[subscriptionKey]*Subscription{}}
	t.clients, t.streams, t.clientsToCheck = map[string]*client{}, map[string]*clientStream{}, map[string]struct{}{}
	t.personKey.Store(new(newPersonKey()))
	if hook != nil {
		t.hookQueue = newBacklog()
	}
	return t
}

// Start begins to write to the journal, which f follows.
func (t *Tracker) Start(j *journal.Journal, f *feed.Feed) {
	t.journal, t.feed = j, f
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.wg.Go(t.writeLoop)
	if t.hook != nil {
		t.wg.Go(t.callHooks)
	}
}

// Join announces the subscriptions that Prepare has returned, and returns a function that ends them.
// Neither waits for the store.
func (t *Tracker) Join(subs []*Subscription, connection Connection) (leave func()) {
	if subs[0].Generation != 0 {
		return t.joinClient(subs, connection)
	}
	for _, sub := range subs {
		t.outbox.push(change{sub: sub, active: true})
	}
	return func() {
		for _, sub := range subs {
			t.outbox.push(change{sub: sub})
		}
	}
}

// List returns the subscriptions that keep accepts, oldest first, and a
// position from which the log holds every later change.
func (t *Tracker) List(ctx context.Context, keep func(*Subscription) bool) ([]*Subscription, position.Position, error) {
	if err := t.catchUp(ctx); err != nil {
		return nil, position.Position{}, err
	}
	var subs []*Subscription
	t.mu.Lock()
	at := t.feed.Position()
	for _, n := range t.nodes {
		for _, sub := range n.subs {
			if keep(sub) {
				subs = append(subs, sub)
			}
		}
	}
	t.mu.Unlock()
	slices.SortFunc(subs, func(a, b *Subscription) int {
		return cmp.Or(strings.Compare(cmp.Or(a.Joined, a.Subscriber), cmp.Or(b.Joined, b.Subscriber)), strings.Compare(a.Text, b.Text), cmp.Compare(a.Kind, b.Kind))
	})
	return subs, at, nil
}

func (t *Tracker) catchUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*heartbeatInterval)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	err := t.journal.Sync(ctx)
	if err == nil {
		err = t.outbox.flush(ctx)
	}
	for err == nil {
		t.mu.Lock()
		settled := t.settled()
		t.mu.Unlock()
		if settled {
			return nil
		}
		err = ctxsync.Sleep(ctx, 20*time.Millisecond)
	}
	if t.ctx.Err() != nil {
		return fault.HubClosed
	}
	if errors.Is(err, fault.ErrUnavailable) {
		return err
	}
	return fault.Unavailable.Wrap("the list of subscriptions is not ready", err)
}

func (t *Tracker) callHooks() {
	for t.ctx.Err() == nil {
		switch c, ok := t.hookQueue.pop(); {
		case !ok:
			select {
			case <-t.hookQueue.ready:
			case <-t.ctx.Done():
			}
		case c.flushed != nil:
			close(c.flushed)
		default:
			t.callHook(c)
		}
	}
}

// callHook recovers as net/http does for handlers: the application has no
// other way to guard this goroutine.
func (t *Tracker) callHook(c change) {
	defer func() {
		if p := recover(); p != nil {
			t.log.Error("mercure: a presence hook panicked", "panic", p)
		}
	}()
	t.hook(t.ctx, c.sub, c.active)
}

// Drain waits until the leaves so far are in the log, unless the store is down,
// and the hook has seen them.
func (t *Tracker) Drain(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	t.mu.Lock()
	t.draining = true
	t.endAllLingering()
	t.pending.heartbeat = true // so that the next node to start need not wait for us
	t.mu.Unlock()
	bounded, stop := context.WithTimeout(ctx, heartbeatInterval)
	defer stop()
	if t.outbox.flush(bounded) != nil && ctx.Err() == nil {
		t.log.Warn("mercure: this node's leaves could not be stored; other nodes will announce them")
	}
	err := ctx.Err()
	if err == nil && t.hook != nil {
		err = t.hookQueue.flush(ctx)
	}
	if t.ctx.Err() != nil {
		return nil
	}
	return err
}

// Close stops the tracker and waits for its goroutines.
func (t *Tracker) Close() {
	t.cancel()
	t.wg.Wait()
}
