// Package prep makes any REST resource live with Per Resource Events. Behind
// its middleware, a GET with an Accept-Events header gets the resource and then
// its notifications, and a successful write notifies those who listen.
//
// Notifications travel through a Mercure hub's log, so streams resume, and work
// across nodes. The wrapped handler is the authorization: it runs for every
// request, and if it refuses there is no stream.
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

// A Notifier sends and streams notifications. Make one with [New].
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

// WithResource says which resource a request is about. Requests with the same
// answer share notifications, deltas included, so it must tell apart whatever
// the handler does: the user for a URL like /me, the host for tenants. An empty
// answer means that there are no notifications. The default is the path and
// query, so "/a" and "/a?b" are two resources.
func WithResource(identify func(*http.Request) string) Option {
	return func(c *config) { c.resource = identify }
}

// WithSubject names a request's user, so that [mercure.Hub.Revoke] and the
// hub's limit per subject apply to these streams.
func WithSubject(identify func(*http.Request) string) Option {
	return func(c *config) { c.subject = identify }
}

// WithExpiry sets how long a stream lasts before its client must ask again, and
// so pass the handler again. The default is an hour, and the least a second.
func WithExpiry(d time.Duration) Option {
	return func(c *config) { c.expiry = max(d.Truncate(time.Second), time.Second) }
}

// WithFormat offers notifications in another media type than message/rfc822.
// encode is called for each listener, with only the delta that it asked for.
// A media type that is not valid is left out, and logged.
func WithFormat(mediaType string, encode func(Notification) []byte) Option {
	return func(c *config) { c.formats = append(c.formats, format{strings.ToLower(mediaType), encode}) }
}

// WithUpdates also publishes an ordinary Mercure update for each notification
// that convert accepts. The handler does not guard those: unless the update is
// private, any subscriber of the hub can read it.
func WithUpdates(convert func(Notification) (mercure.Update, bool)) Option {
	return func(c *config) { c.update = convert }
}

// WithLogger logs the writes whose notification could not be published, and warns
// of a resource that seems to need [WithResource]. By default nothing is logged.
func WithLogger(log *slog.Logger) Option { return func(c *config) { c.log = log } }

// New returns a notifier that uses the hub, which need not be mounted.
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

// Middleware makes the resources of next live. Put it inside whatever
// authenticates requests if WithResource or WithSubject needs the user.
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
