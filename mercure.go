// Package mercure is a Mercure hub that lives inside a Go application.
// Browsers listen with EventSource, and domain code publishes with a function
// call:
//
//	hub, err := mercure.New(mercure.WithSecret(secret), mercure.WithAnonymous())
//	mux.Handle(mercure.Path, hub)
//	id, err := hub.Publish(ctx, mercure.Update{Topic: "/books/1", Data: `{"stock":3}`})
//
// A subscriber gets every update that it matches and may read, once and in the
// order that all others see, or it is told that there is a gap.
//
// Start with [New] and [Hub.Publish]. For private updates read [Grant], for
// pages that must miss nothing package web, and for restarts and clusters
// [WithStore]. When an update does not arrive, ask [Hub.Explain].
package mercure

import (
	"context"
	"strconv"
	"time"

	"github.com/mercure/mercure/internal/fault"
)

// Path is the well-known path of a hub. For another, see [WithURL].
const Path = "/.well-known/mercure"

// Earliest asks for all that the history still has, in place of an id or a cursor. What was
// dropped before is left out, and is no gap.
const Earliest = "earliest"

// An Update is a message about a topic. All its text must be valid UTF-8.
type Update struct {
	// Topic says what the update is about, usually with a URL. It is required.
	// "*" and topics under the hub's path are reserved.
	Topic string
	// Alternates are more topics that the update is delivered under.
	Alternates []string
	// Data is the content. An event stream turns its CR and CRLF into LF.
	Data string
	// Private limits the update to subscribers granted one of its topics. An
	// update that is not private reaches every subscriber that asks for its
	// topic, whatever its grant (but see [WithRestrictedReading]).
	Private bool
	// Targets limits the update to subscribers whose grant names one of them.
	// It needs [Draft04].
	Targets []string
	// ID is what subscribers resume from; the hub makes one if it is empty. Your
	// own must be unique, or a client may resume from the wrong update and miss
	// some. It cannot be "-1" or "earliest", or start with "_mc", "urn:mercure:key:" or
	// "urn:mercure:ephemeral:".
	// Type is the event's name in EventSource; "mercure" is reserved.
	ID, Type string
	// Retry, if set, tells subscribers how long to wait before they reconnect.
	Retry time.Duration
	// Retain also makes the update the current value of its Topic, for subscribers with
	// Filter.Latest, until another retained update replaces it. With empty Data it
	// removes the value. It needs a [ValueStore], as all of this module's stores are.
	Retain bool
	// IdempotencyKey makes it safe to publish the update again after an unclear failure.
	// While the history has an update with the same Topic and key, another is not published,
	// whatever its data, and the caller gets the first one's id and no error. The key is text
	// with no control characters, and is not sent to subscribers. It cannot be combined with
	// ID. It needs an [IdempotentStore], as all of this module's stores are.
	IdempotencyKey string
	// Ephemeral is for what is worthless a moment later, such as "Ann is typing". The update
	// reaches the subscribers that are connected, in the log's order and under the same rights.
	// It is never replayed, missing it is never a gap, and it pushes no ordinary update out of
	// the history. It cannot be retained, have an IdempotencyKey, or be published in a
	// transaction. Nodes of earlier releases do not deliver it.
	Ephemeral bool
}

// A Publisher is what domain code needs of a hub. Both [Hub] and the client
// package's Client are one.
type Publisher interface {
	Publish(ctx context.Context, u Update) (id string, err error)
}

// Protocol is a generation of Mercure. A hub accepts the spellings of all of
// them, and its Protocol says who wins where they conflict.
type Protocol int

// The drafts of the Mercure protocol.
const (
	Draft04 Protocol = 4 // also -02: targets restrict updates, and any publisher's token may publish any public one
	Draft05 Protocol = 5 // the default
	Draft07 Protocol = 7 // what Symfony and API Platform speak
	Draft08 Protocol = 8 // Mercure 1.0, strictly: older requests and tokens are refused
)

// String returns the name of the constant.
func (p Protocol) String() string { return "Draft0" + strconv.Itoa(int(p)) }

// Errors to test for with [errors.Is]. The error returned also names the cause.
var (
	// ErrInvalid is a bad update, selector or grant.
	ErrInvalid = fault.ErrInvalid
	// ErrTooLarge is input over one of the hub's [Limits].
	ErrTooLarge = fault.ErrTooLarge
	// ErrTooMany is a limit on streams or on the rate of publishing.
	ErrTooMany = fault.ErrTooMany
	// ErrUnauthorized is credentials that are missing, bad, expired or revoked.
	ErrUnauthorized = fault.ErrUnauthorized
	// ErrForbidden is good credentials without the right that was needed.
	ErrForbidden = fault.ErrForbidden
	// ErrUnavailable is a store that failed, or did not answer in time. An
	// update that met it reaches either all of its subscribers or none.
	ErrUnavailable = fault.ErrUnavailable
	// ErrClosed is a hub that has been closed or shut down.
	ErrClosed = fault.ErrClosed
	// ErrGap tells a subscriber that it may have missed updates. It does not end
	// the subscription, which goes on with all that the history holds.
	ErrGap = fault.ErrGap
)

// Stats is a snapshot of one node's counters since it started.
type Stats struct {
	Streams   int               // open now
	Published uint64            // updates accepted by this node, without repeats of an idempotency key
	Delivered uint64            // updates handed to its subscribers
	Gaps      uint64            // times that a subscriber may have missed some
	Refusals  map[string]uint64 // HTTP requests refused, by reason
	Evicted   uint64            // current values that were pushed out (see [Retention])
}

// An Observer lets telemetry watch a hub. Any function may be nil. They are
// called concurrently, on hot paths, and must neither block nor close the hub.
type Observer struct {
	// Start is called by New with a way to read the hub's counters. The hub
	// calls stop, if it is not nil, when it closes.
	Start func(stats func() Stats) (stop func())
	// Publish is called as an update's publishing begins, and done, if it is not
	// nil, as it ends.
	Publish func(ctx context.Context) (done func(id string, err error))
	// Store is told of each "append", "read" and "find". A read may be of current values.
	Store func(operation string, took time.Duration, err error)
	// Deliver is told of each write to a subscriber: how many updates it has, and
	// how long the oldest has been on this node.
	Deliver func(updates int, lag time.Duration)
}
