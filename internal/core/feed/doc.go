// Package feed decides who to wake. A subscriber is selectors, rights and a
// position in a history. The feed knows nothing of stores or pages, nor of HTTP.
//
// The journal gives the feed each new entry. The feed adds it to the history, looks
// up the subscribers that it concerns, and marks each. A mark is no queue: it only
// widens the stretch of the log that the subscriber has yet to look at.
//
// # Why a subscriber cannot skip a record
//
// Subscribing and dispatch exclude each other. So of the records that concern a
// subscriber, those up to the head at which it subscribed are in its first stretch,
// and each later one is marked. The history has a record before anyone is marked for
// it, and view.dispatched moves past it only after everyone has been.
//
// A subscriber moves by itself in two cases only. With nothing marked, it moves to
// what dispatched was before it looked. And within a stretch it moves to just before
// a record that is known to be its next mark. All else is the history's Reader, which
// passes nothing of its own without returning it or reporting a gap.
//
// A subscriber to current values also takes those from a snapshot, in place of the log's.
// It skips a value only if the snapshot shows that a later record has replaced it, and
// that record is then ahead of it in the log.
//
// A revoked subscriber is marked for nothing after the revocation, and so it never moves past that.
//
// # Starting again
//
// A revocation is a record, so it may be among those that were lost, or that this
// node missed. The feed then ends subscribers with [Reset], before it dispatches
// anything later. Each authenticates again and resumes from its position, which is
// before the hole, and so the history tells it of the gap.
package feed
