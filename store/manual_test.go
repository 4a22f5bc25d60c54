package store_test

import (
	"context"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// Each program has two writers, some of whose requests are canceled, and is killed twice. A client that resumes
// must then have had every value of the counter, once and in order.
func TestTheProgramsThatPublishFromADatabase(t *testing.T) {
	t.Parallel()
	programs := testkit.Programs("../docs/database.md")
	inSQLite := func(t *testing.T, dir string) (stock int) {
		check(t, openSQLite(t, sqliteAt(filepath.Join(dir, "shop.db"))).QueryRow("SELECT n FROM stock").Scan(&stock))
		return stock
	}
	t.Run("sqlite", func(t *testing.T) { testShop(t, programs[0], "", inSQLite, "-restock", "-1") })
	t.Run("postgres", func(t *testing.T) {
		url := testkit.Postgres(t).URL()
		testShop(t, programs[1], url, func(t *testing.T, _ string) (stock int) {
			check(t, newPool(t, url).QueryRow(t.Context(), "SELECT n FROM stock").Scan(&stock))
			return stock
		})
	})
	t.Run("outbox", func(t *testing.T) { testShop(t, programs[2], "", inSQLite) })
}

// testShop also runs the program as a command beside the server, if there are arguments for that.
func testShop(t *testing.T, source, databaseURL string, readStock func(t *testing.T, dir string) int, commandArguments ...string) {
	dir, address := t.TempDir(), testkit.FreeAddr()
	check(t, os.WriteFile(filepath.Join(dir, "main.go"), []byte(strings.ReplaceAll(source, "localhost:8080", address)), 0o600))
	program := testkit.Build(t, filepath.Join(dir, "main.go"))
	command := func(arguments ...string) *exec.Cmd {
		cmd := exec.Command(program, arguments...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "DATABASE_URL="+databaseURL)
		return cmd
	}
	start := func() *exec.Cmd {
		cmd := command()
		testkit.Start(t, cmd)
		testkit.AwaitPort(t, address)
		return cmd
	}
	server := start()
	shop := testkit.Client{T: t, HTTP: client, URL: "http://" + address}
	const query = mercure.Path + "?topic=/stock&gap_events"
	cursor := must(shop.Listen(query + "&cursor_events").Block()).ID

	var (
		writers sync.WaitGroup
		bought  atomic.Int64
	)
	load, stop := context.WithCancel(t.Context())
	defer writers.Wait()
	defer stop()
	for range 2 {
		writers.Go(func() {
			for i := 0; load.Err() == nil; i++ {
				ctx, cancel := context.WithTimeout(t.Context(), []time.Duration{time.Second, time.Millisecond}[i%2])
				if resp, err := client.Do(must(http.NewRequestWithContext(ctx, "POST", shop.URL+"/buy", nil))); err == nil {
					bought.Add(1)
					_ = resp.Body.Close()
				}
				cancel()
				time.Sleep(time.Millisecond)
			}
		})
	}
	for range 2 {
		goal := bought.Load() + 40
		testkit.Eventually(t, "buying goes on", func() bool { return bought.Load() >= goal })
		if commandArguments != nil {
			check(t, command(commandArguments...).Run())
		}
		testkit.Kill(server)
		server = start()
	}
	stop()
	writers.Wait()

	shop.Do("POST", "/buy", "").Expect(t, 200, "")
	stream := shop.Listen(query, "Last-Event-ID: "+cursor)
	for stock, last := 999, readStock(t, dir); stock >= last && !t.Failed(); stock-- {
		stream.Expect(strconv.Itoa(stock))
	}
}
