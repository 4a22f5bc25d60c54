package mercure

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/auth/origin"
	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/core/current"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/ctxsync"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/presence"
	"github.com/mercure/mercure/internal/transport/draft"
	"github.com/mercure/mercure/internal/transport/endpoint"
	"github.com/mercure/mercure/internal/transport/explain"
	"github.com/mercure/mercure/internal/transport/stream"
)

// A Hub delivers updates to subscribers. It is an [http.Handler], and is safe for
// concurrent use. Create one with [New].
type Hub struct {
	*config
	compiler     match.Compiler
	validator    draft.Validator
	authority    token.Authority
	tokenSources token.Sources
	errorWriter  endpoint.ErrorWriter
	rate         *endpoint.RateLimiter // nil without a limit

	journal   *journal.Journal
	feed      *feed.Feed
	streams   *stream.Manager
	tracker   *presence.Tracker // nil without presence
	subscribe endpoint.SubscribeHandler

	published     atomic.Uint64
	valueMonitor  current.Monitor
	stopObserver  func()
	shutdownHolds ctxsync.Tasks // see HoldShutdown
	closeOnce     sync.Once

	warnDroppedCookie sync.Once
}

// New returns a running hub. With no options, the hub refuses all HTTP subscribers and
// publishers. Most applications pass [WithAuthorizer] or [WithSecret] to identify users, or
// [WithAnonymous] to let anyone read public updates. Stop the hub with [Hub.Shutdown] or
// [Hub.Close].
func New(options ...Option) (*Hub, error) {
	c, err := configure(options)
	h := &Hub{config: c}
	if err == nil {
		err = h.setUpRequests()
	}
	if err != nil {
		return nil, fmt.Errorf("mercure: %w", err)
	}
	if err := h.start(); err != nil {
		return nil, err
	}
	if h.observer.Start != nil {
		h.stopObserver = h.observer.Start(h.Stats)
	}
	return h, nil
}

// setUpRequests builds what turns requests into selectors, rights and updates.
func (h *Hub) setUpRequests() error {
	absolute := "http://hub.invalid" + h.url.Path // relative topics only need to agree with each other
	if h.url.IsAbs() {
		absolute, h.origins.HubOrigin = h.url.String(), origin.Of(h.url)
	}
	base, err := match.NewBase(absolute)
	if err != nil {
		return fmt.Errorf("WithURL: %w", err)
	}
	l := h.limits
	h.compiler = match.Compiler{Base: base, MaxSelectors: l.Selectors, MaxURLPatterns: l.URLPatterns, MaxBytes: l.TopicBytes}
	h.validator = draft.Validator{
		Rules: h.rules, Base: base, Reserved: h.url.Path,
		UpdateBytes: l.UpdateBytes, Topics: l.Topics, TopicBytes: l.TopicBytes, IDBytes: l.IDBytes,
	}
	h.errorWriter.Log = h.log
	if h.rules.Strict && h.url.IsAbs() {
		h.errorWriter.Metadata = h.origins.HubOrigin + metadataPrefix + h.url.Path
	}
	if l.PublishRate > 0 {
		h.rate = endpoint.NewRateLimiter(l.PublishRate, cmp.Or(float64(l.PublishBurst), math.Ceil(l.PublishRate)))
	}
	return h.setUpTokens()
}

func (h *Hub) start() (err error) {
	z := tuning.Default()
	if chooser, ok := h.store.(tuning.Provider); ok {
		z = chooser.Sizes()
	}
	_, local := h.store.(*memoryStore)
	var check func(context.Context) ([]string, error)
	if checker, ok := h.store.(StoreChecker); ok {
		check = checker.Check
	}
	store, readValues := forJournal(h.store)
	h.journal = journal.New(journal.Config{
		Store: store, Announcer: journal.AnnouncerOf(h.store), Check: check, ReadValues: readValues, Observe: h.observer.Store,
		AppendOnly: h.publishOnly, CheckExternal: h.validator.CheckExternal,
		Local: local, SetReceivedAt: h.observer.Deliver != nil, Sizes: z, Log: h.log,
	})
	config := feed.Config{
		History:      history.Config{Journal: h.journal, Base: h.compiler.Base, Sizes: z},
		PresencePath: h.url.Path + presence.PathSegment + "/", Log: h.log,
		MaxRepeatCost: h.limits.allowance(repeatCostPerSelector),
	}
	if _, ok := h.store.(ValueStore); ok && !h.publishOnly {
		h.valueMonitor.Log = h.log
		config.Values = &current.Config{Journal: h.journal, Read: z.Read, Monitor: &h.valueMonitor}
	}
	var appendPerson func([]byte, *record.Entry) []byte
	if h.presence {
		h.tracker = presence.New(h.presenceFormat(), h.presenceHook(), h.log)
		h.tracker.MaxJoinBytes = h.limits.allowance(presenceBytesPerSelector)
		config.Watcher, appendPerson = h.tracker, h.tracker.AppendPerson
	}
	h.feed = feed.New(config)
	if err := h.journal.Start(h.feed); err != nil {
		return err
	}
	h.streams, err = stream.NewManager(stream.Config{
		Feed: h.feed, Heartbeat: h.heartbeat, WriteTimeout: h.writeTimeout, Lifetime: h.lifetime,
		Max: h.limits.Streams, PerSubject: h.limits.StreamsPerSubject, PerAddress: h.limits.StreamsPerAddress,
		Proxies: h.origins.Proxies, Detach: h.detached, Log: h.log, Delivered: h.observer.Deliver, AppendPerson: appendPerson,
	})
	if err != nil {
		h.feed.Close(false)
		h.journal.Close()
		return fmt.Errorf("mercure: WithDetachedStreams: %w", err)
	}
	if h.tracker != nil {
		h.tracker.Start(h.journal, h.feed)
	}
	h.subscribe = endpoint.SubscribeHandler{
		Rules: h.rules, Compiler: &h.compiler, MaxBody: h.limits.UpdateBytes, Restricted: h.restricted, RequireValues: h.requireValues,
		MaxSelectorBytes: h.limits.selectorBytes(),
		Authenticate:     func(r *http.Request) (*token.Rights, error) { return h.authenticate(r, token.Subscriber) },
		Feed:             h.feed, Streams: h.streams, Tracker: h.tracker, Errors: &h.errorWriter,
	}
	return nil
}

