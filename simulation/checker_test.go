package simulation

import (
	"fmt"
	"slices"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/testkit/simstore"
)

func describe(f *simstore.Record) string {
	if f == nil {
		return "the start"
	}
	return fmt.Sprintf("%d@%d (kind %d, %.10s, %s, retain %v %q)", f.Entry.Seq, f.Time, f.Entry.Kind, f.Entry.Topic, f.Entry.ID, f.Entry.Retain, f.Entry.Data)
}

// A checker checks the promises for one client, against what the world knows.
type checker struct {
	*client
	written []*simstore.Record
	byID    map[string]*simstore.Record
	final   *simstore.Record // the newest record of the log that lasted
	total   *counts
}

func (r *round) check(total *counts) error {
	k := checker{written: r.world.Records(), byID: map[string]*simstore.Record{}, final: r.world.At(r.primary.Extent().End()), total: total}
	for _, f := range k.written {
		if f.Entry.Kind == record.Published && k.byID[f.Entry.ID] != nil {
			return fmt.Errorf("doubled: %s was stored twice", describe(f))
		}
		k.byID[f.Entry.ID] = f
	}
	for i, c := range r.clients {
		k.client = c
		for _, e := range c.events {
			if p, ok := position.Parse(e.id); ok {
				k.byID[e.id] = r.world.At(p)
			}
		}
		checks := []func() error{k.privacy, k.order, k.losses, k.revocations, k.gaps, k.ephemeral}
		if c.latest {
			checks = []func() error{k.privacy, k.values, k.replacedValues, k.readiness, k.ordinary, k.losses, k.revocations, k.gaps, k.ephemeral}
		}
		for _, check := range checks {
			if err := check(); err != nil {
				return fmt.Errorf("client %d: %w", i, err)
			}
		}
	}
	return nil
}

// recordAt returns the record that an id or a cursor is just after.
func (k checker) recordAt(after string) *simstore.Record {
	if p, ok := position.Parse(after); ok {
		return k.round.world.At(p)
	}
	if after == "" {
		return nil
	}
	return k.byID[after]
}

// privacy is promise 2.
func (k checker) privacy() error {
	for _, e := range k.events {
		if e.id != "" && !k.mayGet(k.byID[e.id].Entry) {
			return fmt.Errorf("leaked: it got %s", describe(k.byID[e.id]))
		}
	}
	return nil
}

// order is promise 1 within one log. Each update must be the next that the client
// wants. A gap has it reload, and so ignores whatever was written before the gap,
// until it is given a record of that class.
func (k checker) order() error {
	last, ignoredUntil := k.recordAt(k.start), map[record.RetentionClass]int{}
	ignoreUntil := func(until int) { ignoredUntil[record.UpdateClass], ignoredUntil[record.PresenceClass] = until, until }
	if k.start == mercure.Earliest {
		ignoreUntil(k.began)
	}
	skipped := func(newest *simstore.Record) error {
		if !newest.Descends(last) {
			return fmt.Errorf("diverged: it went from %s past %s with no gap", describe(last), describe(newest))
		}
		for f := newest; f != last; f = f.Parent {
			if k.wants(f.Entry) && f.Time > ignoredUntil[f.Entry.Class] {
				return fmt.Errorf("skipped: it missed %s after %s with no gap", describe(f), describe(last))
			}
		}
		return nil
	}
	for _, e := range k.events {
		if e.id == "" {
			last = nil
			ignoreUntil(e.time)
			k.total.gaps++
			continue
		}
		if err := skipped(k.byID[e.id].Parent); err != nil {
			return err
		}
		last = k.byID[e.id]
		if !last.Entry.Ephemeral {
			ignoredUntil[last.Entry.Class] = 0
		}
		k.total.updates++
		if k.bundled {
			k.total.bundledUpdates++
		}
	}
	return skipped(k.final)
}

// losses is promise 1 for updates that were acknowledged, and did not last.
func (k checker) losses() error {
	for _, f := range k.written {
		if !k.round.acknowledged[f.Entry.ID] || k.final.Descends(f) || f.Time < k.began || !k.wants(f.Entry) {
			continue
		}
		k.total.lost++
		if !slices.ContainsFunc(k.events, func(e event) bool { return e.id == "" && e.time > f.Time }) {
			return fmt.Errorf("untold: %s was acknowledged and lost, and no gap followed", describe(f))
		}
	}
	return nil
}

// revocations is promise 2 for Revoke, whether its record lasted or not.
func (k checker) revocations() error {
	if revoked := k.round.revoked[k.subject]; k.connected < revoked {
		return fmt.Errorf("unrevoked: its connection from %d outlived a Revoke at %d", k.connected, revoked)
	}
	return nil
}

// ephemeral checks that an ephemeral update is never replayed. Where nothing fails and nothing is dropped, it
// also checks that a client misses none between two updates of one connection.
func (k checker) ephemeral() error {
	for i, e := range k.events {
		if e.id == "" {
			continue
		}
		got := k.byID[e.id]
		if got.Entry.Ephemeral {
			k.total.ephemeral++
			if got.Time <= e.seenThrough {
				return fmt.Errorf("replayed: at %d it got the ephemeral %s", e.time, describe(got))
			}
		}
		if !k.round.faultless || i == 0 || e.store.Dropped+e.store.DroppedPresence > 0 {
			continue
		}
		previous := k.events[i-1]
		for f := got.Parent; previous.id != "" && previous.connected == e.connected && f != k.byID[previous.id] && f != nil; f = f.Parent {
			if f.Entry.Ephemeral && f.Time > e.connected && k.mayGet(f.Entry) {
				return fmt.Errorf("withheld: it was connected, and did not get the ephemeral %s", describe(f))
			}
		}
	}
	return nil
}

// gaps is promise 5: where there is no doubt, a gap means the client's own loss.
func (k checker) gaps() error {
	if !k.round.faultless {
		return nil
	}
	for _, e := range k.events {
		own, others := false, false
		if f := k.byID[e.after]; k.latest && e.after != "" && f != nil && simstore.Dropped(f.Entry, e.store) {
			continue // the id may be unknown by now
		}
		for f := k.final; f != k.recordAt(e.after); f = f.Parent {
			if !simstore.Dropped(f.Entry, e.store) {
				continue
			}
			// The hub remembers names one by one, and not which of them came together.
			aliased := len(f.Entry.Alternates)+len(f.Entry.Targets) > 0
			wanted := k.wants(f.Entry) || aliased && k.grant != nil && k.asksFor(f.Entry)
			// A client that asks for current values can get a dropped one, unless it may have been evicted.
			recoverable := k.latest && f.Entry.SetsValue() && e.store.Evicted == 0
			if wanted && !recoverable {
				own = true
			} else {
				others = true
			}
		}
		switch {
		case e.id == "" && !own:
			return fmt.Errorf("false gap: at %d, nothing of its own had been dropped after %s", e.time, describe(k.recordAt(e.after)))
		case e.id == "":
			k.total.exactGaps++
		case others:
			k.total.avoidedGaps++
		}
	}
	return nil
}
