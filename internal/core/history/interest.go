package history

import (
	"iter"
	"math"
	"slices"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// An Interest is what a subscriber asks for, and may read.
type Interest struct {
	covered bool // each of its selectors is in its grant, so a match is a right
	// restricted holds public updates to the grant as well.
	restricted bool
	// watches says that it may get presence events, so that losing one is a gap.
	watches          bool
	Selectors, grant match.Set
}

// NewInterest returns the interest of a subscriber. presencePath starts the topic of
// every presence event.
func NewInterest(selectors, grant match.Set, restricted bool, presencePath string) Interest {
	return Interest{
		Selectors: selectors, grant: grant, restricted: restricted, covered: grant.Includes(selectors),
		watches: selectors.MayMatchUnder(presencePath) && grant.MayMatchUnder(presencePath),
	}
}

// Cost is the most matching that one topic can take. See match.Set.Cost.
func (in *Interest) Cost() int { return in.Selectors.Cost() + in.grant.Cost() }

// MayRead is the one place that decides who gets an update, live or replayed. One
// of the subscriber's selectors has matched it.
func (in *Interest) MayRead(e *record.Entry) bool {
	targeted := len(e.Targets) > 0
	if targeted && !slices.ContainsFunc(e.Targets, in.grant.HasTarget) {
		return false
	}
	open := !e.Private && (targeted || !in.restricted)
	return open || in.covered || in.grant.MatchesAny(e.Topics)
}

// Topics returns those of an update's topics that a subscriber which gets it may be told of.
// The alternates of a private update are often a list of its recipients.
func (in *Interest) Topics(e *record.Entry) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range e.Topics {
			topic := &e.Topics[i]
			known := in.NeedsNoGrant(e) || in.grant.Matches(topic)
			if known && !yield(topic.Text) {
				return
			}
		}
	}
}

// Grant returns the selectors of what it may read.
func (in *Interest) Grant() match.Set { return in.grant }

// NeedsNoGrant reports whether the subscriber could read an update by asking for its topic.
func (in *Interest) NeedsNoGrant(e *record.Entry) bool {
	return !e.Private && len(e.Targets) == 0 && !in.restricted
}

// Concerns reports whether the entry is an update for the subscriber, or a hole in
// which there may have been one.
func (in *Interest) Concerns(e *record.Entry) bool {
	if e.IsHole() {
		return e.Class < in.lanes()
	}
	return in.Selectors.MatchesAny(e.Topics) && in.MayRead(e)
}

// lanes returns the number of lanes that matter to the subscriber, from the first.
func (in *Interest) lanes() record.RetentionClass {
	if in.watches {
		return record.NumClasses
	}
	return record.UpdateClass + 1
}

// needsGrant reports whether only the grant opens the records of a class.
func (in *Interest) needsGrant(c class) bool { return c.restricted || in.restricted }

// A term is a selector with its hashes, for [class.key].
type term struct {
	selector *match.Selector
	hashes   []uint64
	target   uint64 // of its text, as a target
}

// A query is an interest in terms of keys.
type query struct {
	*Interest
	wanted, granted []term
	// keys are those to look for: every record that concerns it has one.
	keys []key
}

// terms also says how narrow the widest of them is, which is more for longer paths.
func (h hasher) terms(set match.Set) (terms []term, narrowness int) {
	narrowness = math.MaxInt
	for _, s := range set.List {
		t := term{selector: s, target: h.target(s.Text)}
		for _, k := range s.Keys(h.base) {
			t.hashes = append(t.hashes, h.topic(k))
			if !k.Whole {
				narrowness = min(narrowness, len(k.Path))
			}
		}
		terms = append(terms, t)
	}
	return terms, narrowness
}

func (h hasher) query(in *Interest) *query {
	wanted, wantedNarrowness := h.terms(in.Selectors)
	granted, grantedNarrowness := h.terms(in.grant)
	q := &query{Interest: in, wanted: wanted, granted: granted, keys: []key{holeKey}}
	for _, c := range classes {
		// Where it takes both a selector and the grant, the narrower will find it.
		if in.needsGrant(c) && (granted == nil || grantedNarrowness > wantedNarrowness) {
			for _, t := range granted {
				q.keys = t.appendGrantKeys(q.keys, c)
			}
			continue
		}
		for _, t := range wanted {
			q.keys = t.appendKeys(q.keys, c)
		}
	}
	slices.Sort(q.keys)
	q.keys = slices.Compact(q.keys)
	return q
}

// allKeys returns the keys of both the selectors and the grant, in the classes that
// it could read anything of.
func (q *query) allKeys() (keys []key) {
	for _, c := range classes {
		if q.needsGrant(c) && q.granted == nil {
			continue
		}
		for _, t := range q.wanted {
			keys = t.appendKeys(keys, c)
		}
		if q.needsGrant(c) {
			for _, t := range q.granted {
				keys = t.appendGrantKeys(keys, c)
			}
		}
	}
	return keys
}

func (t term) appendKeys(keys []key, c class) []key {
	for _, hash := range t.hashes {
		keys = append(keys, c.key(hash))
	}
	return keys
}

// appendGrantKeys is for a term of a grant, which also names a target.
func (t term) appendGrantKeys(keys []key, c class) []key {
	if c.restricted && c.aliased {
		keys = append(keys, c.key(t.target))
	}
	return t.appendKeys(keys, c)
}
