package resumable_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/resumable"
)

func TestReadersOnAnyNodeGetTheBytesFromAnyOffset(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		const name = "*{x}/\x00\xff\n"
		a, b := c.start(), c.start()
		w := must(a.Create(t.Context(), name))
		write(t, w, "\x00\xff\r\n")
		local, remote, stalled := must(a.Open(t.Context(), name, 0)), must(b.Open(t.Context(), name, 2)), must(b.Open(t.Context(), name, 0))
		expectNext(t, remote, "\r\n")
		large := strings.Repeat("0123456789", 300_000)
		write(t, w, large)
		check(t, w.Close())
		expectRest(t, local, "\x00\xff\r\n"+large, nil)
		expectRest(t, remote, large, nil)

		time.Sleep(50 * time.Second)
		expectRest(t, must(c.start().Open(t.Context(), name, int64(len(large)))), "6789", nil)
		expectError[*resumable.Writer](t, resumable.ErrExists)(b.Create(t.Context(), name))
		time.Sleep(15 * time.Second)
		expectError[io.ReadCloser](t, resumable.ErrNotFound)(b.Open(t.Context(), name, 0))
		expectRest(t, stalled, "\x00\xff\r\n"+large, nil)
		if history := kept(t, b.hub, mercure.Filter{After: mercure.Earliest}); len(history) != 2 {
			t.Errorf("the stream took %d records of the history", len(history))
		}
		must(b.Create(t.Context(), name))
	})
}

func TestEachEndReachesEveryReader(t *testing.T) {
	modelErr := errors.New("the model is overloaded")
	for name, c := range map[string]struct {
		end  func(t *testing.T, w *resumable.Writer, a, b *node)
		want error
	}{
		"canceled here":   {func(t *testing.T, _ *resumable.Writer, a, _ *node) { check(t, a.Cancel(t.Context(), "s")) }, resumable.ErrCanceled},
		"canceled there":  {func(t *testing.T, _ *resumable.Writer, _, b *node) { check(t, b.Cancel(t.Context(), "s")) }, resumable.ErrCanceled},
		"failed":          {func(_ *testing.T, w *resumable.Writer, _, _ *node) { _ = w.CloseWithError(modelErr) }, modelErr},
		"failed with EOF": {func(_ *testing.T, w *resumable.Writer, _, _ *node) { _ = w.CloseWithError(io.EOF) }, io.ErrUnexpectedEOF},
		"too large":       {func(_ *testing.T, w *resumable.Writer, _, _ *node) { _, _ = w.Write(make([]byte, 16<<20)) }, mercure.ErrTooLarge},
		"killed":          {func(_ *testing.T, _ *resumable.Writer, a, _ *node) { a.kill() }, resumable.ErrAbandoned},
	} {
		t.Run(name, func(t *testing.T) {
			inCluster(t, mercure.Retention{}, func(t *testing.T, cl *cluster) {
				a, b := cl.start(), cl.start()
				ctx, cancel := context.WithCancel(t.Context())
				w := must(a.Create(ctx, "s"))
				cancel()
				write(t, w, "half")
				local, remote := must(a.Open(t.Context(), "s", 0)), must(b.Open(t.Context(), "s", 0))
				expectNext(t, remote, "half")
				check(t, w.Context().Err())

				began := time.Now()
				c.end(t, w, a, b)
				<-w.Context().Done()
				expectError[int](t, c.want)(w.Write([]byte("more")))
				expectError[int](t, c.want)(0, w.Close())
				expectRest(t, local, "half", c.want)
				if _, err := io.ReadAll(remote); err == nil || !strings.Contains(err.Error(), c.want.Error()) || time.Since(began) > 15*time.Second {
					t.Errorf("after %v, the other node got %v", time.Since(began), err)
				}
			})
		})
	}
}

func TestBadCallsAreClearErrors(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(), c.start()
		failsToOpen, failsToCreate := expectError[io.ReadCloser], expectError[*resumable.Writer]
		w := must(a.Create(t.Context(), "s"))
		write(t, w, "12345")
		for _, n := range []*node{a, b} {
			failsToOpen(t, mercure.ErrInvalid)(n.Open(t.Context(), "s", 6))
			failsToOpen(t, mercure.ErrInvalid)(n.Open(t.Context(), "s", -1))
			failsToOpen(t, resumable.ErrNotFound)(n.Open(t.Context(), "other", 0))
			failsToOpen(t, resumable.ErrNotFound)(nil, n.Cancel(t.Context(), "other"))
			failsToCreate(t, resumable.ErrExists)(n.Create(t.Context(), "s"))
		}

		failsToCreate(t, mercure.ErrInvalid)(resumable.New(a.hub, resumable.WithLimits(0, 1)).Create(t.Context(), "x"))
		failsToCreate(t, mercure.ErrInvalid)(c.start(mercure.WithPublishOnly()).Create(t.Context(), "x"))
		a.isCut.Store(true)
		failsToCreate(t, mercure.ErrUnavailable)(a.Create(t.Context(), "x"))
		check(t, b.hub.Close())
		synctest.Wait()
		failsToCreate(t, mercure.ErrClosed)(b.Create(t.Context(), "x"))
	})
}

