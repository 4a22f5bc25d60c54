package feed

import (
	"iter"
	"slices"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// routes leads from a bundle's selectors to its members, so that each selector is matched once however
// many members name it.
type routes struct {
	selectors [][]int       // indexes of selectors, by number of member
	members   [][]int       // numbers of members, by index of selector
	since     history.Since // the selectors of the current pass; nil if that has all members, in step

	// These are scratch memory for matchingMembers.
	recipients []int
	matched    []int
	isMatched  []bool // by index of selector
}

func newRoutes(q Query) *routes {
	selectors := len(q.Selectors.List)
	r := &routes{selectors: make([][]int, len(q.Members)), members: make([][]int, selectors), isMatched: make([]bool, selectors)}
	for number, m := range q.Members {
		r.selectors[number] = m.Selectors
		for _, i := range m.Selectors {
			r.members[i] = append(r.members[i], number)
		}
	}
	return r
}

// selectorsOf returns the indexes of a member's selectors, or nil if it has all of them.
func (s *Subscriber) selectorsOf(m *member) []int {
	if s.routes == nil {
		return nil
	}
	return s.routes.selectors[m.number]
}

// matchingMembers returns, in order, the numbers of the members whose selectors match an update. It
// may leave out members that are not in the pass. matched says that some selector is known to match.
// The result is valid until the next call.
func (s *Subscriber) matchingMembers(e *record.Entry, matched bool) []int {
	r := s.routes
	if r == nil {
		if matched || s.interest.Selectors.MatchesAny(e.Topics) {
			return s.onlyMember[:]
		}
		return nil
	}
	r.recipients = r.recipients[:0]
	for _, i := range r.match(s.interest.Selectors, e) {
		r.recipients = append(r.recipients, r.members[i]...)
	}
	slices.Sort(r.recipients)
	return slices.Compact(r.recipients)
}

// match returns the indexes of the pass's selectors that match an update. Once a selector has matched,
// it is not tried on the update's other topics.
func (r *routes) match(selectors match.Set, e *record.Entry) []int {
	r.matched = r.matched[:0]
	for i := range selectors.Matching(e.Topics, func(i int) bool { return !r.isMatched[i] && r.since.Includes(i) }) {
		r.isMatched[i] = true
		r.matched = append(r.matched, i)
	}
	for _, i := range r.matched {
		r.isMatched[i] = false
	}
	return r.matched
}

// sinceOf returns, for each selector, the earliest position of the given members that name it.
func (s *Subscriber) sinceOf(members iter.Seq[*member]) history.Since {
	if s.routes == nil {
		return nil
	}
	since := history.Since(slices.Repeat([]uint64{history.Never}, len(s.routes.members)))
	for m := range members {
		for _, i := range s.routes.selectors[m.number] {
			since[i] = min(since[i], m.start())
		}
	}
	return since
}

// earliestStart returns the earliest position of some members, or limit if that is earlier.
func earliestStart(members iter.Seq[*member], limit uint64) uint64 {
	for m := range members {
		limit = min(limit, m.start())
	}
	return limit
}
