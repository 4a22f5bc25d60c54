// Package mercure is a Mercure hub that runs inside a Go application. Your code publishes
// updates with a function call, and browsers receive them as server-sent events. A
// subscriber receives every update that it asks for and may read, once and in the same
// order as all other subscribers, or it is told that it may have missed some.
//
// # Getting started
//
// Create a [Hub] with [New], mount it on your router, and call [Hub.Publish]:
//
//	hub, err := mercure.New(mercure.WithAnonymous())
//	if err != nil {
//		return err
//	}
//	mux.Handle(mercure.Path, hub)
//	id, err := hub.Publish(ctx, mercure.Update{Topic: "/books/1", Data: `{"stock":3}`})
//
// A topic is any text that names what an update is about. A subscriber chooses topics with
// a [Selector], such as a URI Template. Go code calls [Hub.Subscribe], and a browser needs
// no library:
//
//	new EventSource("/.well-known/mercure?topic=/books/{id}").onmessage = e => show(e.data);
//
// # The log, cursors and gaps
//
// The hub appends every update to one ordered log. A subscriber is only a position in that
// log, so a slow subscriber never makes Publish wait. A cursor is a string that names a
// position. A client that reconnects sends its cursor, or the id of its last update, and
// first receives what it has missed.
//
// To lose nothing between reading some data and subscribing to its changes, call
// [Hub.Cursor] first, then read the data, and then subscribe from that cursor with
// [Filter.After]. [Hub.SubscribeURL] and [Hub.Discover] pass such a cursor to HTTP clients.
//
// The log drops its oldest updates to stay within a [Retention], which all topics share.
// The part that remains is the history. If a subscriber may need an update that is gone,
// the hub reports a gap ([ErrGap] in Go). The subscription continues, and the subscriber
// should read its data again.
//
// # Publishing from a database
//
// If you commit a change and then call Publish, a crash can lose the update, and two
// writers can publish in the wrong order. Packages sqlitestore and pgstore keep the log in
// your own database, so you can publish inside the transaction. Subscribers then receive
// the update if and only if the transaction commits:
//
//	_, err := store.InTx(hub, tx).Publish(ctx, mercure.Update{Topic: "/orders/1", Data: "shipped"})
//
// Set [Update.IdempotencyKey] to retry after a timeout without publishing twice.
// [Hub.PublishAll] publishes several updates atomically. In a worker or a command that has
// no subscribers, pass [WithPublishOnly].
//
// # Live regions and the browser
//
// Package web serves a JavaScript module that reconnects, resumes and handles gaps. Its
// simplest use is a live region: a part of a page that the browser fetches again from your
// own handler after each update or gap. The updates then need no data.
//
//	mux.Handle("/mercure.js", web.Handler())
//
//	// In the page's handler, before it reads the ticket:
//	topics := []mercure.Selector{mercure.Exact("/tickets/7")}
//	live, err := web.Source{Topics: topics, Refresh: "main", Refetch: true}.HTML(hub)
//
// Put the HTML in live into the page, and load /mercure.js as a module script.
//
// # Private updates and rights
//
// Updates are public by default, so every subscriber may read them. An update with
// [Update.Private] reaches only the subscribers whose [Grant] covers one of its topics.
// With [WithAuthorizer], the hub gets each request's grant from your own login code:
//
//	hub, err := mercure.New(mercure.WithAuthorizer(func(r *http.Request) (mercure.Grant, error) {
//		user, ok := currentUser(r)
//		if !ok {
//			return mercure.Grant{}, mercure.ErrUnauthorized
//		}
//		inbox := mercure.Exact("/users/" + user.ID)
//		return mercure.Grant{Subject: user.ID, Subscribe: []mercure.Selector{inbox}}, nil
//	}))
//
// To use JSON Web Tokens instead, pass [WithSecret] or [WithKeys], and sign grants with
// [Hub.SetCookie] or [Hub.Token].
//
// A stream keeps the grant that it opened with. After you change a user's rights, call
// [Hub.Revoke], so that the user's clients reconnect and are authorized again. With tokens
// you also need [WithGrantCheck], because an old token still has the old rights.
//
// # Current values and ephemeral updates
//
// An update with [Update.Retain] also becomes the current value of its topic. A subscriber
// with [Filter.Latest] first receives the current values and then later updates, which
// suits gauges and progress bars.
//
// An update with [Update.Ephemeral] reaches only the subscribers that are connected, and is
// never replayed. Use it for notices such as "Ann is typing".
//
// # Presence
//
// With [WithPresence], the hub tracks who is subscribed to what. Go code lists the
// subscriptions with [Hub.Presence], or follows them with [WithPresenceHooks]. To let a
// page list the people on a topic, add [Hub.PresenceSelector] to the user's grant.
//
// # Stores and clusters
//
// A [Store] keeps the log. The default store is in memory, so a restart is a gap for every
// client. Pass [WithStore] to use a durable one. Hubs that share a store form a cluster, in
// which each hub is called a node. A client can resume on any node.
//
//   - [github.com/mercure/mercure/store/sqlitestore] uses your SQLite database.
//   - [github.com/mercure/mercure/store/pgstore] uses your PostgreSQL database.
//   - [github.com/mercure/mercure/store/redisstore] uses Redis.
//   - [github.com/mercure/mercure/store/boltstore] uses a file, for one process.
//
// # Shutting down
//
// Shut down the HTTP server, then the hub, and then close the store. In that order,
// requests in progress can still publish, and streams end cleanly:
//
//	err := errors.Join(server.Shutdown(ctx), hub.Shutdown(ctx), store.Close())
//
// # Debugging
//
// When an update does not arrive, [Hub.Explain] says why. The hub logs nothing unless you
// pass [WithLogger]. For monitoring, see [Hub.Health], [Hub.Stats] and [WithObserver].
//
// # Other packages
//
//   - [github.com/mercure/mercure/web] has the browser module and live regions.
//   - [github.com/mercure/mercure/mercuretest] tests what your code publishes.
//   - [github.com/mercure/mercure/inspect] serves a debugging page.
//   - [github.com/mercure/mercure/client] is a Go client for any Mercure hub.
//   - [github.com/mercure/mercure/resumable] streams a job's output across reloads.
//   - [github.com/mercure/mercure/prep] adds notifications to REST resources.
//   - [github.com/mercure/mercure/encrypt] encrypts the data of updates.
//   - [github.com/mercure/mercure/otelmercure] reports to OpenTelemetry.
//   - [github.com/mercure/mercure/link] formats and parses Link headers.
//
// The manual is in the module's docs directory. Start with tutorial.md and concepts.md.
package mercure

