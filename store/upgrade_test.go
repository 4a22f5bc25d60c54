package store_test

import (
	"bytes"
	"net/url"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// buildRelease compiles examples/cluster as a release had it.
func buildRelease(t *testing.T, commit string) string {
	archive, err := exec.Command(testkit.Need(t, "git"), "-C", "..", "archive", commit).Output()
	if err != nil {
		testkit.Missing(t, "the commit "+commit)
	}
	dir := t.TempDir()
	unpack := exec.Command(testkit.Need(t, "tar"), "-x", "-C", dir)
	unpack.Stdin = bytes.NewReader(archive)
	check(t, unpack.Run())
	program := filepath.Join(dir, "node.exe")
	if out, err := exec.Command("go", "-C", dir, "build", "-o", program, "./examples/cluster").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return program
}

func TestReleasedNodesGoOnBesideNewOnes(t *testing.T) {
	t.Parallel()
	programs := sync.OnceValue(func() [2]string { return [2]string{buildRelease(t, "749e90a"), buildRelease(t, "de6c777")} })
	for name, order := range map[string][2]int{"FromTheFirstRelease": {0, 1}, "FromTheSecondRelease": {1, 0}} {
		t.Run(name+"/redis", func(t *testing.T) {
			addr := testkit.Redis(t).Start().Addr
			testUpgrade(t, programs()[order[0]], programs()[order[1]], "redis://"+addr, addr)
		})
		t.Run(name+"/postgres", func(t *testing.T) {
			url := testkit.Postgres(t).URL()
			testUpgrade(t, programs()[order[0]], programs()[order[1]], url, url)
		})
	}
}

// testUpgrade starts a new node while a released one is publishing, and then one of another
// release, as a rollback would.
func testUpgrade(t *testing.T, running, rolledBack, oldLocation, location string) {
	startOld := func(program string) testkit.Client {
		return testkit.Client{T: t, HTTP: client, URL: testkit.StartServer(t, exec.Command(program, "-store", oldLocation))}
	}
	old := startOld(running)
	const query = mercure.Path + "?topic=news&gap_events&cursor_events"
	stream := old.Listen(query)
	start := must(stream.Block()).ID

	var (
		wg        sync.WaitGroup
		published atomic.Int64
		stop      atomic.Bool
	)
	keepPublishing := func(send func(data string)) {
		wg.Go(func() {
			for !stop.Load() {
				send(strconv.FormatInt(published.Add(1), 10))
			}
		})
		goal := published.Load() + 100
		testkit.Eventually(t, "publishing goes on", func() bool { return published.Load() >= goal })
	}
	through := func(node testkit.Client) func(string) {
		return func(data string) { node.Do("POST", "/say", "text="+data).Expect(t, 200, "urn:") }
	}
	keepPublishing(through(old))
	hub, log := loggedHub(t, open(t, location, "", mercure.Retention{}))
	keepPublishing(func(data string) {
		must(hub.Publish(t.Context(), mercure.Update{Topic: "news", Data: data, Retain: true}))
	})
	restarted := startOld(rolledBack)
	keepPublishing(through(restarted))
	stop.Store(true)
	wg.Wait()

	order := strings.Fields(replay(t, hub, start))
	if n := len(slices.Compact(slices.Sorted(slices.Values(order)))); n != len(order) || n != int(published.Load()) || slices.Contains(order, "GAP") {
		t.Fatalf("of %d updates, the new node has %d, and %d that differ", published.Load(), len(order), n)
	}
	stream.Expect(order...)
	restarted.Listen(query + "&lastEventID=" + url.QueryEscape(start)).Expect(order...)
	retain(t, hub, "news", "current")
	cursor := hub.Cursor()
	through(old)("last")
	expect(t, currentValues(t, newHub(t, open(t, location, "", mercure.Retention{}))), "current")
	restarted.Listen(query + "&lastEventID=" + cursor).Expect("last")
	expectNoWarning(t, log)
}
