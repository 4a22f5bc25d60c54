package mercure

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/mercure/mercure/internal/auth/jose"
	"github.com/mercure/mercure/internal/auth/origin"
	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/transport/draft"
)

// A Grant says what a client may do. The application returns one from its authorizer (see
// [WithAuthorizer]), or signs one with [Hub.Token] or [Hub.SetCookie]. The zero Grant
// allows reading public updates, and no publishing.
type Grant struct {
	// Subject identifies the user, for [Hub.Revoke], the per-subject [Limits] and presence.
	Subject string
	// Subscribe selects the topics whose private updates the client may read.
	Subscribe []Selector
	// Publish selects the topics on which the client may publish. Under [Draft04], a token
	// with any Publish selector may also publish public updates on every topic.
	Publish []Selector
	// Payload is encoded as JSON, and shown to anyone who may see this client's presence.
	// It typically holds a display name.
	Payload any
	// Expires is the time at which the hub ends the client's streams. If it is zero, a
	// token expires after an hour, and any other grant does not expire.
	Expires time.Time
}

func (g Grant) internal() (token.Grant, error) {
	t := token.Grant{Subject: g.Subject, Subscribe: specs(g.Subscribe), Publish: specs(g.Publish), Expires: g.Expires}
	if g.Payload != nil {
		payload, err := json.Marshal(g.Payload)
		if err != nil {
			return t, fault.Invalid.Wrap("the grant's payload has no JSON form", err)
		}
		if string(payload) != "null" {
			t.Payload = payload
		}
	}
	return t, nil
}

func (h *Hub) rights(g Grant) (*token.Rights, error) {
	t, err := g.internal()
	if err != nil {
		return nil, err
	}
	return t.Compile(&h.compiler)
}

// A Key verifies tokens. A secret or private key can also sign them. Set exactly one of
// Secret, Material and URL.
type Key struct {
	// Secret is an HMAC key, used byte for byte.
	Secret []byte
	// Material is the content of a key file. It may be a JWK, a JWK set, or a public or
	// private RSA, ECDSA or Ed25519 key. Such a key may be in PEM or DER, as PKIX, PKCS#1,
	// PKCS#8, SEC 1 or a certificate. In a JWK set, keys of unknown types are ignored.
	Material []byte
	// URL is the https address of a JWK set, or of RFC 8414 metadata that points to one.
	// The hub fetches it when it is first needed, and every ten minutes while it is in use.
	// A token with an unknown "kid" also causes a fetch, at most once per ten seconds.
	URL string
	// AllowHTTP allows URL to use plain http for a host other than localhost, such as one
	// on a private network. Anyone who can tamper with that traffic can then forge any
	// token.
	AllowHTTP bool
	// Client fetches URL. The default behaves like [http.DefaultClient].
	Client *http.Client

	// Algorithm is the only signing algorithm that the key is used with. The default is the
	// algorithm that a JWK names. Otherwise it depends on the key's type: HS256, RS256,
	// EdDSA, or the ECDSA algorithm for the key's curve.
	Algorithm string
	// ID is the "kid" header of the tokens that the key signs.
	ID string
	// Issuer, if set, restricts the key to tokens with this "iss" claim.
	Issuer string
	// Role restricts the key to the tokens of publishers or of subscribers. By default the
	// key is used for both.
	Role Role
}

// A Role is the kind of client whose tokens a [Key] verifies and signs.
type Role int

// The values of [Key.Role]. The zero Role means both.
const (
	Subscribers Role = iota + 1
	Publishers
)

func (h *Hub) setUpTokens() error {
	a := &h.authority
	a.Audience, a.Resource, a.Skew = h.audience, h.audience, h.skew
	a.MaxBytes, a.Strict, a.Compiler = h.limits.TokenBytes, h.rules.Strict, &h.compiler
	if a.Resource == "" && h.url.IsAbs() {
		a.Resource = h.url.String()
	}
	if a.Strict && a.Resource == "" && len(h.keys) > 0 {
		return errors.New("Draft08 tokens need an audience; pass the hub's absolute URL to WithURL, or use WithAudience")
	}
	for i, key := range h.keys {
		trust, err := h.trustedKeys(key)
		if err != nil && len(h.keys) > 1 {
			return fmt.Errorf("key %d: %w", i+1, err)
		} else if err != nil {
			return err
		}
		a.Keys = append(a.Keys, trust)
	}
	if h.grantCheck != nil && len(h.keys) == 0 {
		h.log.Warn("mercure: WithGrantCheck is for tokens, and the hub has no key, so it will never be called")
	}
	h.tokenSources = token.Sources{Cookies: h.rules.Cookies, Query: h.queryToken || h.rules.QueryToken, Malformed: fault.BadToken}
	if h.cookie.Name != "" {
		h.tokenSources.Cookies = []string{h.cookie.Name}
	}
	if h.rules.Strict {
		h.tokenSources.Malformed = fault.MalformedCredentials
	}
	return nil
}

