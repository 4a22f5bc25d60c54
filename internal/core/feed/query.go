package feed

import (
	"fmt"
	"slices"
	"time"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// A Query is what a subscriber asks for.
type Query struct {
	// Selectors has those of all the members.
	Selectors, Grant match.Set
	// Members are the subscriptions. There is at least one.
	Members []Member
	// Restricted says that public updates need the grant too.
	Restricted bool
	Subject    string
	// HistoryOnly ends the subscriber where the log stood when it began.
	HistoryOnly bool
	// Ready asks for a result of that kind each time that a member has had the current values.
	Ready bool
	// Revocations is what [Feed.Revocations] said before the grant was checked.
	Revocations uint64
}

// A Member is one subscription of a Query.
type Member struct {
	// Selectors are indexes into Query.Selectors. They may be nil, for all, if there is one member.
	Selectors []int
	// Cursor is where to start: empty for now, or else an id, a cursor or earliest.
	Cursor string
	// Latest asks for current values, which the feed must have. Interval is then the least time from
	// one batch of updates to the next.
	Latest   bool
	Interval time.Duration
}

// Interest returns what decides which updates a query gets.
func (f *Feed) Interest(q Query) history.Interest {
	return history.NewInterest(q.Selectors, q.Grant, q.Restricted, f.presencePath)
}

// An inboxPlan says which members share an inbox.
type inboxPlan struct {
	members   []int
	selectors []*match.Selector
	interval  time.Duration
}

// planInboxes gives one inbox to all the members that have no interval. The others share one only if they
// have the same selectors and interval, and so get their updates at the same times.
func planInboxes(q Query) []inboxPlan {
	if len(q.Members) == 1 {
		return []inboxPlan{{members: []int{0}, selectors: q.Selectors.List, interval: q.Members[0].Interval}}
	}
	var (
		plans     []inboxPlan
		selectors [][]int // of each plan
		byKey     = map[string]int{}
	)
	for number, m := range q.Members {
		key := ""
		if m.Interval > 0 {
			key = fmt.Sprint(m.Interval, slices.Compact(slices.Sorted(slices.Values(m.Selectors))))
		}
		i, found := byKey[key]
		if !found {
			i = len(plans)
			byKey[key] = i
			plans = append(plans, inboxPlan{interval: m.Interval})
			selectors = append(selectors, nil)
		}
		plans[i].members = append(plans[i].members, number)
		selectors[i] = append(selectors[i], m.Selectors...)
	}
	for i, indexes := range selectors {
		slices.Sort(indexes)
		for _, index := range slices.Compact(indexes) {
			plans[i].selectors = append(plans[i].selectors, q.Selectors.List[index])
		}
	}
	return plans
}

// checkRepeats refuses a query that would have its patterns matched too many times. Inboxes are read at
// different times, so a selector is matched once for each inbox that has it.
func (f *Feed) checkRepeats(plans []inboxPlan) error {
	if len(plans) == 1 {
		return nil
	}
	seen, cost := map[*match.Selector]bool{}, 0
	for _, plan := range plans {
		for _, selector := range plan.selectors {
			if seen[selector] {
				cost += selector.Cost()
			}
			seen[selector] = true
		}
	}
	if cost > f.config.MaxRepeatCost {
		return fault.OverLimit.New("the patterns together are too complex, since a pattern counts again for each " +
			"subscription that has an interval of its own; the allowance grows with Limits.Selectors")
	}
	return nil
}
