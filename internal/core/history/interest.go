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
	// presencePath is the prefix of every presence event's topic. It is nil if the subscriber cannot
	// get presence events, so that losing one is no gap.
	presencePath     *match.Topic
	Selectors, grant match.Set
}

// NewInterest returns the interest of a subscriber. presencePath is the prefix of every presence
// event's topic.
func NewInterest(selectors, grant match.Set, restricted bool, presencePath *match.Topic) Interest {
	if grant.Equal(selectors) {
		grant = selectors // a common case, in which one compiled copy is enough
	}
	in := Interest{Selectors: selectors, grant: grant, restricted: restricted, selectorsGranted: grant.Includes(selectors)}
	if selectors.MayMatchUnder(presencePath) && grant.MayMatchUnder(presencePath) {
		in.presencePath = presencePath
	}
	return in
}

// Since has, for each selector of an Interest, the sequence number after which its records are
// wanted, or Never. A nil Since wants all the records of all selectors.
type Since []uint64

// Never marks a selector whose records are not wanted.
const Never = math.MaxUint64

func (s Since) of(selector int) uint64 {
	if s == nil {
		return 0
	}
	return s[selector]
}

// Includes reports whether any records are wanted for a selector.
func (s Since) Includes(selector int) bool { return s.of(selector) != Never }

// matches reports whether an update matches a selector for which it is wanted.
func (in *Interest) matches(e *record.Entry, since Since) bool {
	return in.matchesAnyOf(e, func(i int) bool { return e.Seq > since.of(i) })
}

func (in *Interest) matchesAnyOf(e *record.Entry, include func(selector int) bool) bool {
	for range in.Selectors.Matching(e.Topics, include) {
		return true
	}
	return false
}

// WatchesPresence reports whether some selectors, given by index, may get presence events. nil stands
// for all of them.
func (in *Interest) WatchesPresence(selectors []int) bool {
	if selectors == nil {
		return in.presencePath != nil
	}
	return slices.ContainsFunc(selectors, in.watches)
}

func (in *Interest) watches(selector int) bool {
	return in.presencePath != nil && in.Selectors.List[selector].MayMatchUnder(in.presencePath)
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
	if in.presencePath != nil {
		return record.NumClasses
	}
	return record.UpdateClass + 1
}

// needsGrant reports whether the subscriber needs the grant to read records of a class.
func (in *Interest) needsGrant(c keyClass) bool { return c.restricted || in.restricted }