func (h *Hub) trustedKeys(k Key) (t token.TrustedKeys, err error) {
	roles, ok := map[Role]token.Role{0: token.Subscriber | token.Publisher, Subscribers: token.Subscriber, Publishers: token.Publisher}[k.Role]
	t = token.TrustedKeys{Roles: roles, Issuer: cmp.Or(k.Issuer, h.issuer)}
	switch {
	case !ok:
		err = errors.New("a key's Role is Publishers, Subscribers or zero")
	case min(len(k.Secret), 1)+min(len(k.Material), 1)+min(len(k.URL), 1) != 1:
		err = errors.New("a key needs exactly one of Secret, Material and URL, and it must not be empty")
	case k.URL != "":
		t.Remote, err = jose.NewRemote(jose.Source{
			URL: k.URL, Issuer: t.Issuer, Algorithm: k.Algorithm, AllowHTTP: k.AllowHTTP, Client: k.Client, Log: h.log,
		})
	case len(k.Material) > 0:
		t.Set, err = jose.Parse(k.Material, k.Algorithm)
		t.WarnOfUnusable(h.log, jose.Set{})
	default:
		if bytes.HasSuffix(k.Secret, []byte("\n")) || bytes.HasPrefix(k.Secret, []byte("\ufeff")) {
			h.log.Warn("mercure: the secret ends with a line break or starts with a byte-order mark, which counts as part of it")
		}
		t.Keys = make([]jose.Key, 1)
		t.Keys[0], err = jose.Secret(k.Secret, k.Algorithm)
	}
	for i := range t.Keys {
		t.Keys[i].ID = cmp.Or(k.ID, t.Keys[i].ID)
	}
	return t, err
}

func (h *Hub) noCredentials(r *http.Request) error {
	advice := "the hub has no way to check any (WithAuthorizer or WithSecret; to subscribe without, WithAnonymous)"
	if h.authorizer != nil {
		advice = "log in"
	} else if len(h.keys) > 0 {
		advice = h.tokenSources.MissingTokenHint(r)
	}
	return fault.NoCredentials.New("the request has no credentials: " + advice)
}

// authenticate returns the rights of a request, which are anonymous only if it
// has no credentials and may go without.
func (h *Hub) authenticate(r *http.Request, role token.Role) (*token.Rights, error) {
	rights, err := h.identify(r, role)
	if rights == token.Anonymous && (!h.anonymous || role == token.Publisher) {
		return nil, h.noCredentials(r)
	}
	return rights, err
}

// requireSubscriber returns the rights of a subscriber that must not be anonymous.
func (h *Hub) requireSubscriber(r *http.Request) (*token.Rights, error) {
	rights, err := h.identify(r, token.Subscriber)
	if rights == token.Anonymous {
		return nil, h.noCredentials(r)
	}
	return rights, err
}

func (h *Hub) identify(r *http.Request, role token.Role) (*token.Rights, error) {
	found, err := h.credentials(r)
	switch {
	case err != nil:
		return nil, err
	case found.Tokens == nil && h.authorizer == nil && token.HasSchemelessJWT(r):
		// To pass it over would be to serve its holder as anonymous, and say nothing.
		return nil, fault.NoCredentials.New(`the Authorization header must have "Bearer " before the token`)
	case found.Tokens == nil && h.authorizer == nil:
		return token.Anonymous, nil
	}
	if role == token.Publisher && !found.Explicit {
		if err := h.origins.CheckCSRF(r); err != nil {
			return nil, err
		}
	}
	if found.Tokens == nil {
		return h.askAuthorizer(r)
	}
	// A header of another scheme may be the application's own, and comes before a cookie.
	if h.authorizer != nil && !found.Explicit && r.Header.Get("Authorization") != "" {
		if rights, err := h.askAuthorizer(r); rights != token.Anonymous {
			return rights, err
		}
	}
	rights, err := h.authority.VerifyAny(r.Context(), found.Tokens, role)
	if err != nil || h.grantCheck == nil {
		return rights, err
	}
	return h.checkGrant(r.Context(), rights, role)
}

