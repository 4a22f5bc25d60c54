package simulation

import (
	"fmt"
	"slices"

	"github.com/mercure/mercure/internal/testkit/simstore"
)

// These checks are for clients that ask for current values.

// sinceGap returns the updates that the client got since it last started afresh, and when
// that was.
func (k checker) sinceGap() (got []*simstore.Fact, since int) {
	since = k.began
	for _, e := range k.events {
		if e.id == "" {
			got, since = nil, e.time
		} else {
			got = append(got, k.byID[e.id])
		}
	}
	return got, since
}

// values holds that a client which applies what it gets, and starts afresh at a gap, ends
// with the current values that it may read. It may also have an earlier value of a topic
// whose last change is not for it, since it is told nothing of that.
func (k checker) values() error {
	got, _ := k.sinceGap()
	has, last := map[string]*simstore.Fact{}, map[string]*simstore.Fact{}
	for _, f := range got {
		if f.Entry.SetsValue() {
			has[f.Entry.Topic] = f
		} else if f.Entry.Retain {
			delete(has, f.Entry.Topic)
		}
	}
	for f := k.final; f != nil; f = f.Parent {
		if f.Entry.Retain && last[f.Entry.Topic] == nil {
			last[f.Entry.Topic] = f
		}
	}
	for topic := range has {
		if last[topic] == nil {
			return fmt.Errorf("stale: it has %s, which is in no log that lasted", describe(has[topic]))
		}
	}
	for topic, f := range last {
		want := f
		if !f.Entry.SetsValue() {
			want = nil
		}
		if k.wants(f.Entry) && has[topic] != want {
			return fmt.Errorf("stale: it has %s where the last change is %s", describe(has[topic]), describe(f))
		}
		if has[topic] == f {
			k.total.values++
		}
	}
	return nil
}

// ordinary holds that it gets all in the log's order, and every update that is not retained.
func (k checker) ordinary() error {
	got, since := k.sinceGap()
	for i := 1; i < len(got); i++ {
		if !got[i].Parent.Descends(got[i-1]) {
			return fmt.Errorf("out of order: %s came after %s", describe(got[i]), describe(got[i-1]))
		}
	}
	for f := k.final; f != nil && f.Time > since; f = f.Parent {
		if k.wants(f.Entry) && !f.Entry.Retain && !slices.Contains(got, f) {
			return fmt.Errorf("skipped: it missed %s with no gap", describe(f))
		}
	}
	return nil
}
