// Package storetest tests that an implementation of [mercure.Store] meets the interface's
// contract. If the store implements [mercure.ValueStore] or [mercure.IdempotentStore],
// those contracts are tested too. The tests cannot make a store crash, so write your own
// test that the epoch changes whenever records may have been lost.
package storetest

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mercure/mercure"
)

// A Factory creates a new, empty log with the given retention, and returns two stores that
// share it, as two nodes would. They may be the same value. The factory must arrange to
// close them, with t.Cleanup.
type Factory func(t *testing.T, r mercure.Retention) (a, b mercure.Store)

// Run runs all the tests, as subtests of t.
func Run(t *testing.T, newStore Factory) {
	for _, c := range []struct {
		name      string
		retention mercure.Retention
		test      func(suite)
	}{
		{"RecordsComeBackWhole", mercure.Retention{}, suite.recordsComeBackWhole},
		{"ReadKeepsToItsRange", mercure.Retention{}, suite.readKeepsToItsRange},
		{"FindGivesTheOldestKept", mercure.Retention{Count: 4}, suite.findGivesTheOldestKept},
		{"RetentionByCount", mercure.Retention{Count: 3}, suite.retentionKeepsThree},
		{"RetentionByBytes", mercure.Retention{Count: -1, Bytes: 35}, suite.retentionKeepsThree},
		{"NewestIsKeptWhateverItsSize", mercure.Retention{Bytes: 1}, suite.newestIsKept},
		{"RetentionByAge", mercure.Retention{Age: 300 * time.Millisecond}, suite.retentionByAge},
		{"WaitWakesForAnotherNode", mercure.Retention{}, suite.waitWakes},
		{"FollowerSkipsNothing", mercure.Retention{}, suite.followerSkipsNothing},
		{"HubsAreOneCluster", mercure.Retention{}, suite.hubsAreOneCluster},
		{"ValuesOutliveTheirRecords", mercure.Retention{Count: 3}, suite.valuesOutliveTheirRecords},
		{"AllowanceByValues", mercure.Retention{Values: 3}, suite.allowanceKeepsThreeValues},
		{"AllowanceByValueBytes", mercure.Retention{Values: -1, ValueBytes: 35}, suite.allowanceKeepsThreeValues},
		{"HubsHaveTheSameValues", mercure.Retention{Count: 2}, suite.hubsHaveTheSameValues},
		{"RepeatsAreLeftOut", mercure.Retention{Count: 4}, suite.repeatsAreLeftOut},
		{"ExpiredRecordsAreNotRepeated", mercure.Retention{Age: 100 * time.Millisecond}, suite.expiredRecordsAreNotRepeated},
		{"RepeatsChangeNoValue", mercure.Retention{}, suite.repeatsChangeNoValue},
		{"HubsPublishEachKeyOnce", mercure.Retention{}, suite.hubsPublishEachKeyOnce},
	} {
		t.Run(c.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			a, b := newStore(t, c.retention)
			c.test(suite{t, ctx, a, b})
		})
	}
}

// suite writes through a and reads through b.
type suite struct {
	*testing.T
	ctx  context.Context
	a, b mercure.Store
}

func (s suite) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s suite) newHub(store mercure.Store, options ...mercure.Option) *mercure.Hub {
	s.Helper()
	hub, err := mercure.New(append(options, mercure.WithStore(store))...)
	s.check(err)
	s.Cleanup(func() { _ = hub.Close() })
	return hub
}

func (s suite) append(records ...mercure.Record) mercure.Extent {
	s.Helper()
	x, err := s.a.Append(s.ctx, records)
	s.check(err)
	return x
}

var fullRange = mercure.Range{Count: math.MaxInt32, Bytes: math.MaxInt32}

func (s suite) read(r mercure.Range) ([]mercure.Record, mercure.Extent) {
	s.Helper()
	records, x, err := s.b.Read(s.ctx, r)
	s.check(err)
	return records, x
}

func (s suite) expect(r mercure.Range, want ...uint64) mercure.Extent {
	s.Helper()
	records, x := s.read(r)
	var got []uint64
	for _, record := range records {
		got = append(got, record.Seq)
	}
	if !slices.Equal(got, want) {
		s.Errorf("Read(%+v) gave %v, want %v", r, got, want)
	}
	return x
}

