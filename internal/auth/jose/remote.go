package jose

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/auth/origin"
)

const (
	fetchTimeout     = 5 * time.Second
	maxFetchBytes    = 1 << 20
	freshFor         = 10 * time.Minute
	usableFor        = 24 * time.Hour // how long a set stays in use while its server cannot be reached
	minFetchInterval = 10 * time.Second
)

// A Source says where and how a JWK set is fetched.
type Source struct {
	// URL is the address of the set, or of RFC 8414 metadata that points to it.
	URL string
	// Issuer is the issuer that the metadata must name. Algorithm is the algorithm that every key is
	// pinned to. Either may be empty.
	Issuer, Algorithm string
	AllowHTTP         bool         // allows plain HTTP to hosts other than localhost
	Client            *http.Client // may be nil
	Log               *slog.Logger
}

// A Remote is a JWK set at a URL. It is fetched by the request that needs it,
// so it has no goroutine.
type Remote struct {
	source Source
	client http.Client

	set       atomic.Pointer[cachedSet]
	fetching  chan struct{} // a lock, held during a fetch, that guards the fields below
	lastFetch time.Time     // when the last fetch ended
	err       error         // the result of the last fetch
}

type cachedSet struct {
	Set
	fetchedAt time.Time
}

// hasKeyID reports whether the set has a key with the id, usable or not.
func (f *cachedSet) hasKeyID(id string) bool {
	return id == "" || slices.ContainsFunc(f.Keys, func(k Key) bool { return k.ID == id }) ||
		slices.ContainsFunc(f.Unusable, func(u Unusable) bool { return u.ID == id })
}

// NewRemote returns the set at a source, without fetching it.
func NewRemote(source Source) (*Remote, error) {
	r := &Remote{source: source, fetching: make(chan struct{}, 1)}
	if source.Client != nil {
		r.client = *source.Client
	}
	r.client.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		if len(via) > 3 || req.URL.Host != via[0].URL.Host {
			return errors.New("redirected too often, or to another host")
		}
		return r.checkURL(req.URL.String())
	}
	return r, r.checkURL(source.URL)
}

func (r *Remote) checkURL(address string) error {
	u, err := url.Parse(address)
	if err == nil && u.Host != "" {
		if u.Scheme == "https" || u.Scheme == "http" && (r.source.AllowHTTP || origin.Loopback(u.Host)) {
			return nil
		}
	}
	return errors.New("a key set's URL must start with https://, or http:// for localhost; on a network that you trust, set Key.AllowHTTP")
}

// Keys returns the set, fetching it first if it is stale or has no usable key with the id. An error
// means that the fetch failed, which may be the only reason why the key is missing. The previous set
// is returned with the error if it is still usable.
func (r *Remote) Keys(ctx context.Context, id string) (Set, error) {
	set := r.set.Load()
	hasUsableKey := set != nil && time.Since(set.fetchedAt) < usableFor &&
		(id == "" || slices.ContainsFunc(set.Keys, func(k Key) bool { return k.ID == id }))
	if hasUsableKey && (time.Since(set.fetchedAt) < freshFor || len(r.fetching) > 0) {
		return set.Set, nil
	}
	select {
	case r.fetching <- struct{}{}:
		defer func() { <-r.fetching }()
	case <-ctx.Done():
		return Set{}, ctx.Err()
	}
	if r.lastFetch.IsZero() || time.Since(r.lastFetch) >= minFetchInterval {
		// All requests share this attempt, so one client that disconnects must not cancel it.
		r.err, r.lastFetch = r.refresh(context.WithoutCancel(ctx)), time.Now()
		if r.err != nil {
			r.source.Log.Warn("mercure: a key set cannot be fetched", "error", r.err)
		}
	}
	set = r.set.Load()
	switch {
	case set == nil || time.Since(set.fetchedAt) >= usableFor:
		return Set{}, r.err
	case !set.hasKeyID(id):
		return set.Set, r.err
	}
	return set.Set, nil
}

// Version changes whenever the set does, and is zero when it is due a refresh.
func (r *Remote) Version() time.Time {
	if set := r.set.Load(); set != nil && time.Since(set.fetchedAt) < freshFor {
		return set.fetchedAt
	}
	return time.Time{}
}

func (r *Remote) refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	body, err := r.get(ctx, r.source.URL)
	if err != nil {
		return err
	}
	var document struct {
		Issuer string            `json:"issuer"`
		URL    string            `json:"jwks_uri"`
		Keys   []json.RawMessage `json:"keys"`
	}
	if json.Unmarshal(body, &document) == nil && document.URL != "" {
		if document.Issuer != r.source.Issuer {
			return fmt.Errorf("the metadata is for the issuer %q, and Key.Issuer is %q", document.Issuer, r.source.Issuer)
		}
		if body, err = r.get(ctx, document.URL); err != nil {
			return err
		}
	}
	if json.Unmarshal(body, &document) != nil || document.Keys == nil {
		return errors.New("the reply is not a JWK set")
	}
	set, err := parsePublishedSet(body, r.source.Algorithm)
	if err != nil {
		return err
	}
	var before Set
	if old := r.set.Swap(&cachedSet{set, time.Now()}); old != nil {
		before = old.Set
	}
	set.WarnOfUnusable(r.source.Log, before)
	return nil
}

func (r *Remote) get(ctx context.Context, address string) ([]byte, error) {
	if err := r.checkURL(address); err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/jwk-set+json, application/json, */*;q=0.1")
	req.Close = true // an idle connection's goroutines would outlive the hub
	resp, err := r.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server answered %d", resp.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxFetchBytes+1))
	if len(body) > maxFetchBytes {
		return nil, fmt.Errorf("the reply is over %d bytes", maxFetchBytes)
	}
	return []byte(normalizeText(body)), err
}
