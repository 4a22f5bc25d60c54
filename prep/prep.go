// Package prep adds change notifications to REST resources, using the Per Resource Events
// protocol (PREP). Wrap a handler with [Notifier.Middleware]. A GET request with an
// Accept-Events header then receives the resource, followed by a stream of notifications.
// Each successful write request notifies the clients that are listening.
//
// Notifications pass through a Mercure hub's log, so streams can resume, and work across
// nodes. The wrapped handler does the authorization. It runs for every request, and if it
// refuses the request, no stream is opened.
package prep

import (
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/auth/origin"
	"github.com/mercure/mercure/internal/transport/respwriter"
)

// A Notifier publishes notifications, and streams them to listeners. Create one with [New].
type Notifier struct {
	config
	hub        *mercure.Hub
	advertised string // the Accept-Events header of a reply
	tickets    ticketQueues
	pending    chan struct{} // a semaphore with one element per background notification
	warned     sync.Once     // see warnOfSharedDeltas
}

type config struct {
	resource func(*http.Request) string
	subject  func(*http.Request) string
	update   func(Notification) (mercure.Update, bool)
	formats  []format
	expiry   time.Duration
	log      *slog.Logger
}

type format struct {
	mediaType string
	encode    func(Notification) []byte // nil for message/rfc822
}

const defaultType = "message/rfc822"

// An Option configures a [Notifier].
type Option func(*config)

// WithResource sets the function that names the resource of a request. Requests with the
// same name share notifications, including deltas. So the name must include everything that
// the handler's response depends on, such as the user for a URL like /me, or the host in a
// multi-tenant application. Otherwise one user receives another's deltas.
//
// An empty name turns notifications off for the request. The default name is the path and
// query, so "/a" and "/a?b" are different resources.
func WithResource(identify func(*http.Request) string) Option {
	return func(c *config) { c.resource = identify }
}

// WithSubject sets the function that names the user of a request, so that
// [mercure.Hub.Revoke] and the hub's per-subject limit apply to these streams. By default
// the streams have no subject.
func WithSubject(identify func(*http.Request) string) Option {
	return func(c *config) { c.subject = identify }
}

// WithExpiry sets how long a stream lasts. The client must then make a new request, which
// the wrapped handler authorizes again. The default is one hour, and the minimum is one
// second.
func WithExpiry(d time.Duration) Option {
	return func(c *config) { c.expiry = max(d.Truncate(time.Second), time.Second) }
}

// WithFormat offers notifications in an additional media type, besides message/rfc822. The
// notifier calls encode for each listener, with only the delta that the listener asked for.
// An invalid media type is logged and ignored.
func WithFormat(mediaType string, encode func(Notification) []byte) Option {
	return func(c *config) { c.formats = append(c.formats, format{strings.ToLower(mediaType), encode}) }
}

// WithUpdates also publishes an ordinary Mercure update for each notification for which
// convert returns true. By default none is published. The wrapped handler does not
// authorize access to those updates, so any subscriber of the hub can read them unless they
// are private.
func WithUpdates(convert func(Notification) (mercure.Update, bool)) Option {
	return func(c *config) { c.update = convert }
}

// WithLogger logs each write whose notification could not be published. It also logs a
// warning when a resource seems to need [WithResource]. By default nothing is logged.
func WithLogger(log *slog.Logger) Option { return func(c *config) { c.log = log } }

// New returns a notifier that uses the hub's log. The hub does not have to be mounted on a
// router.
func New(hub *mercure.Hub, options ...Option) *Notifier {
	n := &Notifier{hub: hub, config: config{expiry: time.Hour}, pending: make(chan struct{}, maxPending)}
	for _, option := range options {
		option(&n.config)
	}
	if n.log == nil {
		n.log = slog.New(slog.DiscardHandler)
	}
	offered := []format{{mediaType: defaultType}}
	for _, f := range n.formats {
		if f.encode != nil && validMediaType.MatchString(f.mediaType) {
			offered = append(offered, f)
		} else {
			n.log.Error("prep: WithFormat needs a media type without parameters, and a function", "type", f.mediaType)
		}
	}
	n.formats, n.advertised = offered, advertise(offered)
	return n
}

func (n *Notifier) identify(r *http.Request) string {
	if n.resource != nil {
		return n.resource(r)
	}
	return origin.Target(r)
}

// Middleware adds notifications to the resources that next serves. If the function given to
// [WithResource] or [WithSubject] needs the user, run your authentication middleware before
// this one.
func (n *Notifier) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		read := r.Method == http.MethodGet || r.Method == http.MethodHead
		var resource string
		if read || triggersNotification(r.Method, http.StatusOK) {
			resource = n.identify(r)
		}
		switch {
		case resource == "":
			next.ServeHTTP(w, r)
		case !read:
			n.serveWrite(w, r, next, resource)
		default:
			n.serveRead(w, r, next, resource)
		}
	})
}

func (n *Notifier) serveRead(w http.ResponseWriter, r *http.Request, next http.Handler, resource string) {
	addHeader(w.Header(), "Accept-Events", n.advertised)
	if asked := r.Header["Accept-Events"]; asked != nil && r.Method == http.MethodGet {
		if negotiated, ok := n.negotiate(strings.Join(asked, ",")); ok {
			n.serveStream(w, r, next, resource, negotiated)
			return
		}
	}
	respwriter.Serve(w, r, next, func(int) { addVary(w.Header(), "Accept-Events") })
}