func (s suite) expectFind(id string, want uint64) {
	s.Helper()
	seq, x, err := s.b.Find(s.ctx, id)
	s.check(err)
	if seq != want || x.Head < want || x.Epoch == 0 {
		s.Errorf("Find(%.40q) gave %d in %+v, want %d", id, seq, x, want)
	}
}

// makeRecords returns a record of ten bytes per letter: a presence record for "p", and otherwise an update.
func makeRecords(letters string) (records []mercure.Record) {
	for _, letter := range letters {
		records = append(records, mercure.Record{Data: "0123456789", Presence: letter == 'p'})
	}
	return records
}

func (s suite) recordsComeBackWhole() {
	empty := s.expect(fullRange)
	if empty.Epoch == 0 || empty.Head+empty.Dropped+empty.DroppedPresence != 0 {
		s.Errorf("a new log's extent is %+v", empty)
	}
	var longID, binary strings.Builder
	for i := range 512 {
		fmt.Fprintf(&longID, "%04x", i*i*7919%65536)
		binary.WriteByte(byte(i))
	}
	records := []mercure.Record{
		{ID: `é '"\%_*{[`, Data: binary.String()},
		{Data: "\x00", Presence: true},
		{ID: longID.String(), Data: strings.Repeat(binary.String(), 4096)},
	}
	x := s.append(records...)
	got, _ := s.read(fullRange)
	if !slices.Equal(got, records) || records[0].Seq != 1 || records[2].Seq != 3 || x.Head != 3 || x.Epoch != empty.Epoch {
		s.Errorf("appended 3 records, the last as %d in %+v, and read %d that differ", records[2].Seq, x, len(got))
	}
	s.expectFind(records[0].ID, 1)
	s.expectFind(records[2].ID, 3)
}

func (s suite) readKeepsToItsRange() {
	s.append(makeRecords("uppuupu")...)
	s.expect(mercure.Range{After: 1, Count: 4, Bytes: 1000}, 2, 3, 4, 5)
	s.expect(mercure.Range{After: 2, Count: 9, Bytes: 20}, 3, 4)
	s.expect(mercure.Range{After: 2, Count: 9, Bytes: 21}, 3, 4, 5)
	s.expect(mercure.Range{After: 5, Count: 9, Bytes: 1}, 6)
	s.expect(mercure.Range{After: 7, Count: 9, Bytes: 1000})
	if x := s.expect(mercure.Range{After: math.MaxInt64, Count: 9, Bytes: 1000}); x.Head != 7 {
		s.Errorf("the head is %d", x.Head)
	}
}

func (s suite) findGivesTheOldestKept() {
	for _, id := range []string{"a", "ab", "a", ""} {
		s.append(mercure.Record{ID: id, Data: "x"})
	}
	for id, want := range map[string]uint64{"a": 1, "ab": 2, "A": 0, "b": 0, "": 0} {
		s.expectFind(id, want)
	}
	s.append(makeRecords("uu")...)
	s.expectFind("a", 3)
	s.expectFind("ab", 0)
}

func (s suite) retentionKeepsThree() {
	s.append(makeRecords("uuppppp")...)
	if x := s.expect(fullRange, 1, 2, 5, 6, 7); x.Dropped != 0 || x.DroppedPresence != 4 {
		s.Errorf("after presence records alone overflowed, the extent is %+v", x)
	}
	if x := s.append(makeRecords("uuuuu")...); x.Dropped != 9 || x.DroppedPresence != 4 || x.Head != 12 {
		s.Errorf("the extent is %+v", x)
	}
	s.expect(fullRange, 5, 6, 7, 10, 11, 12)
}

func (s suite) newestIsKept() {
	s.append(makeRecords("uu")...)
	s.expect(fullRange, 2)
}

func (s suite) retentionByAge() {
	start := time.Now()
	s.append(mercure.Record{ID: "a", Data: "x"}, mercure.Record{Data: "x", Presence: true})
	for x := (mercure.Extent{}); x.Dropped != 1 || x.DroppedPresence != 2; _, x = s.read(fullRange) {
		s.check(s.ctx.Err())
		time.Sleep(20 * time.Millisecond)
	}
	if age := time.Since(start); age < 290*time.Millisecond {
		s.Errorf("the records were dropped after %v", age)
	}
	s.expect(fullRange)
	s.expectFind("a", 0)
	if x := s.append(makeRecords("u")...); x.Head != 3 {
		s.Errorf("after the log emptied, the head is %d", x.Head)
	}
}

