package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/auth/origin"
)

// authorizer adds the token to a request only if that request's own origin is allowed, so a redirect
// cannot leak the token.
type authorizer struct {
	next     http.RoundTripper
	origins  map[string]bool
	source   func(context.Context) (string, error)
	token    atomic.Pointer[string]
	renewing chan struct{} // a lock, held while source is called
}

// renew replaces the stale token, unless another goroutine has already replaced it.
func (a *authorizer) renew(ctx context.Context, stale *string) (*string, error) {
	select {
	case a.renewing <- struct{}{}:
		defer func() { <-a.renewing }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if a.token.Load() == stale {
		token, err := a.source(ctx)
		if err != nil {
			return nil, fmt.Errorf("getting a token: %w", err)
		}
		a.token.Store(new(strings.TrimSpace(token))) // a token read from a file ends with a line break
	}
	return a.token.Load(), nil
}

func (a *authorizer) RoundTrip(r *http.Request) (resp *http.Response, err error) {
	if a.source == nil || !a.origins[origin.Of(r.URL)] {
		return a.next.RoundTrip(r)
	}
	send := func(token string) (resp *http.Response, err error) {
		r := r.Clone(r.Context())
		r.Header.Set("Authorization", "Bearer "+token)
		if r.GetBody != nil {
			if r.Body, err = r.GetBody(); err != nil {
				return nil, err
			}
		}
		return a.next.RoundTrip(r)
	}
	token := a.token.Load()
	if token == nil {
		if token, err = a.renew(r.Context(), nil); err != nil {
			return nil, err
		}
	}
	if resp, err = send(*token); err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	fresh, err := a.renew(r.Context(), token)
	if err == nil && *fresh == *token {
		return resp, nil
	}
	_ = resp.Body.Close()
	if err != nil {
		return nil, err
	}
	return send(*fresh)
}

// checkRedirect returns a redirect policy that wraps the caller's. It stops an update from being sent
// to an origin that is not allowed, or turned into a GET that would look like a success.
func (a *authorizer) checkRedirect(callerPolicy func(*http.Request, []*http.Request) error) func(*http.Request, []*http.Request) error {
	return func(r *http.Request, via []*http.Request) error {
		switch {
		case len(via) >= 10, via[0].Method == http.MethodPost && (r.Method != http.MethodPost || !a.origins[origin.Of(r.URL)]):
			return http.ErrUseLastResponse
		case callerPolicy != nil:
			return callerPolicy(r, via)
		}
		return nil
	}
}

var errIdleTimeout = errors.New("the server has been silent for too long (WithIdleTimeout)")

// do sends a request whose reply must be a 2xx. A stream is exempt from the HTTP client's timeout. The
// idle timeout applies to every request.
func (c *Client) do(ctx context.Context, method, address, body string, header http.Header, stream bool) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	timedBody := &idleTimeoutBody{cancel: cancel, idle: c.idleTimeout, timer: time.AfterFunc(c.idleTimeout, func() { cancel(errIdleTimeout) })}
	defer timedBody.timer.Stop()
	r, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(body))
	if err != nil || r.URL.Host == "" || r.URL.Scheme != "http" && r.URL.Scheme != "https" {
		cancel(nil)
		return nil, invalid(fmt.Sprintf("%q is not an http or https URL", address))
	}
	client := c.http
	r.Header = header
	if stream {
		client.Timeout = 0
	}
	resp, err := client.Do(r)
	if err != nil {
		cancel(nil)
		return nil, fmt.Errorf("client: %w", err)
	}
	timedBody.ReadCloser, resp.Body = resp.Body, timedBody
	if resp.StatusCode/100 != 2 {
		defer resp.Body.Close()
		return nil, responseError(resp)
	}
	if _, has := eventFields(resp.Header)["protocol"]; has && header["Accept-Events"] == nil {
		_ = resp.Body.Close()
		return nil, invalid("the reply is to a request for notifications, which was not made; a cache may have ignored Vary")
	}
	return resp, nil
}

// idleTimeoutBody runs its timer only during a read, so a slow consumer is not mistaken for a silent
// server.
type idleTimeoutBody struct {
	io.ReadCloser
	cancel context.CancelCauseFunc
	idle   time.Duration
	timer  *time.Timer
}

func (b *idleTimeoutBody) Read(p []byte) (int, error) {
	b.timer.Reset(b.idle)
	defer b.timer.Stop()
	return b.ReadCloser.Read(p)
}

func (b *idleTimeoutBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}
