// Package feed has a node's subscribers. It decides which to wake for a new record, what
// each gets next, and how each ends. It knows nothing of stores or pages, nor of HTTP.
//
// # The parts of a subscriber
//
//	Subscriber   one connection: selectors, one grant, one state, and one history.Reader
//	├── inbox    where dispatch marks which part of the log has something new
//	│   ├── member   one subscription: some of the selectors, and a position
//	│   └── member
//	└── inbox    with a throttle, for subscriptions that asked for an interval
//	    └── member
//
// A plain stream has one member. A bundle has many, and they share one inbox unless they
// have intervals. Members and inboxes hold sequence numbers, and never records.
//
// The journal gives the feed each new commit. The feed adds it to the history, looks up the
// inboxes whose selectors match, and marks them. A mark is not a queue: it only widens the
// range of the log that has yet to be read.
//
// The subscriber reads in passes. A pass takes the marks of every inbox that is not
// throttled, reads that range of the log once, and hands each update to the members that
// match it and are not already past it. The first pass has all the members, and runs from the
// oldest of their cursors to the head. When members need current values, a valueMerge
// interleaves those with the log, in order of sequence number.
//
// A pass's end is fixed when it starts, but Subscriber.extendPass moves it in three cases: to the end
// of a loss, so that the loss is reported once; to the newest value of a snapshot that is held; and to
// the records that replaced values before a member could get them, so that it is ready only when it
// has a value for every topic.
//
// # Why a member cannot skip a record
//
// Subscribing and dispatch exclude each other. So of the records that concern a member,
// those up to the head at which it subscribed are in the first pass, and each later one is
// marked in its inbox. The history has a record before any inbox is marked for it, and
// view.dispatched moves past a commit only after every inbox has been marked for all of it.
//
// An inbox that is postponed is the exception: its own first pass comes later, and it does not move until then.
//
// A member moves forward in two ways only. It moves over a range in which its inbox has no
// mark. And it moves with the history's Reader, which passes nothing that the member wants
// without returning it or reporting it as lost.
//
// A member that asked for current values is the exception in two cases. It skips a value if a
// later record of the same pass has replaced it. And if all that it has lost is values, it
// takes those that are still current from the table, and has a gap only if one may have been
// evicted. Its position stays in front of them until it has them.
//
// Ephemeral updates are marked like any other, but the Reader passes over them. A pass merges in
// those that the node still has, and that came after the member was connected.
//
// No pass goes beyond the point at which the subscriber was revoked. See [state].
//
// # Starting again
//
// A revocation is a record, so it may be among those that were lost, or that this node missed.
// The feed then ends subscribers with [Reset], before it dispatches anything later. Each
// authenticates again and resumes from its position, which is before the hole, so the history
// tells it of the gap.
//
// # Lock order
//
// Feed.mu comes first. While it is held, the feed may take one of Subscriber.mu, the table's
// lock and the history's locks, which are never held together. A [Listener] may be called with
// any of them held except Subscriber.mu, so it must not block or call back.
package feed
