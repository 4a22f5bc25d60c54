package store_test

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

var (
	unlimited  = mercure.Retention{Count: -1, Bytes: -1}
	fullAccess = testkit.Bearer(testkit.Sign(`{"mercure":{"publish":["*"],"subscribe":["*"]}}`))
)

type discardLogger struct{}

func (discardLogger) Printf(context.Context, string, ...any) {}

// TestMain turns the test binary into a node when asked to.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "4") // by default, since the longest tests mostly wait
	redis.SetLogger(discardLogger{})
	location := os.Getenv("MERCURE_TEST_NODE")
	if location == "" {
		os.Exit(m.Run())
	}
	store, _, err := connect(location, "", unlimited)
	hub := must(mercure.New(mercure.WithStore(must(store, err)), mercure.WithSecret(testkit.Secret), mercure.WithPresence()))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Printf("http://%s\n", listener.Addr())
	go func() { _ = http.Serve(listener, hub) }()
	_, _ = io.Copy(io.Discard, os.Stdin) // so that it cannot outlive the test
}

// A node is a hub in a process of its own.
type node struct {
	t        *testing.T
	location string
	cmd      *exec.Cmd
	url      atomic.Pointer[string]
}

func startNode(t *testing.T, location string) *node {
	n := &node{t: t, location: location}
	n.start()
	return n
}

func (n *node) start() {
	n.cmd = exec.Command(os.Args[0])
	n.cmd.Env = append(os.Environ(), "MERCURE_TEST_NODE="+n.location)
	must(n.cmd.StdinPipe())
	n.url.Store(new(testkit.StartServer(n.t, n.cmd) + mercure.Path))
}

var client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16}}

func (n *node) client() testkit.Client {
	return testkit.Client{T: n.t, HTTP: client, URL: *n.url.Load()}
}

func (n *node) post(id string) bool {
	resp, err := n.client().Try("POST", "", "topic=a&id="+id, fullAccess)
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return string(body) == id
}

// follow reads every update up to "end", from whichever node answers.
func follow(ctx context.Context, nodes []*node, random *rand.Rand) (seen []string) {
	for cursor := "earliest"; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		n := nodes[random.IntN(len(nodes))]
		resp, err := n.client().Try("GET", "?topic=a&gap_events&cursor_events", "", fullAccess, "Last-Event-ID: "+cursor)
		if err != nil {
			continue
		}
		if resp.StatusCode == 200 {
			stream := testkit.Read(n.t, resp)
			for b, err := stream.Block(); err == nil && random.IntN(300) > 0; b, err = stream.Block() {
				cursor = b.ID
				if b.Cursor {
					continue
				}
				seen = append(seen, b.Type+b.ID)
				if b.ID == "end" {
					return seen
				}
			}
		}
		_ = resp.Body.Close()
	}
	return seen
}

// underLoad publishes and subscribes on all nodes while each fault happens, and
// checks the history against the log that final then opens.
func underLoad(t *testing.T, nodes []*node, faults []func(), final func() mercure.Store) {
	var (
		ops                     operationLog
		publishers, subscribers sync.WaitGroup
	)
	ctx, cancel := context.WithTimeout(t.Context(), 3*testkit.Patience)
	load, stop := context.WithCancel(ctx)
	defer func() { cancel(); publishers.Wait(); subscribers.Wait() }()
	defer stop()
	ops.received = make([][]string, 3)
	for i := range ops.received {
		subscribers.Go(func() { ops.received[i] = follow(ctx, nodes, rand.New(rand.NewPCG(1, uint64(i)))) })
	}
	for i := range 6 {
		publishers.Go(func() {
			for load.Err() == nil && ops.clock.Load() < 400_000 {
				if !ops.publish(nodes[i%len(nodes)].post) {
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	for _, fault := range append(faults, func() {}) {
		goal := ops.acknowledged.Load() + 150
		testkit.Eventually(t, "publishing goes on", func() bool { return ops.acknowledged.Load() >= goal })
		fault()
	}
	stop()
	publishers.Wait()
	testkit.Eventually(t, "a node takes updates", func() bool { return ops.publish(nodes[0].post) })
	ops.attempts = append(ops.attempts, attempt{"end", ops.clock.Add(1), ops.clock.Add(1)})
	if !nodes[0].post("end") {
		t.Fatal("the last update failed")
	}
	subscribers.Wait()
	check(t, ops.verify(finalLog(t, final())))
	t.Logf("%d of %d attempts were acknowledged", ops.acknowledged.Load(), len(ops.attempts))
}

func TestBoltWriterKilledManyTimes(t *testing.T) {
	t.Parallel()
	path := boltPath(t)
	n := startNode(t, path)
	var faults []func()
	for range 15 { // a cursor outlives 16 restarts
		faults = append(faults, func() { testkit.Kill(n.cmd); n.start() })
	}
	underLoad(t, []*node{n}, faults, func() mercure.Store { testkit.Kill(n.cmd); return open(t, path, "", unlimited) })
}

func TestThreeNodesUnderFaults(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		start    func(t *testing.T) *testkit.Server
		location func(addr string) string
	}{
		"redis":    {func(t *testing.T) *testkit.Server { return testkit.Redis(t, syncAlways...).Start() }, func(addr string) string { return addr }},
		"postgres": {func(t *testing.T) *testkit.Server { return testkit.Postgres(t) }, testkit.PostgresURL},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := c.start(t)
			proxy := testkit.NewProxy(t, server.Addr)
			nodes := []*node{startNode(t, c.location(proxy.Addr)), startNode(t, c.location(proxy.Addr)), startNode(t, c.location(proxy.Addr))}

			// One client subscribes on the node that will be killed, and another watches its presence events.
			watcher := nodes[0].client().Listen("?topic="+mercure.Path+"/subscriptions/{id}/room", fullAccess)
			nodes[1].client().Listen("?topic=room", fullAccess)
			watcher.Next()

			dropConnections := func() { proxy.SetDown(false) }
			dropReply := func() { proxy.DropReply.Store(true) }
			restart := func() { server.Crash(); server.Start() }
			kill := func(n *node) func() { return func() { testkit.Kill(n.cmd); n.start() } }
			underLoad(t, nodes, []func(){kill(nodes[1]), dropConnections, restart, dropReply, dropConnections, kill(nodes[2]), dropReply, restart, dropConnections},
				func() mercure.Store { return open(t, c.location(server.Addr), "", unlimited) })

			if leave := watcher.Next(); !strings.Contains(leave.Data, `"active":false`) {
				t.Errorf("the watcher got %s", leave.Data)
			}
			nodes[2].client().Do("GET", "/subscriptions/room", "", fullAccess).Expect(t, 200, `"subscriptions":[]`)
		})
	}
}