func TestOneOfManyCreatesWins(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		nodes := []*node{c.start(), c.start(), c.start()}
		for _, name := range strings.Fields("a b c d e f g h") {
			var (
				wg   sync.WaitGroup
				wins atomic.Int64
			)
			for i := range 6 {
				wg.Go(func() {
					w, err := nodes[i%3].Create(t.Context(), name)
					if err != nil {
						expectError[int](t, resumable.ErrExists)(0, err)
						return
					}
					wins.Add(1)
					write(t, w, name)
					check(t, w.Close())
				})
			}
			wg.Wait()
			if wins.Load() != 1 {
				t.Errorf("%d created %q", wins.Load(), name)
			}
			time.Sleep(100 * time.Millisecond) // a loser's claim may still be on its way
			expectRest(t, must(nodes[0].Open(t.Context(), name, 0)), name, nil)
			expectRest(t, must(c.start().Open(t.Context(), name, 0)), name, nil)
		}
	})
}

func TestADeadWritersMarkersAreRemoved(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a := c.start()
		for _, name := range strings.Fields("a b c") {
			must(a.Create(t.Context(), name))
		}
		a.kill()
		b := c.start()
		time.Sleep(20 * time.Second)
		if values := kept(t, b.hub, mercure.Filter{Latest: true}); len(values) != 0 {
			t.Errorf("%d markers are left", len(values))
		}
		must(b.Create(t.Context(), "a"))
	})
}

func TestAStreamOutlastsAnOutageAndTheLossOfTheStore(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(mercure.WithLimits(mercure.Limits{UpdateBytes: 2000})), c.start()
		w := must(a.Create(t.Context(), "s"))
		r := must(b.Open(t.Context(), "s", 0))
		a.isCut.Store(true)
		b.isCut.Store(true)
		text := strings.Repeat("during", 2000)
		write(t, w, text)
		time.Sleep(5 * time.Minute)
		c.flush()
		a.isCut.Store(false)
		b.isCut.Store(false)
		expectNext(t, r, text)
		time.Sleep(time.Minute)
		check(t, w.Close())
		expectRest(t, r, "", nil)
		expectRest(t, must(c.start().Open(t.Context(), "s", 0)), text, nil)
	})
}

func TestShutdownWaitsForWritersAndTheirRemoteReaders(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(), c.start()
		w := must(a.Create(t.Context(), "s"))
		r := must(b.Open(t.Context(), "s", 0))
		stopped := make(chan error)
		go func() { stopped <- a.hub.Shutdown(t.Context()) }()
		time.Sleep(time.Minute)
		text := strings.Repeat("x", 10<<20)
		write(t, w, text)
		check(t, w.Close())
		closedAt := time.Now()
		check(t, <-stopped)
		if took := time.Since(closedAt); took > 3*time.Second {
			t.Errorf("the shutdown took %v more", took)
		}
		expectRest(t, r, text, nil)
	})
}

func TestTheHubsEndpointGivesNoAccessWithoutAGrant(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(mercure.WithSecret(testkit.Secret), mercure.WithAnonymous()), c.start()
		outsider := testkit.ServePipes(t, &http.Server{Handler: a.hub})
		listener := outsider.Listen("?topic=*&latest=1")
		all := []mercure.Selector{mercure.All()}
		insider := must(a.hub.Subscribe(t.Context(), mercure.Filter{Topics: all, Grant: &mercure.Grant{Subscribe: all}}))
		w := must(a.Create(t.Context(), "s"))
		r := must(b.Open(t.Context(), "s", 0))

		// Even one who knows the topics and ids cannot use the right to publish public updates anywhere.
		token := testkit.Bearer(testkit.Sign(`{"mercure":{"publish":[]}}`))
		for u, err := range insider.Updates() {
			check(t, err)
			form := url.Values{"topic": {u.Topic}, "data": {strings.Replace(u.Data, `"have":0`, `"cancel":true`, 1)}}.Encode()
			outsider.Do("POST", "", form+"&private=on", token).Expect(t, 403, "")
			outsider.Do("POST", "", form+"&retain=on", token).Expect(t, 403, "")
			outsider.Do("POST", "", form, token).Expect(t, 200, "")
			if got := listener.Next(); !strings.HasPrefix(got.ID, "urn:ulid:") || got.Type != "" {
				t.Fatalf("the outsider got %+v", got)
			}
			if strings.Contains(u.Data, `"have":0`) {
				break
			}
		}
		time.Sleep(time.Second)
		write(t, w, "secret")
		check(t, w.Close())
		expectRest(t, r, "secret", nil)
		must(a.hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: "public"}))
		listener.Expect("public")
	})
}

