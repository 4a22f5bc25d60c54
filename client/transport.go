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

// authorizer adds the token to each request by that request's own origin, so no
// redirect can carry it elsewhere.
type authorizer struct {
	next     http.RoundTripper
	origins  map[string]bool
	source   func(context.Context) (string, error)
	token    atomic.Pointer[string]
	renewing chan struct{}
}

// renew replaces the token, unless someone else has since it was stale.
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
		a.token.Store(new(strings.TrimSpace(token))) // one read from a file ends with a line break
	}
	return a.token.Load(), nil
}

func (a *authorizer) RoundTrip(r *http.Request) (resp *http.Response, err error) {
	if a.source == nil || !a.origins[origin.Of(r.URL)] {
		return a.next.RoundTrip(r)
	}
	send := func(token string) (resp *http.Response, err error) {
		r := r.Clone(r.Context())
		if r.Header.Set("Authorization", "Bearer "+token); r.GetBody != nil {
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
	if _ = resp.Body.Close(); err != nil {
		return nil, err
	}
	return send(*fresh)
}

// redirects stops an update from being sent to a stranger, or turned into a GET
// that would pass for a success.
func (a *authorizer) redirects(theirs func(*http.Request, []*http.Request) error) func(*http.Request, []*http.Request) error {
	return func(r *http.Request, via []*http.Request) error {
		switch {
		case len(via) >= 10, via[0].Method == http.MethodPost && (r.Method != http.MethodPost || !a.origins[origin.Of(r.URL)]):
			return http.ErrUseLastResponse
		case theirs != nil:
			return theirs(r, via)
		}
		return nil
	}
}

var errSilent = errors.New("the server has been silent for too long (WithIdleTimeout)")

// do sends a request whose reply must be a 2xx. A stream is exempt from the HTTP
// client's timeout, but nothing is from the idle timeout.
func (c *Client) do(ctx context.Context, method, address, body string, header http.Header, stream bool) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	watched := &watchedBody{cancel: cancel, idle: c.idle, timer: time.AfterFunc(c.idle, func() { cancel(errSilent) })}
	defer watched.timer.Stop()
	r, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(body))
	if err != nil || r.URL.Host == "" || r.URL.Scheme != "http" && r.URL.Scheme != "https" {
		cancel(nil)
		return nil, invalid(fmt.Sprintf("%q is not an http or https URL", address))
	}
	client := c.http
	if r.Header = header; stream {
		client.Timeout = 0
	}
	resp, err := client.Do(r)
	if err != nil {
		cancel(nil)
		return nil, fmt.Errorf("client: %w", err)
	}
	watched.ReadCloser, resp.Body = resp.Body, watched
	if resp.StatusCode/100 != 2 {
		defer resp.Body.Close()
		return nil, refusal(resp)
	}
	if _, has := eventFields(resp.Header)["protocol"]; has && header["Accept-Events"] == nil {
		_ = resp.Body.Close()
		return nil, invalid("the reply is to a request for notifications, which was not made; a cache may have ignored Vary")
	}
	return resp, nil
}

// watchedBody runs its timer only during a read, so a slow consumer is not taken
// for a silent server.
type watchedBody struct {
	io.ReadCloser
	cancel context.CancelCauseFunc
	idle   time.Duration
	timer  *time.Timer
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.timer.Reset(b.idle)
	defer b.timer.Stop()
	return b.ReadCloser.Read(p)
}

func (b *watchedBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}
