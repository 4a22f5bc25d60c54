package resumable_test

import (
	"errors"
	"io"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/resumable"
)

func TestAStreamHoldsExactlyItsLimit(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(), c.start()
		w, full := must(a.Create(t.Context(), "s")), strings.Repeat("x", 16<<20)
		write(t, w, full)
		expectError[int](t, mercure.ErrTooLarge)(w.Write([]byte("x")))
		expectRest(t, must(b.Open(t.Context(), "s", 0)), full, mercure.ErrTooLarge)
	})
}

func TestANodeHoldsExactlyItsLimitUntilAMinuteAfterTheEnd(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		streams := resumable.New(c.start().hub, resumable.WithLimits(4, 6))
		first, second := must(streams.Create(t.Context(), "1")), must(streams.Create(t.Context(), "2"))
		write(t, first, "1234")
		expectError[int](t, mercure.ErrTooLarge)(must(streams.Create(t.Context(), "partly over")).Write([]byte("123")))
		write(t, second, "12")
		expectError[int](t, mercure.ErrTooLarge)(second.Write([]byte("3")))
		check(t, first.Close())
		expectRest(t, must(streams.Open(t.Context(), "1", 0)), "1234", nil)
		time.Sleep(61 * time.Second)
		write(t, must(streams.Create(t.Context(), "3")), "1234")
	})
}

func TestANodeWritesAtMostFiftyThousandStreams(t *testing.T) {
	const limit = 50_000
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a := c.start()
		first := must(a.Create(t.Context(), "first"))
		write(t, first, "whole")
		check(t, first.Close())
		time.Sleep(58 * time.Second) // it still counts
		for i := range limit - 1 {
			must(a.Create(t.Context(), strconv.Itoa(i)))
		}
		expectError[*resumable.Writer](t, mercure.ErrTooMany)(a.Create(t.Context(), "one more"))
		expectRest(t, must(a.Open(t.Context(), "first", 0)), "whole", nil)
		time.Sleep(3 * time.Second)
		must(a.Create(t.Context(), "one more"))
	})
}

func TestAWritersErrorIsCutToOneKiBForOtherNodes(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(), c.start()
		for _, length := range []int{1024, 1025} {
			name := strconv.Itoa(length)
			_ = must(a.Create(t.Context(), name)).CloseWithError(errors.New(strings.Repeat("#", length)))
			r := must(b.Open(t.Context(), name, 0))
			if _, err := io.ReadAll(r); err == nil || strings.Count(err.Error(), "#") != 1024 {
				t.Errorf("an error of %d bytes arrived as %v", length, err)
			}
			check(t, r.Close())
		}
	})
}
