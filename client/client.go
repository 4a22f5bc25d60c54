// Package client is a Go client for any Mercure hub, under any draft of the protocol. It
// discovers hubs, subscribes and publishes. It can also watch resources that support Per
// Resource Events (see package prep). Code in the same process as the hub does not need
// this package, and can call the hub's methods directly.
//
// The client sends its token only to the origins that the caller names. It never sends it
// to an origin that it only discovered or was redirected to.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/encrypt"
	"github.com/mercure/mercure/internal/auth/origin"
)

// A Client makes HTTP requests to hubs and resources. It is safe for concurrent use. Create
// one with [New].
type Client struct{ config }

type config struct {
	hub      string
	http     http.Client
	auth     authorizer
	protocol mercure.Protocol // zero means detect it
	keys     *encrypt.Keyring
	log      *slog.Logger

	idleTimeout, minDelay, maxDelay time.Duration
	maxBytes                        int
}

// An Option configures a [Client]. [New] returns an error if an option is invalid.
type Option func(*config) error

func option(isInvalid bool, problem string, apply func(*config)) Option {
	return func(c *config) error {
		if isInvalid {
			return errors.New(problem)
		}
		apply(c)
		return nil
	}
}

// WithToken sets a bearer token. The client sends it to the origin of the hub's URL, and to
// the origins given to [WithTokenOrigins]. By default it sends no token.
func WithToken(token string) Option {
	return WithTokenSource(func(context.Context) (string, error) { return token, nil })
}

// WithTokenSource is like [WithToken], for tokens that expire. The client calls source
// before its first request, and again whenever the token is refused with a 401.
func WithTokenSource(source func(context.Context) (string, error)) Option {
	return option(source == nil, "the token source is nil", func(c *config) { c.auth.source = source })
}

// WithTokenOrigins lists additional origins that may receive the token, such as
// "https://example.com". By default only the hub's origin receives it.
func WithTokenOrigins(origins ...string) Option {
	return func(c *config) error {
		for _, o := range origins {
			u, err := url.Parse(o)
			if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
				return fmt.Errorf("%q is not an http or https URL", o)
			}
			c.auth.origins[origin.Of(u)] = true
		}
		return nil
	}
}

// WithHTTPClient sets the HTTP client that makes the requests. Its Timeout does not apply
// to streams. For those, see [WithIdleTimeout].
func WithHTTPClient(client *http.Client) Option {
	return option(client == nil, "the HTTP client is nil", func(c *config) { c.http = *client })
}

// WithProtocol sets the draft that the hub uses. By default the client first subscribes in
// the format of drafts up to -07, and tries the format of draft -08 if the hub refuses
// that.
func WithProtocol(p mercure.Protocol) Option {
	known := p == mercure.Draft04 || p == mercure.Draft05 || p == mercure.Draft07 || p == mercure.Draft08
	return option(!known, "unknown protocol", func(c *config) { c.protocol = p })
}

// WithKeys decrypts every update with the given keys. By default the client decrypts only
// with a key set that the resource links to, or that [Filter.KeySet] gives. These keys take
// precedence over both.
func WithKeys(keys *encrypt.Keyring) Option {
	return option(keys == nil, "the keyring is nil", func(c *config) { c.keys = keys })
}

// WithIdleTimeout sets how long a server may send nothing, not even a heartbeat, before the
// client closes the connection. The default is 90 seconds. Keep it longer than the hub's
// heartbeat interval.
func WithIdleTimeout(d time.Duration) Option {
	return option(d <= 0, "the idle timeout must be positive", func(c *config) { c.idleTimeout = d })
}

// WithBackoff sets the delay before reconnecting. The first delay is least, and it doubles
// after each failure until it reaches most. Up to 50% is added at random. The defaults are
// 500 ms and 30 seconds. If a stream sends a "retry" field, its value replaces least.
func WithBackoff(least, most time.Duration) Option {
	return option(least <= 0 || most < least, "the backoff needs 0 < least <= most", func(c *config) { c.minDelay, c.maxDelay = least, most })
}

// WithMaxBytes limits the size of an event, a notification or a resource. A larger one
// causes [mercure.ErrTooLarge]. The default is 8 MiB.
func WithMaxBytes(n int) Option {
	return option(n <= 0, "the size limit must be positive", func(c *config) { c.maxBytes = n })
}

