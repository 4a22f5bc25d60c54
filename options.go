package mercure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/auth/origin"
	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/transport/draft"
)

// An Option configures a hub. [New] returns an error if an option is invalid.
type Option func(*config) error

type config struct {
	protocol Protocol
	rules    draft.Rules
	url      *url.URL
	store    Store
	limits   Limits
	log      *slog.Logger
	observer Observer

	keys                              []Key
	issuer, audience                  string
	skew                              time.Duration
	authorizer                        func(*http.Request) (Grant, error)
	grantCheck                        func(context.Context, Grant) (Grant, error)
	anonymous, restricted, queryToken bool
	cookie                            http.Cookie
	origins                           origin.Policy

	heartbeat, writeTimeout, lifetime time.Duration
	detached, presence, publishOnly   bool
	join, leave                       func(context.Context, Presence)
}

func configure(options []Option) (*config, error) {
	c := &config{url: &url.URL{Path: Path}, log: slog.New(slog.DiscardHandler), heartbeat: 20 * time.Second, writeTimeout: 30 * time.Second}
	for _, option := range append([]Option{WithProtocol(Draft05), WithLimits(defaultLimits)}, options...) {
		if option == nil {
			return nil, errors.New("an option is nil")
		}
		if err := option(c); err != nil {
			return nil, err
		}
	}
	switch {
	case c.anonymous && c.restricted:
		return nil, errors.New("under WithRestrictedReading an anonymous subscriber would get nothing; drop it or WithAnonymous")
	case c.queryToken && c.rules.Strict:
		return nil, errors.New("Draft08 forbids tokens in URLs; drop WithQueryToken")
	case c.publishOnly && c.presence:
		return nil, errors.New("presence needs the history, which a hub does not read under WithPublishOnly; drop one of the options")
	case c.publishOnly && c.store == nil:
		return nil, errors.New("under WithPublishOnly, updates in the hub's own memory would reach nobody; pass WithStore")
	case c.store == nil:
		c.store = NewMemoryStore(Retention{})
	}
	return c, nil
}

func set(apply func(*config)) Option {
	return func(c *config) error { apply(c); return nil }
}

func setUnless(wrong bool, problem string, apply func(*config)) Option {
	if wrong {
		return func(*config) error { return errors.New(problem) }
	}
	return set(apply)
}

// setDuration also catches a number that was meant as seconds.
func setDuration(name string, d time.Duration, field func(*config) *time.Duration) Option {
	return setUnless(d != 0 && d < time.Millisecond, fmt.Sprintf("%s(%v): pass zero, or at least a millisecond", name, d),
		func(c *config) { *field(c) = d })
}

// WithSecret adds a key that verifies and signs HS256 tokens, for both publishers and
// subscribers. The secret must be at least 32 random bytes. Anyone who knows it can sign a
// token with any rights. By default the hub has no key, and accepts no token.
func WithSecret(secret []byte) Option {
	return setUnless(len(secret) == 0, "the secret is empty, HS256 needs at least 32 bytes",
		func(c *config) { c.keys = append(c.keys, Key{Secret: secret}) })
}

// WithKeys adds keys that verify tokens. [Hub.Token] signs with the first key that can sign
// the grant, so to rotate keys, list the new one before the old one.
func WithKeys(keys ...Key) Option {
	return setUnless(len(keys) == 0, "WithKeys needs at least one key", func(c *config) { c.keys = append(c.keys, keys...) })
}

// WithIssuer sets [Key.Issuer] for every key that has none. By default a token's "iss"
// claim is not checked, except that in a [Draft08] token it must equal the hub's audience.
func WithIssuer(issuer string) Option {
	return setUnless(issuer == "", "the issuer is empty", func(c *config) { c.issuer = issuer })
}

// WithAudience requires every token to have the audience in its "aud" claim. By default
// only [Draft08] tokens are checked, and their audience must be the absolute URL given to
// [WithURL].
func WithAudience(audience string) Option {
	return setUnless(audience == "", "the audience is empty", func(c *config) { c.audience = audience })
}

// WithClockSkew allows for clocks that differ. The hub accepts a token for this long after
// its "exp" time and before its "nbf" time. By default there is no allowance for "exp", and
// five seconds for "nbf".
func WithClockSkew(allowance time.Duration) Option {
	return setDuration("WithClockSkew", allowance, func(c *config) *time.Duration { return &c.skew })
}