import (
	"context"
	"strconv"
	"time"

	"github.com/mercure/mercure/internal/fault"
)

// Path is the standard URL path of a Mercure hub. To use another path, pass [WithURL].
const Path = "/.well-known/mercure"

// Earliest can be used in place of an id or a cursor, to start from the oldest update in
// the history. Updates that were dropped before then are left out, and the hub does not
// report a gap for them.
const Earliest = "earliest"

// An Update is a message about a topic. All its text must be valid UTF-8.
type Update struct {
	// Topic names what the update is about, usually with a URL or a path. It is required.
	// The topic "*" and topics under the hub's path are reserved.
	Topic string
	// Alternates are additional topics. A subscriber that matches any of the update's
	// topics receives it once.
	Alternates []string
	// Data is the content. Subscribers that use server-sent events receive each CR and CRLF
	// in it as LF.
	Data string
	// Private limits the update to subscribers whose grant covers at least one of its
	// topics. A public update reaches every subscriber that asks for its topic, whatever
	// its grant, unless the hub has [WithRestrictedReading].
	Private bool
	// Targets limits the update to subscribers whose grant names one of the targets. It
	// requires [Draft04]. Later drafts use Private instead.
	Targets []string
	// ID identifies the update, so that subscribers can resume after it. If it is empty,
	// the hub generates one. An id that you choose must be unique, or a client may resume
	// from the wrong update and miss some. It cannot be "-1" or "earliest", or start with
	// "_mc", "urn:mercure:key:" or "urn:mercure:ephemeral:".
	ID string
	// Type is the event name that an EventSource listens for. If it is empty, browsers
	// dispatch a "message" event. The type "mercure" is reserved.
	Type string
	// Retry, if set, tells subscribers how long to wait before they reconnect.
	Retry time.Duration
	// Retain also makes the update the current value of its Topic, until another retained
	// update replaces it. Subscribers with [Filter.Latest] start with the current values. A
	// retained update with empty Data removes the value. The hub's store must be a
	// [ValueStore], as all the stores in this module are.
	Retain bool
	// IdempotencyKey makes it safe to retry when you do not know whether Publish succeeded.
	// While the history has an update with the same Topic and key, Publish stores nothing,
	// even if the data differs, and returns the first update's id and no error.
	//
	// The key must not contain control characters, and cannot be combined with ID. It is
	// not sent to subscribers. The hub's store must be an [IdempotentStore], as all the
	// stores in this module are.
	//
	// The update's id is derived from the topic and the key. Do not reuse a key for another
	// event, or a client that resumes from the first one's id may miss updates.
	IdempotencyKey string
	// Ephemeral marks an update that matters only at this moment, such as "Ann is typing".
	// Connected subscribers receive it in the log's order and under the usual rights. It is
	// never replayed, missing it never causes a gap, and it pushes no ordinary update out
	// of the history. It is still written to the store.
	//
	// An ephemeral update cannot be retained, have an IdempotencyKey, or be published in a
	// transaction. Nodes that run v0.2.0 or earlier do not deliver it.
	Ephemeral bool
}

