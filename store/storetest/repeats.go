package storetest

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/mercure/mercure"
)

// requireIdempotency skips the test unless the store leaves out repeats.
func (s suite) requireIdempotency() {
	store, ok := s.b.(mercure.IdempotentStore)
	if !ok {
		s.Skip("the store is not a mercure.IdempotentStore")
	}
	s.check(store.SkipsRepeats())
}

// appendUnique appends a record per letter, whose id is that letter in lower case. A lower-case letter is Unique, and
// an upper-case one is not. It checks the Seq that each gets.
func (s suite) appendUnique(letters string, want ...uint64) mercure.Extent {
	s.Helper()
	var records []mercure.Record
	for _, letter := range strings.Split(letters, "") {
		id := strings.ToLower(letter)
		records = append(records, mercure.Record{Seq: 99, ID: id, Data: letter, Unique: letter == id})
	}
	x := s.append(records...)
	var got []uint64
	for _, r := range records {
		got = append(got, r.Seq)
	}
	if !slices.Equal(got, want) {
		s.Errorf("appending %q gave the numbers %v, want %v", letters, got, want)
	}
	return x
}

func (s suite) repeatsAreLeftOut() {
	s.requireIdempotency()
	s.appendUnique("ab", 1, 2)
	if x := s.appendUnique("ba", 0, 0); x.Head != 2 || x.Epoch == 0 {
		s.Errorf("after an append of nothing but repeats, the extent is %+v", x)
	}
	s.appendUnique("aAccDd", 0, 3, 4, 0, 5, 0)
	s.expect(fullRange, 2, 3, 4, 5)
	s.expectFind("c", 4)
	s.appendUnique("EF", 6, 7)
	s.appendUnique("abc", 8, 9, 0) // the retention has dropped the first two
}

func (s suite) expiredRecordsAreNotRepeated() {
	s.requireIdempotency()
	s.appendUnique("a", 1)
	time.Sleep(150 * time.Millisecond)
	s.appendUnique("a", 2)
}

func (s suite) repeatsChangeNoValue() {
	s.requireIdempotency()
	s.valueStore()
	records := valueChanges("abaB")
	records[0].Unique, records[2].Unique = true, true
	records[3].Unique, records[3].ID = true, records[1].ID
	s.append(records...)
	s.expectValues(fullRange, "a1 b2")
	s.expectFind("id-a", 1)
}

func (s suite) hubsPublishEachKeyOnce() {
	s.requireIdempotency()
	const keys, publishers = 40, 6
	hubs := []*mercure.Hub{s.newHub(s.a), s.newHub(s.b), s.newHub(s.a, mercure.WithPublishOnly())}
	var (
		wg  sync.WaitGroup
		ids [publishers][keys]string
	)
	for p := range publishers {
		wg.Go(func() {
			for k := range keys {
				var err error
				ids[p][k], err = hubs[p%len(hubs)].Publish(s.ctx, mercure.Update{Topic: fmt.Sprint(k % 2), IdempotencyKey: strconv.Itoa(k / 2)})
				if err != nil {
					s.Error(err)
				}
			}
		})
	}
	wg.Wait()
	for _, hub := range hubs[:2] {
		sub, err := hub.Subscribe(s.ctx, mercure.Filter{Topics: []mercure.Selector{mercure.All()}, After: mercure.Earliest, HistoryOnly: true})
		s.check(err)
		var got []string
		for u, err := range sub.Updates() {
			s.check(err)
			got = append(got, u.ID)
		}
		for p := range publishers {
			if !slices.Equal(got, ids[p][:]) {
				s.Fatalf("a hub has %d updates, which are not the %d whose ids a publisher got", len(got), keys)
			}
		}
	}
}
