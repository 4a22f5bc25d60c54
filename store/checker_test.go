package store_test

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/mercure/mercure"
)

// An operationLog records what publishers were told and what subscribers saw.
type operationLog struct {
	clock, acknowledged atomic.Int64

	mu       sync.Mutex
	attempts []attempt
	received [][]string // the ids that each subscriber received
}

type attempt struct {
	id         string
	start, end int64 // end is the maximum if the outcome is unknown
}

// publish makes one attempt, with an id of its own.
func (ops *operationLog) publish(send func(id string) bool) bool {
	a := attempt{start: ops.clock.Add(1), end: math.MaxInt64}
	a.id = "u" + strconv.FormatInt(a.start, 10)
	ok := send(a.id)
	if ok {
		a.end = ops.clock.Add(1)
		ops.acknowledged.Add(1)
	}
	ops.mu.Lock()
	defer ops.mu.Unlock()
	ops.attempts = append(ops.attempts, a)
	return ok
}

// verify checks the recorded operations against the final contents of the store's log.
func (ops *operationLog) verify(log []string) error {
	position := map[string]int{}
	for i, id := range log {
		if _, twice := position[id]; twice {
			return fmt.Errorf("duplicated: %s", id)
		}
		position[id] = i
	}
	var operations []porcupine.Operation
	for _, a := range ops.attempts {
		if i, stored := position[a.id]; stored {
			operations = append(operations, porcupine.Operation{Call: a.start, Output: i, Return: a.end})
		} else if a.end != math.MaxInt64 {
			return fmt.Errorf("lost: %s was acknowledged", a.id)
		}
	}
	if len(operations) != len(log) {
		return fmt.Errorf("invented: the log has %d updates, of which %d were published", len(log), len(operations))
	}
	// The state is the log's length, and an append returns the length it found.
	appends := porcupine.Model{
		Init: func() any { return 0 },
		Step: func(length, _, found any) (bool, any) { return length == found, length.(int) + 1 },
	}
	if result := porcupine.CheckOperationsTimeout(appends, operations, time.Minute); result != porcupine.Ok {
		return fmt.Errorf("reordered: linearizability is %s", result)
	}
	for i, view := range ops.received {
		if !slices.Equal(view, log) {
			return fmt.Errorf("diverged: subscriber %d saw %d updates that are not the log's %d", i, len(view), len(log))
		}
	}
	return nil
}

func finalLog(t *testing.T, store mercure.Store) (ids []string) {
	for u, err := range must(newHub(t, store).Subscribe(t.Context(), mercure.Filter{Topics: everything, After: "earliest", HistoryOnly: true})).Updates() {
		check(t, err)
		ids = append(ids, u.ID)
	}
	return ids
}

// brokenStore mishandles the tenth append.
type brokenStore struct {
	mercure.Store
	calls int
	held  []mercure.Record
	fault string
}

func (s *brokenStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	s.calls++
	switch {
	case s.calls == 10 && s.fault == "duplicated":
		must(s.Store.Append(ctx, records))
	case s.calls == 10 && s.fault != "":
		s.held = slices.Clone(records)
		return mercure.Extent{}, nil
	case s.calls == 12 && s.fault == "reordered":
		must(s.Store.Append(ctx, s.held))
	}
	return s.Store.Append(ctx, records)
}

func TestCheckerCatchesABrokenStore(t *testing.T) {
	for _, fault := range []string{"", "lost", "duplicated", "reordered"} {
		var ops operationLog
		store := &brokenStore{Store: mercure.NewMemoryStore(mercure.Retention{}), fault: fault}
		hub := newHub(t, store)
		for range 20 {
			ops.publish(func(id string) bool { return must(hub.Publish(t.Context(), mercure.Update{Topic: "a", ID: id})) == id })
		}
		verdict := ""
		if err := ops.verify(finalLog(t, store.Store)); err != nil {
			verdict, _, _ = strings.Cut(err.Error(), ":")
		}
		expect(t, verdict, fault)
	}
}