func (h *Hub) checkGrant(ctx context.Context, rights *token.Rights, role token.Role) (*token.Rights, error) {
	signed := rights.Grant()
	grant := Grant{Subject: signed.Subject, Subscribe: selectorsOf(signed.Subscribe), Publish: selectorsOf(signed.Publish), Expires: signed.Expires}
	if signed.Payload != nil {
		grant.Payload = signed.Payload
	}
	grant, err := h.grantCheck(ctx, grant)
	switch {
	case errors.Is(err, ErrUnauthorized) && h.anonymous && role == token.Subscriber:
		return token.Anonymous, nil
	case errors.Is(err, ErrUnauthorized):
		return nil, fault.BadToken.Wrap("the application no longer accepts the token", err)
	}
	if err := refusalOf("the grant check", grant, err); err != nil {
		return nil, err
	}
	revised, err := grant.internal()
	if raw, ok := grant.Payload.(json.RawMessage); ok && bytes.Equal(raw, signed.Payload) {
		revised.Payload = raw // and not as it is encoded again
	}
	if err == nil {
		rights, err = rights.Revise(revised, &h.compiler)
	}
	if err != nil {
		return nil, fault.Internal.Wrap("the grant check returned a grant that is not valid", err)
	}
	return rights, nil
}

// refusalOf returns the refusal, if there is one, in what a function of the application's has returned.
func refusalOf(function string, grant Grant, err error) error {
	switch {
	case errors.Is(err, ErrForbidden):
		return fault.Forbidden.Wrap("the application refused the request", err)
	case err != nil:
		return fault.Internal.Wrap(function+" failed", err)
	case !grant.Expires.IsZero() && !time.Now().Before(grant.Expires):
		return fault.BadToken.New("the session has expired")
	}
	return nil
}

func (h *Hub) credentials(r *http.Request) (token.Credentials, error) {
	if h.authorizer != nil && len(h.keys) == 0 {
		return token.Credentials{Explicit: token.HasBearer(r)}, nil // any token is the application's own
	}
	return h.tokenSources.Find(r)
}

func (h *Hub) askAuthorizer(r *http.Request) (*token.Rights, error) {
	grant, err := h.authorizer(r)
	if errors.Is(err, ErrUnauthorized) {
		return token.Anonymous, nil
	}
	if err := refusalOf("the authorizer", grant, err); err != nil {
		return nil, err
	}
	rights, err := h.rights(grant)
	if err != nil {
		return nil, fault.Internal.Wrap("the authorizer returned a grant that is not valid", err)
	}
	rights.FromSession = !token.HasBearer(r)
	return rights, nil
}

// Token signs a grant, and returns a JSON Web Token in the format of the hub's protocol. It
// uses the first secret or private key whose Role covers the grant.
//
// If the token's format would make a selector match more topics than it should, Token
// returns [ErrInvalid]. So Exact("/users/"+name) is safe with any name. Only [Draft08]
// tokens can contain URL Patterns, and only tokens of the other drafts can contain
// templates.
func (h *Hub) Token(g Grant) (string, error) {
	if g.Expires.IsZero() {
		g.Expires = time.Now().Add(time.Hour)
	}
	t, err := g.internal()
	if err != nil {
		return "", err
	}
	return h.authority.Sign(t)
}

