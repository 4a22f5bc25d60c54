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
	unlimited = mercure.Retention{Count: -1, Bytes: -1}
	anything  = testkit.Bearer(testkit.Sign(`{"mercure":{"publish":["*"],"subscribe":["*"]}}`))
)

type quiet struct{}

func (quiet) Printf(context.Context, string, ...any) {}

// TestMain turns the test binary into a node when asked to.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "4") // by default, since the longest tests mostly wait
	redis.SetLogger(quiet{})
	where := os.Getenv("MERCURE_TEST_NODE")
	if where == "" {
		os.Exit(m.Run())
	}
	store, _, err := connect(where, "", unlimited)
	hub := must(mercure.New(mercure.WithStore(must(store, err)), mercure.WithSecret(testkit.Secret), mercure.WithPresence()))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Printf("http://%s\n", listener.Addr())
	go func() { _ = http.Serve(listener, hub) }()
	_, _ = io.Copy(io.Discard, os.Stdin) // so that it cannot outlive the test
}

// A node is a hub in a process of its own.
type node struct {
	t     *testing.T
	where string
	cmd   *exec.Cmd
	url   atomic.Pointer[string]
}

func startNode(t *testing.T, where string) *node {
	n := &node{t: t, where: where}
	n.start()
	return n
}

func (n *node) start() {
	n.cmd = exec.Command(os.Args[0])
	n.cmd.Env = append(os.Environ(), "MERCURE_TEST_NODE="+n.where)
	must(n.cmd.StdinPipe())
	n.url.Store(new(testkit.StartServer(n.t, n.cmd) + mercure.Path))
}

var client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16}}

func (n *node) client() testkit.Client {
	return testkit.Client{T: n.t, HTTP: client, URL: *n.url.Load()}
}

func (n *node) post(id string) bool {
	resp, err := n.client().Try("POST", "", "topic=a&id="+id, anything)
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
		resp, err := n.client().Try("GET", "?topic=a&gap_events&cursor_events", "", anything, "Last-Event-ID: "+cursor)
		if err != nil {
			continue
		}
		if resp.StatusCode == 200 {
			stream := testkit.Read(n.t, resp)
			for b, err := stream.Block(); err == nil && random.IntN(300) > 0; b, err = stream.Block() {
				if cursor = b.ID; b.Cursor {
					continue
				}
				if seen = append(seen, b.Type+b.ID); b.ID == "end" {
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
		j                       journal
		publishers, subscribers sync.WaitGroup
	)
	ctx, cancel := context.WithTimeout(t.Context(), 3*testkit.Patience)
	load, stop := context.WithCancel(ctx)
	defer func() { cancel(); publishers.Wait(); subscribers.Wait() }()
	defer stop()
	j.views = make([][]string, 3)
	for i := range j.views {
		subscribers.Go(func() { j.views[i] = follow(ctx, nodes, rand.New(rand.NewPCG(1, uint64(i)))) })
	}
	for i := range 6 {
		publishers.Go(func() {
			for load.Err() == nil && j.clock.Load() < 400_000 {
				if !j.publish(nodes[i%len(nodes)].post) {
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	for _, fault := range append(faults, func() {}) {
		goal := j.acknowledged.Load() + 150
		testkit.Eventually(t, "publishing goes on", func() bool { return j.acknowledged.Load() >= goal })
		fault()
	}
	stop()
	publishers.Wait()
	testkit.Eventually(t, "a node takes updates", func() bool { return j.publish(nodes[0].post) })
	j.attempts = append(j.attempts, attempt{"end", j.clock.Add(1), j.clock.Add(1)})
	if !nodes[0].post("end") {
		t.Fatal("the last update failed")
	}
	subscribers.Wait()
	check(t, j.verify(finalLog(t, final())))
	t.Logf("%d of %d attempts were acknowledged", j.acknowledged.Load(), len(j.attempts))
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
		start func(t *testing.T) *testkit.Server
		where func(addr string) string
	}{
		"redis":    {func(t *testing.T) *testkit.Server { return testkit.Redis(t, syncAlways...).Start() }, func(addr string) string { return addr }},
		"postgres": {func(t *testing.T) *testkit.Server { return testkit.Postgres(t) }, testkit.PostgresURL},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := c.start(t)
			proxy := testkit.NewProxy(t, server.Addr)
			nodes := []*node{startNode(t, c.where(proxy.Addr)), startNode(t, c.where(proxy.Addr)), startNode(t, c.where(proxy.Addr))}

			// A client of the node that will be killed, and someone watching for it.
			watcher := nodes[0].client().Listen("?topic="+mercure.Path+"/subscriptions/{id}/room", anything)
			nodes[1].client().Listen("?topic=room", anything)
			watcher.Next()

			cut := func() { proxy.SetDown(false) }
			dropReply := func() { proxy.DropReply.Store(true) }
			restart := func() { server.Crash(); server.Start() }
			kill := func(n *node) func() { return func() { testkit.Kill(n.cmd); n.start() } }
			underLoad(t, nodes, []func(){kill(nodes[1]), cut, restart, dropReply, cut, kill(nodes[2]), dropReply, restart, cut},
				func() mercure.Store { return open(t, c.where(server.Addr), "", unlimited) })

			if leave := watcher.Next(); !strings.Contains(leave.Data, `"active":false`) {
				t.Errorf("the watcher got %s", leave.Data)
			}
			nodes[2].client().Do("GET", "/subscriptions/room", "", anything).Expect(t, 200, `"subscriptions":[]`)
		})
	}
}