// A Publisher publishes updates. Accept one in code that needs nothing else from a hub. It
// is implemented by [Hub], by the client package's Client, and by the result of the InTx
// methods in sqlitestore and pgstore.
type Publisher interface {
	Publish(ctx context.Context, u Update) (id string, err error)
}

// A Protocol is a draft (a version) of the Mercure protocol. A hub accepts the requests and
// tokens of all drafts, and follows its own Protocol where the drafts conflict. [Draft08]
// is stricter. See [WithProtocol].
type Protocol int

// The drafts of the Mercure protocol.
const (
	// Draft04 also covers draft -02. It restricts updates with [Update.Targets], and lets
	// any publisher's token publish any public update.
	Draft04 Protocol = 4
	// Draft05 is the default.
	Draft05 Protocol = 5
	// Draft07 is the draft that Symfony and API Platform use.
	Draft07 Protocol = 7
	// Draft08 is Mercure 1.0. A hub that uses it refuses requests and tokens in the formats
	// of older drafts.
	Draft08 Protocol = 8
)

// String returns the name of the constant.
func (p Protocol) String() string { return "Draft0" + strconv.Itoa(int(p)) }

// Test for these errors with [errors.Is]. The hub returns them with a message that gives
// the cause.
var (
	// ErrInvalid means that an update, a selector or a grant is not valid, or that a call
	// needs a feature that the hub's options or store do not provide.
	ErrInvalid = fault.ErrInvalid
	// ErrTooLarge means that the input exceeds one of the hub's [Limits].
	ErrTooLarge = fault.ErrTooLarge
	// ErrTooMany means that a limit on open streams or on the publishing rate was reached.
	ErrTooMany = fault.ErrTooMany
	// ErrUnauthorized means that the credentials are missing, invalid, expired or revoked.
	ErrUnauthorized = fault.ErrUnauthorized
	// ErrForbidden means that the credentials are valid, but lack the required right.
	ErrForbidden = fault.ErrForbidden
	// ErrUnavailable means that the store failed, or did not answer in time. If Publish
	// returns it, the update reaches either all of its subscribers or none.
	ErrUnavailable = fault.ErrUnavailable
	// ErrClosed means that the hub has been closed or shut down.
	ErrClosed = fault.ErrClosed
	// ErrGap tells a subscriber that it may have missed updates, and so should read its
	// data again. The subscription does not end. It continues with the updates that are
	// still in the history.
	ErrGap = fault.ErrGap
)

// Stats is a snapshot of one node's counters since it started.
type Stats struct {
	// Streams is the number of streams that are open now.
	Streams int
	// Published counts the updates that this node has accepted. It does not count those
	// that were skipped because they repeated an idempotency key.
	Published uint64
	// Delivered counts the updates sent to this node's subscribers, once per subscriber.
	Delivered uint64
	// Gaps counts the times that a subscriber may have missed updates.
	Gaps uint64
	// Refusals counts the HTTP requests that were refused, by reason.
	Refusals map[string]uint64
	// Evicted counts the current values that were removed to stay within the [Retention].
	Evicted uint64
}

// An Observer is a set of callbacks for metrics and tracing. Pass it to [WithObserver]. Any
// callback may be nil. The hub calls them concurrently while it publishes and delivers, so
// they must not block, and must not close the hub.
type Observer struct {
	// Start is called by [New], with a function that reads the hub's counters. If stop is
	// not nil, the hub calls it when it closes.
	Start func(stats func() Stats) (stop func())
	// Publish is called when the hub starts to publish an update. If done is not nil, the
	// hub calls it with the result.
	Publish func(ctx context.Context) (done func(id string, err error))
	// Store is called after each store operation, which is "append", "read" or "find".
	// Reading current values counts as "read".
	Store func(operation string, took time.Duration, err error)
	// Deliver is called for each write to a subscriber, with the number of updates in the
	// write and the time since the oldest of them reached this node.
	Deliver func(updates int, lag time.Duration)
}