// WithAuthorizer authorizes requests with the application's own login, instead of tokens.
// The function returns the request's grant. It returns [ErrUnauthorized] if nobody is
// logged in, or [ErrForbidden] to refuse the request with a 403. Any other error causes a
// 500. The function must not read the request's body.
//
// With [WithAnonymous], ErrUnauthorized admits a subscriber to public updates only. To
// answer an expired session with a 401 instead, return a grant whose Expires is in the
// past.
//
// If the hub also has keys, a request that carries a Mercure token is authorized by that
// token alone. To prevent cross-site request forgery, the hub refuses a request to publish
// from a page of another origin, unless the request has a bearer token or [WithOrigins]
// allows that origin.
func WithAuthorizer(authorize func(*http.Request) (Grant, error)) Option {
	return setUnless(authorize == nil, "the authorizer is nil", func(c *config) { c.authorizer = authorize })
}

// WithGrantCheck lets the application revise the grant in a valid token each time the token
// is used: when a stream opens, for each POST, in the subscription API and in [Hub.Guard].
// Use it with [Hub.Revoke] to change a user's rights immediately. By default a token keeps
// its rights until it expires. Grants from [WithAuthorizer] are not checked.
//
// The function returns the grant that applies now, usually the same one with some selectors
// removed, or an error, which has the same meaning as for WithAuthorizer. It may modify the
// grant that it receives. These details apply:
//
//   - The Payload that it receives is a [json.RawMessage] or nil.
//   - A [Template] with no variable comes out of a token as an [Exact] selector.
//   - The result expires no later than the token. If its Subject is empty, the token's
//     subject is used.
//   - Removing every selector from Publish removes the right to publish. But under
//     [Draft04] and [Draft05], a token that was signed with an empty list may publish
//     public updates. Set Publish to nil to remove that right.
func WithGrantCheck(check func(context.Context, Grant) (Grant, error)) Option {
	return setUnless(check == nil, "the grant check is nil", func(c *config) { c.grantCheck = check })
}

// WithAnonymous lets requests without credentials subscribe, so anyone can read every
// public update. By default such requests get a 401. An invalid token is refused in both
// cases.
func WithAnonymous() Option { return set(func(c *config) { c.anonymous = true }) }

// WithRestrictedReading treats every update as private, so a subscriber receives only the
// topics that its grant covers. By default a grant restricts only private updates. This
// option cannot be combined with [WithAnonymous].
func WithRestrictedReading() Option { return set(func(c *config) { c.restricted = true }) }

// WithQueryToken accepts a token in the "authorization" query parameter. By default only
// [Draft07] does, and [Draft08] forbids it. The hub never logs the token, but proxies and
// other middleware often log URLs.
func WithQueryToken() Option { return set(func(c *config) { c.queryToken = true }) }

// WithCookie changes the attributes of the token cookie (see [Hub.SetCookie]). The hub uses
// the template's Name, Domain, Path, SameSite and Partitioned fields, where they are set.
// By default the cookie has the name that the protocol gives it, applies to this host and
// the hub's path only, and is SameSite=Strict. The hub chooses the other attributes itself.
// A template that sets MaxAge or Expires is an error.
func WithCookie(template http.Cookie) Option {
	return func(c *config) error {
		c.cookie = template
		if template.MaxAge != 0 || !template.Expires.IsZero() {
			return errors.New("WithCookie: the cookie lasts for the browser's session; set Grant.Expires for its token")
		}
		template.Name, template.Secure = cmp.Or(template.Name, "name"), true
		if err := template.Valid(); err != nil {
			return fmt.Errorf("WithCookie: %w", err)
		}
		return nil
	}
}

// WithOrigins lets pages from other origins use the hub (CORS). Those pages can subscribe
// and publish with the user's cookies, so list only origins that you trust. An origin looks
// like "https://example.com", "https://*.example.com" or "capacitor://localhost". The
// origin "*" allows any page, but never with cookies. By default only the hub's own origin
// is allowed.
func WithOrigins(origins ...string) Option {
	return func(c *config) error {
		for _, o := range origins {
			if err := c.origins.Allow(o); err != nil {
				return fmt.Errorf("WithOrigins: %w", err)
			}
		}
		return nil
	}
}

// WithTrustedProxies trusts the X-Forwarded headers of requests that come from these
// addresses. If those headers are absent, the hub uses X-Real-IP or Forwarded. List every
// proxy in a chain, and nothing else, since a trusted peer can claim any client address. A
// peer on a Unix socket counts as 127.0.0.1. By default the headers are ignored, so all
// clients behind a proxy appear to have the proxy's address.
func WithTrustedProxies(proxies ...netip.Prefix) Option {
	return func(c *config) error {
		for _, p := range proxies {
			if !p.IsValid() {
				return errors.New(`WithTrustedProxies: a prefix is not valid; write it like netip.MustParsePrefix("10.0.0.0/8")`)
			}
		}
		c.origins.Proxies = append(c.origins.Proxies, proxies...)
		return nil
	}
}

