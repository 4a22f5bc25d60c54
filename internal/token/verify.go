package token

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/jose"
	"github.com/mercure/mercure/internal/match"
)

// earlyBy is how early a token may always be used: an issuer whose clock is
// ahead would otherwise mint tokens that fail for their first moments.
const earlyBy = 5 * time.Second

// Trust is a group of keys and what they may vouch for.
type Trust struct {
	Keys   []jose.Key
	Remote *jose.Remote // in place of Keys
	Roles  Role
	Issuer string // if set, the only iss that they may sign
}

// An Authority checks and mints tokens.
type Authority struct {
	Trusts   []Trust
	Audience string // if set, every token must name it
	// Resource is the aud of draft -08 tokens, and the iss of those whose key
	// has no issuer. Without it they are refused.
	Resource string
	Skew     time.Duration
	MaxBytes int
	Strict   bool // draft -08 only
	Compiler *match.Compiler

	cache cache
}

// signed is a compact JWS, decoded but not yet believed.
type signed struct {
	input, signature []byte
	algorithm, keyID string
	typ, issuer      string
	claims           object
	modern           bool // under the rules of draft -08
}

var encoding = base64.RawURLEncoding.Strict()

func decode(text string) (*signed, error) {
	parts := strings.SplitN(text, ".", 4)
	var header, claims object
	if len(parts) != 3 || !decodeObject(parts[0], &header) || !decodeObject(parts[1], &claims) {
		return nil, errors.New("it is not a JWT in compact JWS form")
	}
	signature, err := encoding.DecodeString(parts[2])
	if err != nil {
		return nil, errors.New("its signature is not base64url")
	}
	if header.get("crit").Exists() {
		return nil, errors.New(`it has a "crit" header, and no extension is supported`)
	}
	var r reader
	t := &signed{
		input: []byte(text[:len(parts[0])+1+len(parts[1])]), signature: signature, claims: claims,
		algorithm: r.text(header, "alg"), keyID: r.text(header, "kid"), issuer: r.text(claims, "iss"),
		typ: strings.TrimPrefix(strings.ToLower(r.text(header, "typ")), "application/"),
	}
	// The claims decide, since identity providers gave tokens that type long before draft -08.
	t.modern = claims.get(detailsClaim).Exists() || t.typ == "at+jwt" && !claims.has(claimName) && !claims.has(namespacedClaim)
	return t, r.err
}

func decodeObject(part string, o *object) (ok bool) {
	if b, err := encoding.DecodeString(part); err == nil {
		*o, ok = parseObject(b)
	}
	return ok
}

// Verify returns the rights that a token gives in a role.
func (a *Authority) Verify(ctx context.Context, text string, role Role) (*Rights, error) {
	if len(text) > a.MaxBytes {
		return nil, fault.BadToken.Exceeds("the token's length", a.MaxBytes, "TokenBytes")
	}
	// Publishers send one token many times; a subscriber's comes once a stream.
	version, cacheable := a.version()
	if cacheable = cacheable && role == Publisher; cacheable {
		if rights := a.cache.get(text, version); rights != nil {
			return rights, nil
		}
	}
	rights, err := a.verify(ctx, text, role)
	if refusal, ok := errors.AsType[*fault.Error](err); ok && refusal.Class != fault.Unavailable {
		err = errors.New(refusal.Message)
	} else if ok {
		return nil, err
	}
	if err != nil {
		return nil, fault.BadToken.New("invalid token: " + err.Error())
	}
	if cacheable {
		a.cache.put(text, version, rights)
	}
	return rights, nil
}

// version identifies the keys in force, if they are all fresh.
func (a *Authority) version() (newest time.Time, ok bool) {
	for _, trust := range a.Trusts {
		if trust.Remote == nil || trust.Roles&Publisher == 0 {
			continue
		}
		v := trust.Remote.Version()
		if v.IsZero() {
			return v, false
		}
		if v.After(newest) {
			newest = v
		}
	}
	return newest, true
}

func (a *Authority) verify(ctx context.Context, text string, role Role) (*Rights, error) {
	t, err := decode(text)
	switch {
	case err != nil:
		return nil, err
	case a.Strict && !t.modern:
		return nil, errors.New(`this hub runs Draft08, which takes "at+jwt" tokens with authorization_details and not the mercure claim`)
	case t.modern && t.typ != "at+jwt":
		return nil, errors.New(`a token with authorization_details must have the typ "at+jwt"`)
	case t.modern && a.Resource == "":
		return nil, errors.New(`this hub has no audience to check "at+jwt" tokens against (WithURL or WithAudience)`)
	}
	if err := a.checkSignature(ctx, t, role); err != nil {
		return nil, err
	}

	var r reader
	subject, expires, notBefore := r.text(t.claims, "sub"), r.time(t.claims, "exp"), r.time(t.claims, "nbf")
	audience, read := a.Audience, claimRights
	if t.modern {
		audience, read = a.Resource, detailRights
	}
	if !expires.IsZero() {
		expires = expires.Add(a.Skew)
	}
	switch now := time.Now(); {
	case r.err != nil:
		return nil, r.err
	case expires.IsZero() && t.modern:
		return nil, errors.New(`it has no "exp"`)
	case !expires.IsZero() && !now.Before(expires):
		return nil, errors.New("it has expired")
	case now.Add(max(a.Skew, earlyBy)).Before(notBefore):
		return nil, errors.New(`it is not valid yet ("nbf")`)
	case audience != "" && !slices.Contains(r.audiences(t.claims), audience):
		return nil, fmt.Errorf("its audience is not %q", audience)
	}
	rights, err := read(t.claims, a.Compiler)
	if err != nil {
		return nil, err
	}
	rights.Subject, rights.Expires = subject, expires
	return rights, nil
}

func (a *Authority) issuer(trust Trust, modern bool) string {
	if modern {
		return cmp.Or(trust.Issuer, a.Resource)
	}
	return trust.Issuer
}

// checkSignature tries the keys of the role and the issuer. The key id only
// says when to look for new keys.
func (a *Authority) checkSignature(ctx context.Context, t *signed, role Role) error {
	// The error is about the nearest miss.
	var (
		forRole, forIssuer, forAlgorithm bool
		unreachable                      error
	)
	for _, trust := range a.Trusts {
		if trust.Roles&role == 0 {
			continue
		}
		forRole = true
		if issuer := a.issuer(trust, t.modern); issuer != "" && issuer != t.issuer {
			continue
		}
		forIssuer = true
		keys := trust.Keys
		if trust.Remote != nil {
			var err error
			keys, err = trust.Remote.Keys(ctx, t.keyID)
			unreachable = cmp.Or(unreachable, err)
		}
		for _, key := range keys {
			if key.Uses(t.algorithm) {
				if forAlgorithm = true; key.Verify(t.input, t.signature) {
					return nil
				}
			}
		}
	}
	switch {
	case unreachable != nil:
		return &fault.Error{Class: fault.Unavailable, Message: "the key set cannot be fetched", Cause: unreachable, RetryAfter: 10 * time.Second}
	case !forRole:
		return errors.New("the hub has no key to check it with (WithSecret or WithKeys)")
	case !forIssuer:
		return errors.New("its issuer is not trusted")
	case !forAlgorithm:
		return errors.New("no key uses its algorithm")
	}
	return errors.New("its signature does not match")
}