func (s suite) waitWakes() {
	_, x := s.read(fullRange)
	s.check(s.b.Wait(s.ctx, x.Epoch+1, x.Head))
	woken := make(chan error)
	go func() { woken <- s.b.Wait(s.ctx, x.Epoch, x.Head) }()
	s.append(makeRecords("u")...)
	s.check(<-woken)
	_, now := s.read(fullRange)
	s.check(s.b.Wait(s.ctx, x.Epoch, x.Head))

	canceled, cancel := context.WithCancel(s.ctx)
	cancel()
	go func() { woken <- s.b.Wait(canceled, now.Epoch, now.Head) }()
	select {
	case err := <-woken:
		s.Log("with an ended context, Wait gave", err) // which may be nil
	case <-s.ctx.Done():
		s.Error("Wait outlived its context")
	}
}

func (s suite) followerSkipsNothing() {
	const writers, batches = 8, 20
	var (
		wg       sync.WaitGroup
		appended [2 * writers * batches]string
	)
	defer wg.Wait()
	for w := range writers {
		wg.Go(func() {
			for i := range batches {
				batch := []mercure.Record{{Data: fmt.Sprint(w, i, "a")}, {Data: fmt.Sprint(w, i, "b"), Presence: true}}
				_, err := []mercure.Store{s.a, s.b}[w%2].Append(s.ctx, batch)
				if first := batch[0].Seq; err != nil || first == 0 || batch[1].Seq != first+1 || first >= uint64(len(appended)) {
					s.Errorf("Append gave %+v, %v", batch, err)
					return
				}
				appended[batch[0].Seq-1], appended[batch[0].Seq] = batch[0].Data, batch[1].Data
			}
		})
	}
	var seen []string
	for len(seen) < len(appended) && !s.Failed() {
		records, x := s.read(mercure.Range{After: uint64(len(seen)), Count: 7, Bytes: 1000})
		for _, r := range records {
			seen = append(seen, r.Data)
			if r.Seq != uint64(len(seen)) || r.Seq > x.Head {
				s.Fatalf("read %d where %d was due, with the head at %d", r.Seq, len(seen), x.Head)
			}
		}
		if len(records) == 0 {
			ctx, cancel := context.WithTimeout(s.ctx, time.Second)
			_ = s.b.Wait(ctx, x.Epoch, x.Head)
			cancel()
			s.check(s.ctx.Err())
		}
	}
	wg.Wait()
	if !slices.Equal(seen, appended[:]) {
		s.Error("the records are not where Append said they are")
	}
}

func (s suite) hubsAreOneCluster() {
	const perHub = 100
	hubs := []*mercure.Hub{s.newHub(s.a), s.newHub(s.b)}
	follow := func(hub *mercure.Hub, after string) func(n int) []string {
		sub, err := hub.Subscribe(s.ctx, mercure.Filter{Topics: []mercure.Selector{mercure.All()}, After: after})
		s.check(err)
		return func(n int) (ids []string) {
			for u, err := range sub.Updates() {
				s.check(err)
				ids = append(ids, u.ID)
				if len(ids) == n {
					break
				}
			}
			return ids
		}
	}
	first, second := follow(hubs[0], ""), follow(hubs[1], "")
	var wg sync.WaitGroup
	for h, hub := range hubs {
		for i := range perHub {
			wg.Go(func() {
				if _, err := hub.Publish(s.ctx, mercure.Update{Topic: "a", ID: strconv.Itoa(h*perHub + i)}); err != nil {
					s.Error(err)
				}
			})
		}
	}
	wg.Wait()
	order := first(2 * perHub)
	if !slices.Equal(order, second(2*perHub)) || len(slices.Compact(slices.Sorted(slices.Values(order)))) != 2*perHub {
		s.Fatal("the nodes do not see each update once, in one order")
	}
	if !slices.Equal(order[perHub:], follow(hubs[1], order[perHub-1])(perHub)) {
		s.Error("resuming gives other updates")
	}
}
