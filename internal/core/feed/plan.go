package feed

import (
	"fmt"
	"slices"
	"time"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// maxInboxesPerTopic is how many of one subscriber's inboxes an update on one topic may be marked in.
// Inboxes are read at different times, so each costs a mark, a reading of the update, and a copy on the wire.
const maxInboxesPerTopic = 8

// An inboxPlan says which members share an inbox.
type inboxPlan struct {
	members   []int
	selectors []*match.Selector
	interval  time.Duration
}

// planInboxes gives one inbox to all the members that have no interval. Each of the others has a throttle
// of its own, which it shares only with members that are exactly like it. If that is over the limits, all
// members with the same interval share one, so an update may wait for another member's interval.
func (f *Feed) planInboxes(q Query) ([]inboxPlan, error) {
	if len(q.Members) == 1 {
		return []inboxPlan{{members: []int{0}, selectors: q.Selectors.List, interval: q.Members[0].Interval}}, nil
	}
	plans := groupMembers(q, func(m Member) string {
		if m.Interval == 0 {
			return ""
		}
		return fmt.Sprint(m.Interval, slices.Compact(slices.Sorted(slices.Values(m.Selectors))))
	})
	if f.checkPlans(plans) == nil {
		return plans, nil
	}
	plans = groupMembers(q, func(m Member) string { return m.Interval.String() })
	return plans, f.checkPlans(plans)
}

// groupMembers plans one inbox for each key. Members with the same key must have the same interval.
func groupMembers(q Query, keyOf func(Member) string) []inboxPlan {
	var (
		plans     []inboxPlan
		selectors [][]int // of each plan
		byKey     = map[string]int{}
	)
	for number, m := range q.Members {
		key := keyOf(m)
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

// checkPlans refuses inboxes that would repeat too much work for one update.
func (f *Feed) checkPlans(plans []inboxPlan) error {
	if len(plans) == 1 {
		return nil
	}
	var (
		prefixes   []*match.Selector
		seen       = map[*match.Selector]bool{}
		repeatCost int
	)
	for _, plan := range plans {
		prefixes = append(prefixes, match.Prefixes(plan.selectors)...)
		for _, selector := range plan.selectors {
			if seen[selector] {
				repeatCost += selector.Cost()
			}
			seen[selector] = true
		}
	}
	switch {
	case len(plans) > maxInboxesPerTopic && match.MaxOverlap(prefixes) > maxInboxesPerTopic:
		return fault.OverLimit.New(fmt.Sprintf(
			"the number of different intervals among subscriptions whose selectors overlap is over the limit of %d", maxInboxesPerTopic))
	case repeatCost > f.config.MaxRepeatCost:
		return fault.OverLimit.New("the patterns together are too complex, since a pattern counts again for each " +
			"interval that it is used with; the allowance grows with Limits.Selectors")
	}
	return nil
}
