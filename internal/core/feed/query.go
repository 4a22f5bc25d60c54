package feed

import (
	"time"

	"github.com/mercure/mercure/internal/core/history"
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

	// Continues says that the member has been receiving updates until now, on a stream that this one replaces. So it
	// also gets the ephemeral updates after its cursor. Wait is then what is left of its interval.
	Continues bool
	Wait      time.Duration
	// Since, if it is not zero, is a moment just before the member was made. The member starts where the log stood
	// then. Its Cursor is some earlier position, for a node that cannot tell.
	Since time.Time
}

// Interest returns what decides which updates a query gets.
func (f *Feed) Interest(q Query) history.Interest {
	return history.NewInterest(q.Selectors, q.Grant, q.Restricted, f.presencePath)
}

// Check returns the refusal that Subscribe would give a query for being too costly, if any.
func (f *Feed) Check(q Query) error {
	_, err := f.planInboxes(q)
	return err
}
