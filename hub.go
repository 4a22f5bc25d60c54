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

// A Hub delivers updates to subscribers. It is an [http.Handler], and is safe
// for concurrent use. Make one with [New].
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

// New returns a running hub. With no option it lets nobody in over HTTP; most
// applications pass [WithSecret] or [WithAuthorizer], and perhaps
// [WithAnonymous]. End it with [Hub.Shutdown] or [Hub.Close].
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

// ServeHTTP subscribes on GET and QUERY, and publishes on POST. With
// [WithPresence] it also serves the subscription API, below the hub's path.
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

// ConnContext lets a hub drop a client that vanishes without closing, once it has
// acknowledged nothing for the time given to [WithWriteTimeout]. Without it that
// takes the kernel about 15 minutes, unless the stream is detached. Give it to
// the server:
//
//	server := &http.Server{Handler: mux, ConnContext: mercure.ConnContext}
//
// It works on Linux, with TLS and through wrapping listeners too, and changes a
// connection only while that carries a stream.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	return stream.WithConn(ctx, conn)
}

// Health returns nil if the hub is open, and its store can be read and takes writes.
// Otherwise the error is [ErrUnavailable], with the store's own, or [ErrClosed]. It
// recovers whether or not anything is published.
func (h *Hub) Health(ctx context.Context) error { return h.journal.Health(ctx) }

// Stats returns the hub's counters. It is cheap.
func (h *Hub) Stats() Stats {
	return Stats{
		Streams: h.streams.Len(), Published: h.published.Load(), Delivered: h.streams.Deliveries.Load(),
		Gaps: h.streams.Gaps.Load(), Refusals: h.errorWriter.Counts(), Evicted: h.valueMonitor.Evictions(),
	}
}

// An Inspection is a look inside one node. Package inspect shows it as a page.
type Inspection struct {
	// Streams are the open HTTP streams, oldest first.
	Streams []StreamInfo
	// Kept is how many records the history reaches back over: updates, and the hub's own between them.
	Kept uint64
	// Restricted says that all updates are as if private. See [WithRestrictedReading].
	Restricted bool
}

// A StreamInfo describes an open stream.
type StreamInfo struct {
	Number  uint64 // its "stream" in the log
	Subject string
	Topics  []Selector
	Opened  time.Time
	// Behind is about how many updates the hub has yet to write to it. While it catches up from a
	// cursor, every record on its way counts.
	Behind uint64

	interest *history.Interest
	compiler *match.Compiler
	isBundle bool
}

// Explain is [Hub.Explain] for a stream that is open. It takes the update as it is, unchecked.
func (s StreamInfo) Explain(u Update) Explanation {
	if s.interest == nil {
		return Explanation{text: "Not delivered: there is no such stream."}
	}
	return explanationOf(explain.Stream(s.compiler, s.Subject, s.interest, s.isBundle, record.New(record.Published, record.Update(u), "")))
}

// Inspect returns the node's present state. Its cost grows with the number of streams.
func (h *Hub) Inspect() Inspection {
	list := h.streams.List()
	streams := make([]StreamInfo, len(list))
	for i := range list {
		s := &list[i]
		streams[i] = StreamInfo{s.Number, s.Subject, selectorsOf(s.Interest.Selectors.Specs()), s.Opened, s.Behind, &s.Interest, &h.compiler, s.IsBundle}
	}
	return Inspection{Streams: streams, Kept: h.feed.Kept(), Restricted: h.restricted}
}

// Trace calls a function with each update that reaches this node, private ones included, until
// stop is called. Of this node's streams and subscriptions whose selectors match it, reached may
// read it, and withheld may not. Subscribers with dozens of overlapping patterns are counted only
// while that takes under a millisecond.
//
// Calls come in order and hold up publishers, so the function must be quick, and must not call
// the hub. One may still be under way when stop returns.
func (h *Hub) Trace(trace func(u Update, reached, withheld int)) (stop func()) {
	return h.feed.Trace(func(t feed.DispatchStats) { trace(publicUpdate(t.Entry), t.Reached, t.Withheld) })
}

// Shutdown drains the hub and closes it. New streams are turned away. Open ones
// are sent what is pending and end cleanly, spread over at most five seconds,
// each with a different reconnection delay. If ctx ends first, Shutdown closes
// the hub at once and returns ctx's error.
//
// A server's own Shutdown drains the streams on it in the same way. So call
// that first, and requests still under way can publish until they finish:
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

// HoldShutdown makes a [Hub.Shutdown] that starts later wait until release is called. It is for
// work that outlives its request and has yet to publish, which a server's own Shutdown
// does not wait for. [Hub.Close] does not wait.
func (h *Hub) HoldShutdown() (release func()) { return h.shutdownHolds.Start() }

// Close ends every stream and subscription at once, and stops the hub's
// goroutines. It leaves the store open, and always returns nil.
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
