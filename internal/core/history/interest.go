package history

import (
	"iter"
	"math"
	"slices"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// An Interest is what a subscriber has asked for, together with what it is allowed to read.
type Interest struct {
	// selectorsGranted is true if the grant includes every selector, so the subscriber may read any
	// topic that it matches.
	selectorsGranted bool
	// restricted is true if public updates need the grant too.
	restricted bool
	// watchesPresence is true if the subscriber may get presence events, so losing one is a gap.
	watchesPresence  bool
	Selectors, grant match.Set
}

// NewInterest returns the interest of a subscriber. presencePath is the prefix of every presence
// event's topic.
func NewInterest(selectors, grant match.Set, restricted bool, presencePath string) Interest {
	return Interest{
		Selectors: selectors, grant: grant, restricted: restricted, selectorsGranted: grant.Includes(selectors),
		watchesPresence: selectors.MayMatchUnder(presencePath) && grant.MayMatchUnder(presencePath),
	}
}

// Cost is an upper bound on the work of matching one topic. See match.Set.Cost.
func (in *Interest) Cost() int { return in.Selectors.Cost() + in.grant.Cost() }

// MayRead is the one place that decides who gets an update, live or replayed. The caller has
// already checked that one of the subscriber's selectors matches the update.
func (in *Interest) MayRead(e *record.Entry) bool {
	targeted := len(e.Targets) > 0
	if targeted && !slices.ContainsFunc(e.Targets, in.grant.HasTarget) {
		return false
	}
	open := !e.Private && (targeted || !in.restricted)
	return open || in.selectorsGranted || in.grant.MatchesAny(e.Topics)
}

// Topics returns the topics of an update that may be revealed to a subscriber that receives it. The
// alternates of a private update are often a list of its recipients.
func (in *Interest) Topics(e *record.Entry) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range e.Topics {
			topic := &e.Topics[i]
			visible := in.NeedsNoGrant(e) || in.grant.Matches(topic)
			if visible && !yield(topic.Text) {
				return
			}
		}
	}
}

// Grant returns the selectors for the topics that the subscriber may read.
func (in *Interest) Grant() match.Set { return in.grant }

// NeedsNoGrant reports whether the subscriber could read an update by asking for its topic.
func (in *Interest) NeedsNoGrant(e *record.Entry) bool {
	return !e.Private && len(e.Targets) == 0 && !in.restricted
}

// Concerns reports whether the entry is an update for the subscriber, or a hole that may have
// contained one.
func (in *Interest) Concerns(e *record.Entry) bool {
	if e.IsHole() {
		return e.Class < in.numClasses()
	}
	return in.Selectors.MatchesAny(e.Topics) && in.MayRead(e)
}

// numClasses returns how many retention classes matter to the subscriber, counting from the first.
func (in *Interest) numClasses() record.RetentionClass {
	if in.watchesPresence {
		return record.NumClasses
	}
	return record.UpdateClass + 1
}

// needsGrant reports whether the subscriber needs the grant to read records of an access class.
func (in *Interest) needsGrant(c accessClass) bool { return c.restricted || in.restricted }

// A hashedSelector is a selector with its hashes, to be passed to [accessClass.key].
type hashedSelector struct {
	selector *match.Selector
	hashes   []uint64 // the hashes of the selector's match.Keys
	target   uint64   // the hash of the selector's text, taken as a target
}

// A query is an Interest translated into index keys.
type query struct {
	*Interest
	wanted, granted []hashedSelector // the subscriber's selectors, and those of its grant
	// keys are the keys to look up. Every record that concerns the subscriber has at least one of
	// them.
	keys []key
}

// hashSelectors hashes a set of selectors. It also returns the specificity of the broadest one: the
// length of the shortest path prefix, or math.MaxInt if all match whole topics.
func (h hasher) hashSelectors(set match.Set) (hashed []hashedSelector, specificity int) {
	specificity = math.MaxInt
	for _, s := range set.List {
		sel := hashedSelector{selector: s, target: h.target(s.Text)}
		for _, k := range s.Keys(h.base) {
			sel.hashes = append(sel.hashes, h.topic(k))
			if !k.Whole {
				specificity = min(specificity, len(k.Path))
			}
		}
		hashed = append(hashed, sel)
	}
	return hashed, specificity
}

func (h hasher) query(in *Interest) *query {
	wanted, wantedSpecificity := h.hashSelectors(in.Selectors)
	granted, grantedSpecificity := h.hashSelectors(in.grant)
	q := &query{Interest: in, wanted: wanted, granted: granted, keys: []key{holeKey}}
	for _, c := range accessClasses {
		// If a record must match both a selector and the grant, the keys of either will find it, so
		// use those of the more specific.
		if in.needsGrant(c) && (granted == nil || grantedSpecificity > wantedSpecificity) {
			for _, sel := range granted {
				q.keys = sel.appendGrantKeys(q.keys, c)
			}
			continue
		}
		for _, sel := range wanted {
			q.keys = sel.appendKeys(q.keys, c)
		}
	}
	slices.Sort(q.keys)
	q.keys = slices.Compact(q.keys)
	return q
}

// allKeys returns the keys of both the selectors and the grant, for each access class in which the
// subscriber could read anything.
func (q *query) allKeys() (keys []key) {
	for _, c := range accessClasses {
		if q.needsGrant(c) && q.granted == nil {
			continue
		}
		for _, sel := range q.wanted {
			keys = sel.appendKeys(keys, c)
		}
		if q.needsGrant(c) {
			for _, sel := range q.granted {
				keys = sel.appendGrantKeys(keys, c)
			}
		}
	}
	return keys
}

func (sel hashedSelector) appendKeys(keys []key, c accessClass) []key {
	for _, hash := range sel.hashes {
		keys = append(keys, c.key(hash))
	}
	return keys
}

// appendGrantKeys is appendKeys for a selector of the grant, which also names a target.
func (sel hashedSelector) appendGrantKeys(keys []key, c accessClass) []key {
	if c.restricted && c.aliased {
		keys = append(keys, c.key(sel.target))
	}
	return sel.appendKeys(keys, c)
}
