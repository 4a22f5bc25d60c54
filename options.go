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

// An Option configures a hub. A wrong one is an error from [New].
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

// WithSecret adds a key that checks and signs HS256 tokens, for publishers and
// subscribers alike. It needs at least 32 random bytes.
func WithSecret(secret []byte) Option {
	return setUnless(len(secret) == 0, "the secret is empty, HS256 needs at least 32 bytes",
		func(c *config) { c.keys = append(c.keys, Key{Secret: secret}) })
}

// WithKeys adds keys that check tokens. [Hub.Token] signs with the first that
// can, so to rotate keys, list the new one before the old.
func WithKeys(keys ...Key) Option {
	return setUnless(len(keys) == 0, "WithKeys needs at least one key", func(c *config) { c.keys = append(c.keys, keys...) })
}

// WithIssuer sets the Issuer of every key that has none. By default the "iss"
// of a token is not checked, except that in a Draft08 token it must be the
// hub's audience.
func WithIssuer(issuer string) Option {
	return setUnless(issuer == "", "the issuer is empty", func(c *config) { c.issuer = issuer })
}

// WithAudience requires every token to name the audience in its "aud". By
// default only Draft08 tokens are checked, against the absolute URL given to
// [WithURL].
func WithAudience(audience string) Option {
	return setUnless(audience == "", "the audience is empty", func(c *config) { c.audience = audience })
}

// WithClockSkew accepts tokens for this long after their "exp" and before their
// "nbf". By default "exp" is exact, and "nbf" has five seconds of grace.
func WithClockSkew(allowance time.Duration) Option {
	return setDuration("WithClockSkew", allowance, func(c *config) *time.Duration { return &c.skew })
}

// WithAuthorizer lets the application's own login take the place of tokens. The
// function returns the request's grant, [ErrUnauthorized] if nobody is logged
// in, or [ErrForbidden]; any other error is a 500. It must not read the body.
// Under [WithAnonymous], ErrUnauthorized lets a subscriber in for public updates;
// to answer a session that has lapsed with a 401, return a grant that has expired.
//
// If the hub has keys too, a request that carries a Mercure token is judged by
// that token alone. Publishing from another site is refused either way.
func WithAuthorizer(authorize func(*http.Request) (Grant, error)) Option {
	return setUnless(authorize == nil, "the authorizer is nil", func(c *config) { c.authorizer = authorize })
}

// WithGrantCheck has the application look at a good token's grant each time that it is used:
// as a stream opens, and for each POST. The function returns the grant that holds now, usually
// with selectors taken out, or an error, which means what it does for [WithAuthorizer]. With
// [Hub.Revoke], that changes a user's rights at once.
//
// The grant is the function's own to change, and its Payload is a [json.RawMessage] or nil. The
// result expires no later than the token, and an empty Subject stays the token's. Taking every
// selector out of Publish leaves no right to publish, but a token's own empty list is a right
// under Draft04 and Draft05, until Publish is set to nil. A [Template] with no variable comes out
// of a token as [Exact]. Grants from the authorizer are not checked.
func WithGrantCheck(check func(context.Context, Grant) (Grant, error)) Option {
	return setUnless(check == nil, "the grant check is nil", func(c *config) { c.grantCheck = check })
}

// WithAnonymous lets requests without credentials subscribe to public updates.
// By default they get a 401. A bad token is refused either way.
func WithAnonymous() Option { return set(func(c *config) { c.anonymous = true }) }

// WithRestrictedReading holds public updates to the subscriber's grant, as if
// all were private. By default a grant limits private updates only.
func WithRestrictedReading() Option { return set(func(c *config) { c.restricted = true }) }

// WithQueryToken accepts a token in the "authorization" query parameter, as
// Draft07 does by default. The hub never logs it, but proxies and other
// middleware often log URLs.
func WithQueryToken() Option { return set(func(c *config) { c.queryToken = true }) }

// WithCookie changes the token cookie. Of the template, Name, Domain, Path,
// SameSite and Partitioned count where they are set. The defaults are the
// protocol's name, this host only, the hub's path, and SameSite=Strict. The hub
// decides the rest, and a template with a lifetime is an error.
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

// WithOrigins lets pages of other origins use the hub, with cookies, and
// publish with them. An origin is like "https://example.com",
// "https://*.example.com" or "capacitor://localhost". "*" lets any page in, but
// never with cookies. By default only the hub's own origin can.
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

// WithTrustedProxies believes the X-Forwarded headers from these addresses, or
// without those, X-Real-IP or Forwarded. Name every proxy of a chain. A peer on a
// Unix socket counts as 127.0.0.1. By default the headers are ignored, so behind
// a proxy all clients share its address.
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

// WithURL says where clients reach the hub, as an absolute URL or a path. The
// default is [Path]. The hub streams wherever it is mounted, but it needs its
// URL for links, the cookie's path, the subscription API, URL Patterns and
// Draft08 tokens. Topics under that path, on any host, are reserved, so it
// cannot be "/".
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