// SetCookie signs a grant, and sets the token as the cookie that the browser sends to the
// hub. The cookie is HttpOnly and, by default, SameSite=Strict (see [WithCookie]). It is
// Secure, except on http://localhost or if [WithURL] was given an http URL.
//
// All the tabs of a browser share one such cookie, and each call replaces it. So grant
// everything that the user may read, and not only the topics of one page. Otherwise a page
// stops receiving its private updates when it reconnects with another page's cookie. The
// browser module of package web detects that, but a plain EventSource does not.
//
// The cookie lasts for the browser's session, even after its token expires. A page with an
// expired token therefore gets a 401, instead of silently continuing as an anonymous
// subscriber.
func (h *Hub) SetCookie(w http.ResponseWriter, r *http.Request, g Grant) error {
	text, err := h.Token(g)
	if err != nil {
		return err
	}
	c := h.newCookie(r)
	if n := len(c.Name) + len(text); n > 4096 {
		return fault.TooLarge.New(fmt.Sprintf("the cookie would have %d bytes, and browsers drop one over 4096; grant fewer selectors, or use WithAuthorizer", n))
	}
	if w.Header().Get(draft.GrantHeader) != "" {
		h.log.WarnContext(r.Context(), "mercure: SetCookie was called twice for one reply, and the browser keeps only the last grant; put all the selectors in one")
	}
	if c.Secure && origin.IsPlainHTTP(r) && !origin.Loopback(r.Host) && h.url.Scheme != "https" {
		h.warnDroppedCookie.Do(func() {
			h.log.Warn("mercure: SetCookie was called for a request over plain HTTP, where browsers drop a Secure cookie, so the page will get no private update; " +
				"use HTTPS, or pass the hub's URL, with its scheme, to WithURL")
		})
	}
	c.Value = text
	http.SetCookie(w, c)
	// The browser module reads this, to tell the cookie from one that another tab sets.
	if rights, err := h.authority.VerifyAny(r.Context(), []string{text}, token.Subscriber); err == nil {
		w.Header().Set(draft.GrantHeader, rights.Fingerprint())
	}
	return nil
}

// ClearCookie removes the cookie that [Hub.SetCookie] set. It does not end open streams. To
// end them, call [Hub.Revoke].
func (h *Hub) ClearCookie(w http.ResponseWriter, r *http.Request) {
	c := h.newCookie(r)
	c.MaxAge = -1
	http.SetCookie(w, c)
	w.Header().Del(draft.GrantHeader)
}

func (h *Hub) newCookie(r *http.Request) *http.Cookie {
	c := &http.Cookie{
		Name: h.tokenSources.Cookies[0], Domain: h.cookie.Domain, Path: cmp.Or(h.cookie.Path, h.url.Path),
		SameSite: cmp.Or(h.cookie.SameSite, http.SameSiteStrictMode), Partitioned: h.cookie.Partitioned, HttpOnly: true,
	}
	// Behind a proxy that rewrites Host, every request seems to be for localhost.
	local := r.TLS == nil && origin.Loopback(r.Host) && !origin.IsProxied(r) && h.url.Scheme != "https"
	plain := local || h.url.Scheme == "http" && origin.IsPlainHTTP(r)
	c.Secure = !plain || c.Name[0] == '_' || c.SameSite == http.SameSiteNoneMode || c.Partitioned // browsers insist for these
	return c
}

// Revoke ends every stream and subscription whose grant has the subject, on all nodes. Each
// of them has one second to receive the updates that were published before the call, and
// receives none that are published after it. A client that is not reading is then
// disconnected.
//
// Revoke does not invalidate tokens or sessions, so a client with valid credentials can
// reconnect. Before you call it, end the user's session, or change the grant that your
// [WithAuthorizer] or [WithGrantCheck] function returns.
func (h *Hub) Revoke(ctx context.Context, subject string) error {
	if subject == "" {
		return fault.Invalid.New("the subject to revoke is empty")
	}
	err := h.journal.Append(ctx, record.New(record.Revocation, record.Update{}, subject))
	h.warnIfCanceled(ctx, err, "subject", subject)
	return err
}

// Guard returns a handler that passes a GET or HEAD request to next only if the request's
// grant allows reading the topic's private updates. Mount it under the hub's path, because
// by default browsers send the token cookie only there. The response has "Cache-Control:
// no-store", unless next changes that header.
func (h *Hub) Guard(topic string, next http.Handler) http.Handler {
	topics := match.NewTopics(topic)
	return h.readOnly(func(w http.ResponseWriter, r *http.Request) error {
		rights, err := h.requireSubscriber(r)
		if err != nil {
			return err
		}
		if !rights.Subscribe.MatchesAny(topics) {
			return fault.Forbidden.New("no right to subscribe to " + fault.Quote(topic))
		}
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
		return nil
	})
}