const (
	hubMethods  = "GET, HEAD, POST, QUERY, OPTIONS"
	readMethods = "GET, HEAD, OPTIONS"
)

// ServeHTTP opens a stream for a GET or QUERY request, and publishes an update for a POST
// request. With [WithPresence] it also serves the protocol's subscription API, which lists
// subscribers, at paths below the hub's own.
func (h *Hub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h.route(w, r); err != nil {
		h.errorWriter.Write(w, r, err)
	}
}

func (h *Hub) route(w http.ResponseWriter, r *http.Request) error {
	rest := h.subpath(r.URL.EscapedPath())
	if rest != "" && rest != "/" {
		if handled, err := h.handleCORSAndMethod(w, r, readMethods); handled {
			return err
		}
		return h.servePresence(w, r, rest)
	}
	if r.Method != http.MethodPost {
		w.Header().Set("Accept-Query", form.MediaType)
	}
	if handled, err := h.handleCORSAndMethod(w, r, hubMethods); handled {
		return err
	}
	if r.Method == http.MethodPost {
		return h.servePublish(w, r)
	}
	if err := h.requireHistory("subscribing"); err != nil {
		return err
	}
	return h.subscribe.Serve(w, r)
}

// subpath returns the part of a path that follows the hub's own. A router may
// have put a prefix before that, or stripped it all.
func (h *Hub) subpath(path string) string {
	for _, own := range []string{h.url.Path + "/", Path + "/"} {
		if i := strings.Index(path, own); i >= 0 {
			return path[i+len(own)-1:]
		}
	}
	if h.presence && path != h.url.Path && strings.HasPrefix(path, presence.PathSegment) {
		return path
	}
	return ""
}

// handleCORSAndMethod sets the headers that every reply has, and deals with OPTIONS and with
// methods that are not allowed.
func (h *Hub) handleCORSAndMethod(w http.ResponseWriter, r *http.Request, methods string) (handled bool, err error) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	h.origins.CORS(w.Header(), r, methods)
	for method := range strings.SplitSeq(methods, ", ") {
		if method == r.Method && method != http.MethodOptions {
			return false, nil
		}
	}
	w.Header().Set("Allow", methods)
	if r.Method != http.MethodOptions {
		return true, fault.Method.New("the method must be one of " + methods)
	}
	w.WriteHeader(http.StatusNoContent)
	return true, nil
}

// readOnly returns a handler for GET and HEAD that refuses as the hub does.
func (h *Hub) readOnly(serve func(http.ResponseWriter, *http.Request) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		handled, err := h.handleCORSAndMethod(w, r, readMethods)
		if !handled {
			err = serve(w, r)
		}
		if err != nil {
			h.errorWriter.Write(w, r, err)
		}
	})
}

// ConnContext lets a hub detect clients that disappear without closing their connection.
// The hub then disconnects a client that has acknowledged no TCP data for the time set by
// [WithWriteTimeout]. Without ConnContext the kernel takes about 15 minutes to do that,
// except for detached streams (see [WithDetachedStreams]). Set it on the server:
//
//	server := &http.Server{Handler: mux, ConnContext: mercure.ConnContext}
//
// It has an effect only on Linux, where it also works with TLS and with wrapped listeners.
// It changes a connection's settings only while the connection carries a stream.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	return stream.WithConn(ctx, conn)
}

// Health returns nil if the hub is open, and its store can be read and accepts writes.
// Otherwise it returns [ErrClosed], or [ErrUnavailable] wrapping the store's error. Health
// checks the store itself, so it notices a recovery even if nothing is published.
func (h *Hub) Health(ctx context.Context) error { return h.journal.Health(ctx) }