// WithURL sets the address at which clients reach the hub, as an absolute URL or a path.
// The default is [Path]. Streams work wherever the hub is mounted, but the hub needs its
// URL for links, the cookie's path, the subscription API, URL Patterns and [Draft08]
// tokens. Topics under the URL's path are reserved on every host, so the path cannot be
// "/".
func WithURL(address string) Option {
	return func(c *config) error {
		u, err := url.Parse(address)
		if err == nil {
			u.Path = strings.TrimSuffix(u.Path, "/")
			web := (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
			plain := form.Escape(u.Path, func(c byte) bool { return c == '/' || form.Unreserved(c) }) == u.Path && path.Clean("/"+u.Path) == u.Path
			if (web || u.Scheme+u.Host == "") && plain && u.Path != "/" && u.User == nil && !strings.ContainsAny(address, "?#") {
				c.url = u
				return nil
			}
		}
		return fmt.Errorf("WithURL(%q): pass the hub's URL or path, like \"https://example.com%s\"", address, Path)
	}
}

// WithProtocol sets the draft that the hub follows where drafts conflict. The default is
// [Draft05].
func WithProtocol(p Protocol) Option {
	rules, ok := draft.RulesFor(int(p))
	return setUnless(!ok, fmt.Sprintf("unknown protocol %d; use Draft04, Draft05, Draft07 or Draft08", int(p)),
		func(c *config) { c.protocol, c.rules = p, rules })
}

// WithStore sets the store that keeps the log. Hubs that share a store form a cluster.
// Close the store after the hub. The default is NewMemoryStore(Retention{}), which loses
// the history and the current values when the process ends.
func WithStore(s Store) Option {
	return setUnless(s == nil, "the store is nil", func(c *config) { c.store = s })
}

// WithPublishOnly creates a hub for a worker or a command, which publishes to a log that
// other hubs serve, and has no subscribers itself. The hub reads no history and does not
// listen for changes, so it starts quickly however large the log is.
//
// Publishing, including by POST, and [Hub.Revoke] work as usual. Calls that need the
// history, such as [Hub.Subscribe], return [ErrInvalid]. This option requires [WithStore],
// and cannot be combined with [WithPresence].
func WithPublishOnly() Option { return set(func(c *config) { c.publishOnly = true }) }

// WithPresence makes the hub track who is subscribed to what. It enables [Hub.Presence],
// subscription events (a private update for each join and leave) and the protocol's
// subscription API. To serve that API, also mount the hub on the paths below its own, such
// as Path+"/". Presence is off by default. In a cluster, turn it on for every node, except
// those with [WithPublishOnly].
func WithPresence() Option { return set(func(c *config) { c.presence = true }) }

// WithPresenceHooks turns presence on as [WithPresence] does, and calls join and leave when
// a subscription starts and ends. Either function may be nil. Every node calls its hooks
// for the subscribers of all nodes.
//
// The hub makes one call at a time, and the calls never delay delivery. If 10,000 calls are
// waiting, the hub skips subscriptions that have already ended. The context is canceled
// when the hub closes. [Hub.Close] waits for the running call, so a hook must not call
// Close.
func WithPresenceHooks(join, leave func(context.Context, Presence)) Option {
	return set(func(c *config) { c.presence, c.join, c.leave = true, join, leave })
}

// WithHeartbeat sets how long a stream may be silent before the hub writes
// something to keep proxies from closing it. The default is 20 seconds; zero
// turns heartbeats off.
func WithHeartbeat(interval time.Duration) Option {
	return setDuration("WithHeartbeat", interval, func(c *config) *time.Duration { return &c.heartbeat })
}

// WithWriteTimeout sets how long a write to a client may make no progress before the hub
// disconnects the client. With [ConnContext], it also limits how long a client may leave
// TCP data unacknowledged. The default is 30 seconds. Zero means no limit, so a client that
// stops reading can keep its connection forever.
func WithWriteTimeout(timeout time.Duration) Option {
	return setDuration("WithWriteTimeout", timeout, func(c *config) *time.Duration { return &c.writeTimeout })
}

// WithStreamLifetime limits how long a stream stays open. The hub ends each stream cleanly
// after a random 80 to 100 percent of the lifetime. The client then reconnects, is
// authorized again, and resumes. The default is zero, which means no limit.
func WithStreamLifetime(lifetime time.Duration) Option {
	return setDuration("WithStreamLifetime", lifetime, func(c *config) *time.Duration { return &c.lifetime })
}

// WithDetachedStreams reduces the memory used per stream. On Linux, the hub takes over
// (hijacks) HTTP/1 connections without TLS from net/http, and serves them without a
// goroutine or a buffer per connection. Other streams are served as usual, and the hub logs
// one warning for each reason why it could not detach a stream. The option is off by
// default.
//
// Middleware sees a detached request end as soon as its stream begins.
// [http.Server.Shutdown] does not wait for detached streams, so call [Hub.Shutdown] too.
func WithDetachedStreams() Option { return set(func(c *config) { c.detached = true }) }

// WithLogger sets the hub's logger. By default nothing is logged. Tokens and the data of
// updates are never logged.
//
// Store failures and configuration problems are logged as warnings or errors. Refused
// requests, and streams that were ended for being too slow, are logged at the Info level.
// At the Debug level, the hub also logs the start and end of each stream, and each update
// with the number of subscribers that it reached and was withheld from. That slows
// publishing.
func WithLogger(log *slog.Logger) Option {
	return setUnless(log == nil, "the logger is nil", func(c *config) { c.log = log })
}

// WithObserver sets the callbacks for metrics and tracing. Package otelmercure provides an
// Observer for OpenTelemetry. By default there is none. A hub has only one observer, so a
// later WithObserver replaces an earlier one.
func WithObserver(o Observer) Option { return set(func(c *config) { c.observer = o }) }

// Limits restricts what clients and publishers can ask of one node. A field that is zero
// keeps its default, or the value from an earlier [WithLimits].
type Limits struct {
	// UpdateBytes limits the size of an update, and of a request's body. The default is 1
	// MiB.
	UpdateBytes int
	// Topics limits the number of topics, or of targets, in one update. The default is
	// 1,000.
	Topics int
	// Selectors limits the number of selectors in a request, or in one list of a grant. The
	// default is 1,000.
	Selectors int
	// URLPatterns limits how many of those selectors may be URL Patterns. The default is
	// 100.
	URLPatterns int
	// TopicBytes limits the length of a topic or a selector. The default is 4 KiB.
	TopicBytes int
	// IDBytes limits the length of an update's id, type or idempotency key. The default is
	// 1 KiB, and the maximum is 2 KiB.
	IDBytes int
	// TokenBytes limits the length of a token. The default is 64 KiB.
	TokenBytes int

	// These fields limit the number of open streams: in total, per [Grant.Subject], and per
	// client address (or IPv6 /64 network). By default there is no limit.
	Streams, StreamsPerSubject, StreamsPerAddress int

	// PublishRate limits the updates per second that each subject may POST. Requests
	// without a subject are counted per client address. By default there is no limit.
	PublishRate float64
	// PublishBurst is the number of updates that may be posted at once before PublishRate
	// applies. The default is PublishRate, rounded up.
	PublishBurst int
}

var defaultLimits = Limits{UpdateBytes: 1 << 20, Topics: 1000, Selectors: 1000, URLPatterns: 100, TopicBytes: 4 << 10, IDBytes: 1 << 10, TokenBytes: 64 << 10}

// Each connection has allowances that grow with Limits.Selectors. docs/limits.md states them.
const (
	textBytesPerSelector     = 256
	presenceBytesPerSelector = 1536
	repeatCostPerSelector    = 4
)

// allowance returns an amount per selector, times the limit on selectors. A limit under the default does
// not make it smaller, so that it still has room for a few large selectors.
func (l Limits) allowance(perSelector int) int {
	selectors := max(l.Selectors, defaultLimits.Selectors)
	return min(selectors, math.MaxInt/perSelector) * perSelector
}

// selectorBytes returns the limit on the total length of a request's selectors.
func (l Limits) selectorBytes() int {
	const longest = 64 // this many selectors always fit
	return max(l.allowance(textBytesPerSelector), min(l.TopicBytes, math.MaxInt/longest)*longest)
}

// WithLimits changes the hub's limits. [Limits] gives the defaults. Input that exceeds a
// limit is refused with an error that names the limit.
func WithLimits(l Limits) Option {
	return func(c *config) error {
		now := &c.limits
		for field, value := range map[*int]int{
			&now.UpdateBytes: min(l.UpdateBytes, math.MaxInt32-1), &now.Topics: l.Topics, &now.Selectors: l.Selectors, &now.URLPatterns: l.URLPatterns,
			&now.TopicBytes: min(l.TopicBytes, 1<<30), &now.IDBytes: l.IDBytes, &now.TokenBytes: l.TokenBytes, &now.PublishBurst: l.PublishBurst,
			&now.Streams: l.Streams, &now.StreamsPerSubject: l.StreamsPerSubject, &now.StreamsPerAddress: l.StreamsPerAddress,
		} {
			if *field = cmp.Or(value, *field); value < 0 || l.PublishRate < 0 || math.IsNaN(l.PublishRate) {
				return errors.New("WithLimits: a limit is negative; leave it zero for the default")
			}
		}
		if now.PublishRate = cmp.Or(l.PublishRate, now.PublishRate); l.IDBytes > record.MaxIDBytes {
			return fmt.Errorf("WithLimits: IDBytes is %d, and stores index at most %d", l.IDBytes, record.MaxIDBytes)
		}
		return nil
	}
}
