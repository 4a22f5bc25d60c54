package storetest

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/mercure/mercure"
)

// valueStore skips the test unless the store keeps current values.
func (s suite) valueStore() mercure.ValueStore {
	store, ok := s.b.(mercure.ValueStore)
	if !ok {
		s.Skip("the store is not a mercure.ValueStore")
	}
	s.check(store.KeepsValues())
	return store
}

// valueChanges returns a record of ten bytes per letter. A lower-case letter sets the key of
// that letter, an upper-case letter removes it, and a full stop is an ordinary update.
func valueChanges(letters string) (records []mercure.Record) {
	for _, letter := range strings.Split(letters, "") {
		r := mercure.Record{ID: "id-" + letter, Data: "\x00\xff+-4567 " + letter}
		if lower := strings.ToLower(letter); letter != "." {
			r.Key, r.Remove = fmt.Sprintf("%032x", lower), letter != lower
		}
		records = append(records, r)
	}
	return records
}

// expectValues checks the values in a range. want lists each value's letter and Seq, such as "a1 b3".
func (s suite) expectValues(r mercure.Range, want string) mercure.Extent {
	s.Helper()
	values, x, err := s.valueStore().ReadValues(s.ctx, r)
	s.check(err)
	var got []string
	for _, v := range values {
		got = append(got, fmt.Sprint(strings.TrimPrefix(v.Data, "\x00\xff+-4567 "), v.Seq))
	}
	if strings.Join(got, " ") != want {
		s.Errorf("ReadValues(%+v) gave %q, want %s", r, got, want)
	}
	return x
}

func (s suite) valuesOutliveTheirRecords() {
	s.expectValues(fullRange, "")
	s.append(valueChanges("abcaZ")...)
	s.append(valueChanges("Bdc..")...)
	if x := s.expectValues(fullRange, "a4 d7 c8"); x.Head != 10 || x.Dropped != 7 || x.Evicted != 0 {
		s.Errorf("the extent is %+v", x)
	}
	s.expect(fullRange, 8, 9, 10)
	s.expectFind("id-c", 8)
	s.expectFind("id-a", 0)
	s.expectValues(mercure.Range{After: 4, Count: 1, Bytes: 100}, "d7")
	s.expectValues(mercure.Range{Count: 9, Bytes: 11}, "a4 d7")
	s.expectValues(mercure.Range{After: math.MaxInt64, Count: 9, Bytes: 100}, "")
	s.expectValues(mercure.Range{}, "")
	s.append(valueChanges("ACDa")...)
	s.expectValues(fullRange, "a14")
}

func (s suite) allowanceKeepsThreeValues() {
	s.valueStore()
	s.append(valueChanges("abca")...)
	if x := s.append(valueChanges("d.e")...); x.Evicted != 3 {
		s.Errorf("the extent of the append is %+v", x)
	}
	s.expectValues(fullRange, "a4 d5 e7")
	s.append(valueChanges("Bb")...)
	s.expectValues(fullRange, "d5 e7 b9")
	if _, x := s.read(fullRange); x.Evicted != 4 {
		s.Errorf("the extent of a read is %+v", x)
	}
}

func (s suite) hubsHaveTheSameValues() {
	s.valueStore()
	writer, early := s.newHub(s.a), s.newHub(s.b)
	for _, change := range []string{"a=1", "b=2", "c=3", "a=4", "b=", "d=5", "d=6", "d=7"} {
		topic, data, _ := strings.Cut(change, "=")
		_, err := writer.Publish(s.ctx, mercure.Update{Topic: topic, Data: data, Retain: true})
		s.check(err)
	}
	for i, hub := range []*mercure.Hub{writer, early, s.newHub(s.b)} {
		sub, err := hub.Subscribe(s.ctx, mercure.Filter{Topics: []mercure.Selector{mercure.All()}, Latest: true, HistoryOnly: true})
		s.check(err)
		var got []string
		for u, err := range sub.Updates() {
			s.check(err)
			got = append(got, u.Topic+"="+u.Data)
		}
		if !slices.Equal(got, []string{"c=3", "a=4", "d=7"}) {
			s.Errorf("hub %d has %q", i, got)
		}
	}
}
