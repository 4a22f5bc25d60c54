package simulation

import (
	"fmt"
	"slices"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/testkit/simstore"
)

func describe(f *simstore.Fact) string {
	if f == nil {
		return "the start"
	}
	return fmt.Sprintf("%d@%d (kind %d, %.10s, %s, retain %v %q)", f.Entry.Seq, f.Time, f.Entry.Kind, f.Entry.Topic, f.Entry.ID, f.Entry.Retain, f.Entry.Data)
}

// A checker holds one client to the promises, by what the world knows.
type checker struct {
	*client
	facts []*simstore.Fact
	byID  map[string]*simstore.Fact
	final *simstore.Fact // the newest record of the log that lasted
	total *tally
}

func (r *round) check(total *tally) error {
	k := checker{facts: r.world.Facts(), byID: map[string]*simstore.Fact{}, final: r.world.At(r.primary.Extent().End()), total: total}
	for _, f := range k.facts {
		k.byID[f.Entry.ID] = f
	}
	for i, c := range r.clients {
		k.client = c
		checks := []func() error{k.privacy, k.order, k.losses, k.revocations, k.gaps}
		if c.latest {
			checks = []func() error{k.privacy, k.values, k.ordinary, k.losses, k.revocations}
		}
		for _, check := range checks {
			if err := check(); err != nil {
				return fmt.Errorf("client %d: %w", i, err)
			}
		}
	}
	return nil
}

// fact returns the record that an id or a cursor is just after.
func (k checker) fact(after string) *simstore.Fact {
	if p, ok := position.Parse(after); ok {
		return k.round.world.At(p)
	}
	return k.byID[after]
}

// privacy is promise 2.
func (k checker) privacy() error {
	for _, e := range k.events {
		if e.id != "" && !k.wants(k.byID[e.id].Entry) {
			return fmt.Errorf("leaked: it got %s", describe(k.byID[e.id]))
		}
	}
	return nil
}

// order is promise 1 within one log. Each update must be the next that the client
// wants. A gap has it reload, and so excuses whatever was written before the gap,
// until it is given a record of that lane.
func (k checker) order() error {
	last, excusedUntil := k.fact(k.start), map[record.RetentionClass]int{}
	excuse := func(until int) { excusedUntil[record.UpdateClass], excusedUntil[record.PresenceClass] = until, until }
	if k.start == mercure.Earliest {
		excuse(k.began)
	}
	skipped := func(newest *simstore.Fact) error {
		if !newest.Descends(last) {
			return fmt.Errorf("diverged: it went from %s past %s with no gap", describe(last), describe(newest))
		}
		for f := newest; f != last; f = f.Parent {
			if k.wants(f.Entry) && f.Time > excusedUntil[f.Entry.Class] {
				return fmt.Errorf("skipped: it missed %s after %s with no gap", describe(f), describe(last))
			}
		}
		return nil
	}
	for _, e := range k.events {
		if e.id == "" {
			last = nil
			excuse(e.time)
			k.total.gaps++
			continue
		}
		if err := skipped(k.byID[e.id].Parent); err != nil {
			return err
		}
		last = k.byID[e.id]
		excusedUntil[last.Entry.Class] = 0
		k.total.updates++
	}
	return skipped(k.final)
}

// losses is promise 1 for updates that were acknowledged, and did not last.
func (k checker) losses() error {
	for _, f := range k.facts {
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

// gaps is promise 5: where there is no doubt, a gap means the client's own loss.
func (k checker) gaps() error {
	if !k.round.calm {
		return nil
	}
	for _, e := range k.events {
		own, others := false, false
		for f := k.final; f != k.fact(e.after); f = f.Parent {
			if !simstore.Dropped(f.Entry, e.store) {
				continue
			}
			// The hub remembers names one by one, and not which of them came together.
			aliased := len(f.Entry.Alternates)+len(f.Entry.Targets) > 0
			if k.wants(f.Entry) || aliased && k.grant != nil && k.asksFor(f.Entry) {
				own = true
			} else {
				others = true
			}
		}
		switch {
		case e.id == "" && !own:
			return fmt.Errorf("false gap: at %d, nothing of its own had been dropped after %s", e.time, describe(k.fact(e.after)))
		case e.id == "":
			k.total.exactGaps++
		case others:
			k.total.sparedGaps++
		}
	}
	return nil
}