// WithLogger logs each failure that the client retries. By default nothing is logged.
func WithLogger(log *slog.Logger) Option {
	return option(log == nil, "the logger is nil", func(c *config) { c.log = log })
}

// New returns a client for the hub at hubURL. The URL may be empty if the client only
// discovers hubs or watches resources.
func New(hubURL string, options ...Option) (*Client, error) {
	c := &Client{config{
		hub: hubURL, log: slog.New(slog.DiscardHandler),
		idleTimeout: 90 * time.Second, minDelay: 500 * time.Millisecond, maxDelay: 30 * time.Second, maxBytes: 8 << 20,
	}}
	c.auth.origins, c.auth.renewing = map[string]bool{}, make(chan struct{}, 1)
	if hubURL != "" {
		options = append([]Option{WithTokenOrigins(hubURL)}, options...)
	}
	for _, option := range options {
		if err := option(&c.config); err != nil {
			return nil, fmt.Errorf("client: %w", err)
		}
	}
	if c.auth.source != nil && len(c.auth.origins) == 0 {
		return nil, errors.New("client: the token would go nowhere; pass the hub's URL, or WithTokenOrigins")
	}
	c.auth.next = cmp.Or(c.http.Transport, http.DefaultTransport)
	c.http.Transport, c.http.CheckRedirect = &c.auth, c.auth.checkRedirect(c.http.CheckRedirect)
	return c, nil
}

// A Request is a GET of a resource, for [Client.Discover] and [Client.Watch].
type Request struct {
	URL string
	// Header holds additional request headers, such as Accept, or for Watch, a
	// Last-Event-ID to resume from. An Accept-Events header overrides Deltas.
	Header http.Header
	// Deltas lists the media types in which Watch accepts deltas (descriptions of a
	// change), in order of preference.
	Deltas []string
}

func (r Request) header() http.Header {
	h := http.Header{}
	for name, values := range r.Header {
		h[http.CanonicalHeaderKey(name)] = values
	}
	return h
}

// An Error is an HTTP response with which a server refused a request. With [errors.Is] it
// matches the mercure package's error for its status, such as [mercure.ErrForbidden] for a
// 403.
type Error struct {
	// Status is the HTTP status code.
	Status int
	// Message is the beginning of the response's body.
	Message string
	// RetryAfter is the delay from the Retry-After header, or zero if there is none.
	RetryAfter time.Duration
}

// Error returns the status and the message.
func (e *Error) Error() string {
	return fmt.Sprintf("client: the server answered %d %q", e.Status, e.Message)
}

// Unwrap returns the mercure package's error for the status, or nil.
func (e *Error) Unwrap() error {
	if e.Status >= http.StatusInternalServerError {
		return mercure.ErrUnavailable
	}
	return map[int]error{
		http.StatusBadRequest: mercure.ErrInvalid, http.StatusUnsupportedMediaType: mercure.ErrInvalid,
		http.StatusUnauthorized: mercure.ErrUnauthorized, http.StatusForbidden: mercure.ErrForbidden,
		http.StatusRequestEntityTooLarge: mercure.ErrTooLarge, http.StatusTooManyRequests: mercure.ErrTooMany,
	}[e.Status]
}

func responseError(resp *http.Response) *Error {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 512))
	e, wait := &Error{Status: resp.StatusCode, Message: strings.TrimSpace(string(body))}, resp.Header.Get("Retry-After")
	if date, err := http.ParseTime(wait); err == nil {
		e.RetryAfter = time.Until(date)
	} else {
		e.RetryAfter, _ = time.ParseDuration(wait + "s")
	}
	return e
}

func invalid(problem string) error { return fmt.Errorf("client: %s: %w", problem, mercure.ErrInvalid) }

func (c *Client) tooLarge() error {
	return fmt.Errorf("client: the server sent more than %d bytes at once (WithMaxBytes): %w", c.maxBytes, mercure.ErrTooLarge)
}

func (c *Client) readAll(r io.Reader) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r, int64(c.maxBytes)))
	if n, _ := io.CopyN(io.Discard, r, 1); err == nil && n > 0 {
		return nil, c.tooLarge()
	}
	return body, err
}
