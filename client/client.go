// Package client talks to any Mercure hub, of any generation: it discovers,
// subscribes and publishes. It also follows Per Resource Events.
//
// Its token goes only to the origins that the caller names, never to one that
// was merely discovered or redirected to.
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

// A Client is safe for concurrent use. Make one with [New].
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

// An Option configures a [Client]. A wrong one is an error from [New].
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

// WithToken sends a token to the hub's origin, and to those of [WithTokenOrigins].
func WithToken(token string) Option {
	return WithTokenSource(func(context.Context) (string, error) { return token, nil })
}

// WithTokenSource is [WithToken] for tokens that expire. The function is called
// for the first request, and again when the token gets a 401.
func WithTokenSource(source func(context.Context) (string, error)) Option {
	return option(source == nil, "the token source is nil", func(c *config) { c.auth.source = source })
}

// WithTokenOrigins names more origins that get the token, like "https://example.com".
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

// WithHTTPClient sets the client that makes requests. Its Timeout does not apply
// to streams.
func WithHTTPClient(client *http.Client) Option {
	return option(client == nil, "the HTTP client is nil", func(c *config) { c.http = *client })
}

// WithProtocol says which draft the hub speaks. By default the client asks as
// drafts up to -07 do, and as -08 does if that is refused.
func WithProtocol(p mercure.Protocol) Option {
	known := p == mercure.Draft04 || p == mercure.Draft05 || p == mercure.Draft07 || p == mercure.Draft08
	return option(!known, "unknown protocol", func(c *config) { c.protocol = p })
}

// WithKeys decrypts every update with the keys, in place of any key set that a
// resource links to.
func WithKeys(keys *encrypt.Keyring) Option {
	return option(keys == nil, "the keyring is nil", func(c *config) { c.keys = keys })
}

// WithIdleTimeout sets how long a server may send nothing, not even a heartbeat,
// before the client gives the connection up. The default is 90 seconds.
func WithIdleTimeout(d time.Duration) Option {
	return option(d <= 0, "the idle timeout must be positive", func(c *config) { c.idleTimeout = d })
}

// WithBackoff sets the delay before reconnecting, which starts at least and
// doubles with each failure up to most, plus up to half at random. The defaults
// are half a second and 30 seconds. A stream's "retry" replaces least.
func WithBackoff(least, most time.Duration) Option {
	return option(least <= 0 || most < least, "the backoff needs 0 < least <= most", func(c *config) { c.minDelay, c.maxDelay = least, most })
}

// WithMaxBytes bounds an event, a notification and a resource. The default is
// 8 MiB. More is [mercure.ErrTooLarge].
func WithMaxBytes(n int) Option {
	return option(n <= 0, "the size limit must be positive", func(c *config) { c.maxBytes = n })
}

// WithLogger logs each failure that the client will try again after. By default
// nothing is logged.
func WithLogger(log *slog.Logger) Option {
	return option(log == nil, "the logger is nil", func(c *config) { c.log = log })
}

// New returns a client of the hub at a URL. The URL may be empty for a client
// that only discovers hubs or watches resources.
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
	// Header may have, say, the Accept that picks a representation, or for Watch
	// a Last-Event-ID to resume from. An Accept-Events takes the place of Deltas.
	Header http.Header
	// Deltas are the media types in which Watch takes deltas, best first.
	Deltas []string
}

func (r Request) header() http.Header {
	h := http.Header{}
	for name, values := range r.Header {
		h[http.CanonicalHeaderKey(name)] = values
	}
	return h
}

// An Error is a server's refusal. With [errors.Is] it matches the mercure
// package's error for its status, such as [mercure.ErrForbidden] for a 403.
type Error struct {
	Status     int
	Message    string        // the start of the reply's body
	RetryAfter time.Duration // if the server said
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
