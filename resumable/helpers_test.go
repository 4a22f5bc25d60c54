package resumable_test

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/resumable"
)

var check = testkit.Check

func must[T any](value T, err error) T { return testkit.Must(value, err) }

// A cluster is hubs on one store, which can be replaced by an empty one.
type cluster struct {
	t         *testing.T
	retention mercure.Retention
	store     atomic.Pointer[mercure.ValueStore]
}

// inCluster runs a test on synctest's clock.
func inCluster(t *testing.T, r mercure.Retention, test func(t *testing.T, c *cluster)) {
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(time.Second) }) // for goroutines to notice that their hub has closed
		c := &cluster{t: t, retention: r}
		c.flush()
		test(t, c)
	})
}

func (c *cluster) flush() {
	c.store.Store(new(mercure.NewMemoryStore(c.retention).(mercure.ValueStore)))
}

// A node is a hub, and its way to the cluster's store.
type node struct {
	*resumable.Streams
	hub     *mercure.Hub
	cluster *cluster
	isCut   atomic.Bool // it cannot reach the store
}

func (c *cluster) start(options ...mercure.Option) *node {
	n := &node{cluster: c}
	n.hub = must(mercure.New(append(options, mercure.WithStore(n))...))
	c.t.Cleanup(func() { _ = n.hub.Close() })
	n.Streams = resumable.New(n.hub)
	return n
}

// kill ends a node without a word to the others.
func (n *node) kill() {
	n.isCut.Store(true)
	_ = n.hub.Close()
}

var errCut = errors.New("the store cannot be reached")

func (n *node) store() mercure.ValueStore { return *n.cluster.store.Load() }

func (n *node) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	if n.isCut.Load() {
		return mercure.Extent{}, errCut
	}
	return n.store().Append(ctx, records)
}

func (n *node) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	if n.isCut.Load() {
		return nil, mercure.Extent{}, errCut
	}
	return n.store().Read(ctx, r)
}

func (n *node) ReadValues(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	if n.isCut.Load() {
		return nil, mercure.Extent{}, errCut
	}
	return n.store().ReadValues(ctx, r)
}

func (n *node) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	return n.store().Find(ctx, id)
}

func (n *node) Wait(ctx context.Context, epoch, head uint64) error {
	return n.store().Wait(ctx, epoch, head)
}

func (n *node) KeepsValues() error { return nil }

// kept returns the updates in a hub's history, or its current values.
func kept(t *testing.T, hub *mercure.Hub, f mercure.Filter) (updates []mercure.Update) {
	all := []mercure.Selector{mercure.All()}
	f.Topics, f.Grant, f.HistoryOnly = all, &mercure.Grant{Subscribe: all}, true
	for u, err := range must(hub.Subscribe(t.Context(), f)).Updates() {
		check(t, err)
		updates = append(updates, u)
	}
	return updates
}

func write(t testing.TB, w io.Writer, text string) {
	t.Helper()
	_, err := io.WriteString(w, text)
	check(t, err)
}

func expectNext(t *testing.T, r io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(r, got); string(got) != want {
		t.Errorf("read %.80q, %v, want %.80q", got, err, want)
	}
}

// expectRest reads to the end, which must be wantErr, or io.EOF if that is nil.
func expectRest(t *testing.T, r io.ReadCloser, want string, wantErr error) {
	t.Helper()
	defer r.Close()
	if got, err := io.ReadAll(r); string(got) != want || !errors.Is(err, wantErr) {
		t.Errorf("read %.80q, %v, want %.80q, %v", got, err, want, wantErr)
	}
}

func expectError[T any](t *testing.T, want error) func(T, error) {
	return func(_ T, err error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