// Stats returns this node's counters. It is cheap to call.
func (h *Hub) Stats() Stats {
	return Stats{
		Streams: h.streams.Len(), Published: h.published.Load(), Delivered: h.streams.Deliveries.Load(),
		Gaps: h.streams.Gaps.Load(), Refusals: h.errorWriter.Counts(), Evicted: h.valueMonitor.Evictions(),
	}
}

// An Inspection is a snapshot of one node's state, as returned by [Hub.Inspect]. Package
// inspect shows it as a web page.
type Inspection struct {
	// Streams are the open HTTP streams, oldest first.
	Streams []StreamInfo
	// Kept is the number of records that the history spans. It counts the updates, and the
	// hub's own records between them.
	Kept uint64
	// Restricted reports whether the hub has [WithRestrictedReading].
	Restricted bool
}

// A StreamInfo describes an open stream.
type StreamInfo struct {
	// Number identifies the stream on this node. It is logged as the attribute "stream".
	Number uint64
	// Subject is the subject of the client's grant.
	Subject string
	// Topics are the selectors that the client asked for.
	Topics []Selector
	// Opened is the time at which the stream opened.
	Opened time.Time
	// Behind estimates how many updates the hub has yet to write to the stream. While the
	// stream catches up from a cursor, Behind counts every record that remains to be read,
	// whether or not it matches.
	Behind uint64

	interest *history.Interest
	compiler *match.Compiler
	isBundle bool
}

// Explain is like [Hub.Explain], for a stream that is already open. It does not validate
// the update.
func (s StreamInfo) Explain(u Update) Explanation {
	if s.interest == nil {
		return Explanation{text: "Not delivered: there is no such stream."}
	}
	return explanationOf(explain.Stream(s.compiler, s.Subject, s.interest, s.isBundle, record.New(record.Published, record.Update(u), "")))
}

// Inspect returns a snapshot of this node's state. Its cost grows with the number of open
// streams.
func (h *Hub) Inspect() Inspection {
	list := h.streams.List()
	streams := make([]StreamInfo, len(list))
	for i := range list {
		s := &list[i]
		streams[i] = StreamInfo{s.Number, s.Subject, selectorsOf(s.Interest.Selectors.Specs()), s.Opened, s.Behind, &s.Interest, &h.compiler, s.IsBundle}
	}
	return Inspection{Streams: streams, Kept: h.feed.Kept(), Restricted: h.restricted}
}

// Trace calls trace for each update that reaches this node, including private ones, until
// stop is called. It is meant for debugging. The counts cover this node's streams and
// subscriptions whose selectors match the update: reached is the number that may read it,
// and withheld is the number that may not. Subscribers with dozens of overlapping patterns
// are left out of the counts once counting them has taken a millisecond.
//
// The calls are made in the log's order and block publishers, so trace must return quickly
// and must not call the hub. A call may still be running when stop returns.
func (h *Hub) Trace(trace func(u Update, reached, withheld int)) (stop func()) {
	return h.feed.Trace(func(t feed.DispatchStats) { trace(publicUpdate(t.Entry), t.Reached, t.Withheld) })
}

// Shutdown closes the hub gracefully. It first waits for work that was registered with
// [Hub.HoldShutdown]. It then refuses new streams, sends each open stream its pending
// updates, and ends it cleanly. The streams end over at most five seconds, each with a
// different reconnection delay, so that clients do not all return at once. If ctx ends
// first, Shutdown closes the hub immediately and returns ctx's error.
//
// [http.Server.Shutdown] makes the hub end that server's streams in the same way. Call it
// first, so that requests in progress can publish until they finish:
//
//	err := errors.Join(server.Shutdown(ctx), hub.Shutdown(ctx))
func (h *Hub) Shutdown(ctx context.Context) error {
	err := h.shutdownHolds.Wait(ctx)
	if err == nil {
		err = h.streams.Drain(ctx)
	}
	if err == nil && h.tracker != nil {
		err = h.tracker.Drain(ctx)
	}
	h.close(err == nil)
	return err
}

// HoldShutdown makes a later call to [Hub.Shutdown] wait until release is called. Use it
// for background work that outlives its request and still has to publish, because
// [http.Server.Shutdown] does not wait for such work. [Hub.Close] does not wait for
// release.
func (h *Hub) HoldShutdown() (release func()) { return h.shutdownHolds.Start() }

// Close ends every stream and subscription immediately, and stops the hub's goroutines. It
// leaves the store open, and always returns nil. To stop gracefully, use [Hub.Shutdown].
func (h *Hub) Close() error {
	h.close(false)
	return nil
}

func (h *Hub) close(drained bool) {
	h.closeOnce.Do(func() {
		h.streams.Close()
		h.feed.Close(drained)
		h.journal.Close()
		if h.tracker != nil {
			h.tracker.Close()
		}
		if h.stopObserver != nil {
			h.stopObserver()
		}
	})
}