func TestShutdownWaitsForALateReaderOfAFinishedStream(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(), c.start()
		w := must(a.Create(t.Context(), "s"))
		write(t, w, strings.Repeat("x", 2<<20))
		check(t, w.Close())
		time.Sleep(time.Second)
		r := must(b.Open(t.Context(), "s", 0))
		defer r.Close()
		expectNext(t, r, "x")
		check(t, a.hub.Shutdown(t.Context()))
		if got, err := io.ReadAll(r); err != nil {
			t.Errorf("%d bytes, %v", len(got), err)
		}
	})
}

type slowNode struct{ *node }

func (n slowNode) Append(ctx context.Context, r []mercure.Record) (mercure.Extent, error) {
	time.Sleep(10 * time.Millisecond)
	return n.node.Append(ctx, r)
}

func TestReadersThatCatchUpDoNotDelayOthers(t *testing.T) {
	inCluster(t, mercure.Retention{Count: 200}, func(t *testing.T, c *cluster) {
		hub := must(mercure.New(mercure.WithStore(slowNode{&node{cluster: c}})))
		defer hub.Close()
		a, b, third := resumable.New(hub), c.start(), c.start()
		w := must(a.Create(t.Context(), "s"))
		const size = 6 << 20
		write(t, w, strings.Repeat("x", size))
		live := must(b.Open(t.Context(), "s", size))
		defer live.Close()
		write(t, w, "1")
		expectNext(t, live, "1")
		done := make(chan struct{})
		go func() {
			defer close(done)
			for range 20 { // a poller, which wants only the tail
				r := must(third.Open(t.Context(), "s", size))
				time.Sleep(900 * time.Millisecond)
				_ = r.Close()
				time.Sleep(100 * time.Millisecond)
			}
		}()
		time.Sleep(200 * time.Millisecond)
		began := time.Now()
		write(t, w, "2")
		expectNext(t, live, "2")
		if took := time.Since(began); took > time.Second {
			t.Errorf("a reader that was up to date waited %v for one byte", took)
		}
		<-done
	})
}

func TestALongErrorArrivesUnderASmallLimitOnUpdates(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(mercure.WithLimits(mercure.Limits{UpdateBytes: 1024})), c.start()
		w := must(a.Create(t.Context(), "s"))
		write(t, w, "half")
		r := must(b.Open(t.Context(), "s", 0))
		defer r.Close()
		expectNext(t, r, "half")
		_ = w.CloseWithError(errors.New(strings.Repeat("e", 1000)))
		began := time.Now()
		if _, err := io.ReadAll(r); errors.Is(err, resumable.ErrAbandoned) {
			t.Errorf("after %v: %v", time.Since(began), err)
		}
	})
}

func TestShutdownWaitsForAStreamThatStartsMeanwhile(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a := c.start()
		first, stopped := must(a.Create(t.Context(), "1")), make(chan error)
		go func() { stopped <- a.hub.Shutdown(t.Context()) }()
		synctest.Wait()
		second := must(a.Create(t.Context(), "2"))
		check(t, first.Close())
		time.Sleep(time.Minute)
		check(t, second.Close())
		check(t, <-stopped)
	})
}

func TestStalledReadersAreHeldToTheLimit(t *testing.T) {
	for _, isRemote := range []bool{false, true} {
		inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
			writing := resumable.New(c.start().hub, resumable.WithLimits(10, 10))
			reading := writing
			if isRemote {
				reading = resumable.New(c.start().hub, resumable.WithLimits(10, 10))
			}
			var readers []io.ReadCloser
			for _, name := range []string{"1", "2", "3"} {
				w := must(writing.Create(t.Context(), name))
				write(t, w, "12345")
				check(t, w.Close())
				readers = append(readers, must(reading.Open(t.Context(), name, 1)))
				time.Sleep(65 * time.Second)
			}
			expectRest(t, readers[0], "", mercure.ErrTooLarge)
			expectRest(t, readers[1], "2345", nil)
			expectRest(t, readers[2], "2345", nil)
		})
	}
}

func TestAWriterThatComesBackCanStillBeCanceled(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(), c.start()
		w := must(a.Create(t.Context(), "s"))
		r := must(b.Open(t.Context(), "s", 0))
		defer r.Close()
		a.isCut.Store(true)
		_, _ = io.ReadAll(r)
		a.isCut.Store(false)
		time.Sleep(30 * time.Second)
		if b.Cancel(t.Context(), "s") == nil && w.Context().Err() == nil {
			t.Error("Cancel succeeded, and the writer goes on")
		}
	})
}
