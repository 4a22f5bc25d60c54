package jose

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/origin"
)

const (
	fetchTimeout = 5 * time.Second
	fetchBytes   = 1 << 20
	freshFor     = 10 * time.Minute
	usableFor    = 24 * time.Hour // while the server cannot be reached
	throttle     = 10 * time.Second
)

// A Remote is a JWK set at a URL. It is fetched by the request that needs it,
// so it has no goroutine.
type Remote struct {
	url, issuer, algorithm string
	client                 http.Client
	failed                 func(error)

	set      atomic.Pointer[fetched]
	fetching chan struct{} // guards the rest
	tried    time.Time
	err      error
}

type fetched struct {
	keys []Key
	at   time.Time
}

// NewRemote returns the set at a URL, or the one named by the RFC 8414 metadata
// there. client may be nil. failed is told of each fetch that fails.
func NewRemote(address, issuer, algorithm string, client *http.Client, failed func(error)) (*Remote, error) {
	r := &Remote{url: address, issuer: issuer, algorithm: algorithm, failed: failed, fetching: make(chan struct{}, 1)}
	if client != nil {
		r.client = *client
	}
	r.client.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		if len(via) > 3 || req.URL.Host != via[0].URL.Host {
			return errors.New("redirected too often, or to another host")
		}
		return checkURL(req.URL.String())
	}
	return r, checkURL(address)
}

func checkURL(address string) error {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "https" && (u.Scheme != "http" || !origin.Loopback(u.Host)) {
		return errors.New("a key set's URL must start with https://, or http:// for localhost")
	}
	return nil
}

// Keys returns the set, fetching it first if it is old or lacks the id.
func (r *Remote) Keys(ctx context.Context, id string) ([]Key, error) {
	set := r.set.Load()
	has := set != nil && time.Since(set.at) < usableFor &&
		(id == "" || slices.ContainsFunc(set.keys, func(k Key) bool { return k.ID == id }))
	if has && (time.Since(set.at) < freshFor || len(r.fetching) > 0) {
		return set.keys, nil
	}
	select {
	case r.fetching <- struct{}{}:
		defer func() { <-r.fetching }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if r.tried.IsZero() || time.Since(r.tried) >= throttle {
		// A client that hangs up must not use up everyone's attempt.
		r.err, r.tried = r.refresh(context.WithoutCancel(ctx)), time.Now()
		if r.err != nil {
			r.failed(r.err)
		}
	}
	if set = r.set.Load(); set == nil || time.Since(set.at) >= usableFor {
		return nil, r.err
	}
	return set.keys, nil
}

// Version changes whenever the set does, and is zero when it is due a refresh.
func (r *Remote) Version() time.Time {
	if set := r.set.Load(); set != nil && time.Since(set.at) < freshFor {
		return set.at
	}
	return time.Time{}
}

func (r *Remote) refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	body, err := r.get(ctx, r.url)
	if err != nil {
		return err
	}
	var document struct {
		Issuer string            `json:"issuer"`
		URL    string            `json:"jwks_uri"`
		Keys   []json.RawMessage `json:"keys"`
	}
	if json.Unmarshal(body, &document) == nil && document.URL != "" {
		if document.Issuer != r.issuer {
			return fmt.Errorf("the metadata is for the issuer %q, and Key.Issuer is %q", document.Issuer, r.issuer)
		}
		if body, err = r.get(ctx, document.URL); err != nil {
			return err
		}
	}
	if json.Unmarshal(body, &document) != nil || document.Keys == nil {
		return errors.New("the reply is not a JWK set")
	}
	keys, err := parseJSON(body, true)
	if err != nil {
		return err
	}
	set := &fetched{at: time.Now()}
	for _, key := range keys {
		if key, err := key.pin(r.algorithm); err == nil {
			set.keys = append(set.keys, key)
		}
	}
	r.set.Store(set)
	return nil
}

func (r *Remote) get(ctx context.Context, address string) ([]byte, error) {
	if err := checkURL(address); err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	req.Close = true // an idle connection's goroutines would outlive the hub
	resp, err := r.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server answered %d", resp.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, fetchBytes+1))
	if len(body) > fetchBytes {
		return nil, fmt.Errorf("the reply is over %d bytes", fetchBytes)
	}
	return body, err
}
