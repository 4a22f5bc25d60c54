package simulation

import (
	"fmt"
	"slices"

	"github.com/mercure/mercure/internal/testkit/simstore"
)

// These checks are for clients that ask for current values.

// sinceGap returns the updates that the client got since it last started afresh, and when
// that was.
func (k checker) sinceGap() (got []*simstore.Record, since int) {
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

// values checks that a client which applies what it gets, and starts afresh at a gap, ends
// with the current values that it may read. It may also have an earlier value of a topic
// whose last change is not for it, since it is told nothing of that.
func (k checker) values() error {
	got, since := k.sinceGap()
	has, last := map[string]*simstore.Record{}, map[string]*simstore.Record{}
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
		// A value that was set before the client started afresh, and then evicted, may be missing.
		evicted := want != nil && f.Entry.Seq <= k.final.Evicted
		if evicted && f.Time <= since && has[topic] == nil {
			continue
		}
		if k.wants(f.Entry) && has[topic] != want {
			return fmt.Errorf("stale: it has %s where the last change is %s", describe(has[topic]), describe(f))
		}
		if has[topic] == f {
			k.total.values++
			if evicted {
				k.total.evictedValues++
			}
		}
	}
	return nil
}

// replacedValues checks that a client is never given a value that its node knew to be replaced when
// the client connected, even if the replacement is not for it, or has been evicted.
func (k checker) replacedValues() error {
	for _, e := range k.events {
		got := k.byID[e.id]
		if e.id == "" || !got.Entry.SetsValue() {
			continue
		}
		for _, f := range k.written {
			if f.Time > got.Time && f.Time <= e.seenThrough && f.Entry.Retain && f.Entry.Topic == got.Entry.Topic {
				return fmt.Errorf("replaced: at %d it got %s, which %s had replaced", e.time, describe(got), describe(f))
			}
		}
	}
	return nil
}

// readiness checks that a client which is told that it is ready has a value for each topic that has had
// one for it throughout, from before it connected to the end.
func (k checker) readiness() error {
	for _, r := range k.readies {
		has := map[string]bool{}
		for _, e := range k.events[:r.events] {
			if e.id == "" {
				clear(has)
			} else if f := k.byID[e.id]; f.Entry.SetsValue() {
				has[f.Entry.Topic] = true
			}
		}
		for _, topic := range topics {
			if !k.alwaysHasValue(topic, r.seenThrough) {
				continue
			}
			k.total.readies++
			if !has[topic] {
				return fmt.Errorf("unready: it was ready after %d events, with no value for %s", r.events, topic)
			}
		}
	}
	return nil
}

// alwaysHasValue reports whether a topic has a value for the client at a time, and at all later times.
func (k checker) alwaysHasValue(topic string, time int) bool {
	if k.final == nil || k.final.Evicted != 0 {
		return false
	}
	for f := k.final; f != nil; f = f.Parent {
		if !f.Entry.Retain || f.Entry.Topic != topic {
			continue
		}
		if !f.Entry.SetsValue() || !k.wants(f.Entry) {
			return false
		}
		if f.Time <= time {
			return true
		}
	}
	return false
}

// ordinary checks that a client gets updates in the log's order, and every update that is not retained.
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
