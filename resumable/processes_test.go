package resumable_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/resumable"
	"github.com/mercure/mercure/store/pgstore"
	"github.com/mercure/mercure/store/redisstore"
)

// connect starts a hub on a Redis address or a PostgreSQL URL.
func connect(location string) (hub *mercure.Hub, closeAll func()) {
	if ctx := context.Background(); strings.HasPrefix(location, "postgres:") {
		pool := must(pgxpool.New(ctx, location))
		store := must(pgstore.New(ctx, pool))
		hub = must(mercure.New(mercure.WithStore(store)))
		return hub, func() { _ = errors.Join(hub.Close(), store.Close()); pool.Close() }
	}
	client := redis.NewClient(&redis.Options{Addr: location})
	store := must(redisstore.New(context.Background(), client))
	hub = must(mercure.New(mercure.WithStore(store)))
	return hub, func() { _ = errors.Join(hub.Close(), store.Close(), client.Close()) }
}

// TestMain turns the test binary into a writer's node when asked to. That writes half of a stream. When its input
// ends, it begins to shut down, and then writes the rest.
func TestMain(m *testing.M) {
	location, name := os.Getenv("MERCURE_TEST_STORE"), os.Getenv("MERCURE_TEST_STREAM")
	if location == "" {
		os.Exit(m.Run())
	}
	hub, closeAll := connect(location)
	defer closeAll()
	w := must(resumable.New(hub).Create(context.Background(), name))
	must(io.WriteString(w, "first half"))
	fmt.Println("started")
	_, _ = io.Copy(io.Discard, os.Stdin)
	go func() {
		for range 10 {
			time.Sleep(50 * time.Millisecond)
			must(w.Write(make([]byte, 100_000)))
		}
		_ = w.Close()
	}()
	ctx, cancel := context.WithTimeout(context.Background(), testkit.Patience)
	defer cancel()
	must(0, hub.Shutdown(ctx))
}

func TestAWritersProcessIsShutDownOrKilled(t *testing.T) {
	for name, locate := range map[string]func(*testing.T) string{
		"redis":    func(t *testing.T) string { return testkit.Redis(t).Start().Addr },
		"postgres": func(t *testing.T) string { return testkit.Postgres(t).URL() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			location := locate(t)
			hub, closeAll := connect(location)
			defer closeAll()
			streams := resumable.New(hub)
			ctx, cancel := context.WithTimeout(t.Context(), 2*testkit.Patience)
			defer cancel()
			start := func(name string) (*exec.Cmd, io.Closer, io.ReadCloser) {
				cmd := exec.Command(os.Args[0])
				cmd.Env, cmd.Stderr = append(os.Environ(), "MERCURE_TEST_STORE="+location, "MERCURE_TEST_STREAM="+name), os.Stderr
				input, output := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
				testkit.Start(t, cmd)
				must(bufio.NewReader(output).ReadString('\n'))
				r := must(streams.Open(ctx, name, 0))
				expectNext(t, r, "first half")
				return cmd, input, r
			}
			killed, _, cut := start("killed")
			testkit.Kill(killed)
			stopped, input, whole := start("stopped")
			check(t, input.Close())
			check(t, stopped.Wait())
			expectRest(t, whole, string(make([]byte, 1_000_000)), nil)
			expectRest(t, cut, "", resumable.ErrAbandoned)
		})
	}
}