// WithProtocol picks the draft that wins where drafts conflict. The default is
// [Draft05].
func WithProtocol(p Protocol) Option {
	rules, ok := draft.RulesFor(int(p))
	return setUnless(!ok, fmt.Sprintf("unknown protocol %d; use Draft04, Draft05, Draft07 or Draft08", int(p)),
		func(c *config) { c.protocol, c.rules = p, rules })
}

// WithStore keeps the log in a store. Hubs on one store are a cluster. Close
// the store after the hub. The default is NewMemoryStore(Retention{}).
func WithStore(s Store) Option {
	return setUnless(s == nil, "the store is nil", func(c *config) { c.store = s })
}

// WithPublishOnly makes a hub for a worker or a command, which publishes to the log of
// other hubs and has no subscribers. It reads no history and does not listen for changes, so
// it starts at once however large the log is. Publishing, by POST too, and [Hub.Revoke] work
// as usual, and what needs the history is an error. It needs [WithStore].
func WithPublishOnly() Option { return set(func(c *config) { c.publishOnly = true }) }

// WithPresence turns on subscription events, the subscription API and
// [Hub.Presence]. For the API, mount the hub on the paths below its own too.
// All nodes of a cluster need it.
func WithPresence() Option { return set(func(c *config) { c.presence = true }) }

// WithPresenceHooks turns presence on, and calls join and leave, either of which
// may be nil, as [Hub.Presence] changes. Each node sees all nodes' subscribers.
// Calls come one at a time and never hold up delivery. If they fall 10,000
// behind, subscriptions that ended while they waited are left out. The context
// ends when the hub closes. Close waits for the call under way, so a hook must
// not call it.
func WithPresenceHooks(join, leave func(context.Context, Presence)) Option {
	return set(func(c *config) { c.presence, c.join, c.leave = true, join, leave })
}

// WithHeartbeat sets how long a stream may be silent before the hub writes
// something to keep proxies from closing it. The default is 20 seconds; zero
// turns heartbeats off.
func WithHeartbeat(interval time.Duration) Option {
	return setDuration("WithHeartbeat", interval, func(c *config) *time.Duration { return &c.heartbeat })
}

// WithWriteTimeout drops a client when a write to it makes no progress for this
// long, or with [ConnContext], when it acknowledges nothing for this long. The
// default is 30 seconds; zero waits for ever.
func WithWriteTimeout(timeout time.Duration) Option {
	return setDuration("WithWriteTimeout", timeout, func(c *config) *time.Duration { return &c.writeTimeout })
}

// WithStreamLifetime ends each stream cleanly at a random 80 to 100 percent of
// this age, after which its client resumes and is authorized afresh. The
// default, zero, is no limit.
func WithStreamLifetime(lifetime time.Duration) Option {
	return setDuration("WithStreamLifetime", lifetime, func(c *config) *time.Duration { return &c.lifetime })
}

// WithDetachedStreams takes plain HTTP/1 connections over from net/http on
// Linux, and serves them with no goroutine or buffer for each. Other streams are
// served as usual, and [WithLogger] gets one warning for each cause. To
// middleware, a detached request ends as its stream begins, and Server.Shutdown
// does not wait for it: [Hub.Shutdown] does.
func WithDetachedStreams() Option { return set(func(c *config) { c.detached = true }) }

// WithLogger logs refusals, and the end of streams that were too slow, at the Info level. At
// Debug it logs each stream as it opens and ends, and each update with how many subscribers it
// reached and was withheld from, which slows publishing. Tokens and updates' data are never
// logged. By default nothing is.
func WithLogger(log *slog.Logger) Option {
	return setUnless(log == nil, "the logger is nil", func(c *config) { c.log = log })
}

// WithObserver reports to telemetry. Package otelmercure has an Observer for
// OpenTelemetry. A hub has one observer: the last that it is given.
func WithObserver(o Observer) Option { return set(func(c *config) { c.observer = o }) }

// Limits bound what clients and publishers can ask of one node. A zero field
// keeps its default, or what an earlier WithLimits set.
type Limits struct {
	UpdateBytes int // an update, and a request's body; 1 MiB
	Topics      int // topics, or targets, of an update; 1,000
	Selectors   int // selectors in a request, or in one list of a grant; 1,000
	URLPatterns int // how many of those may be URL Patterns; 100
	TopicBytes  int // a topic or a selector; 4 KiB
	IDBytes     int // an update's id, type or idempotency key; 1 KiB, and at most 2 KiB
	TokenBytes  int // a token; 64 KiB

	// Open streams: in all, for one Grant.Subject, and from one address (or IPv6
	// /64). All are unlimited by default.
	Streams, StreamsPerSubject, StreamsPerAddress int

	// PublishRate is how many updates a second each subject may POST, or each
	// address if there is no subject; unlimited by default. PublishBurst is how
	// many may come at once; a second's worth by default.
	PublishRate  float64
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

// WithLimits changes the limits. Input over one gets an error that names it.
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
