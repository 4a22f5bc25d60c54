package token

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mercure/mercure/internal/auth/jose"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// earlyBy is how early a token may always be used: an issuer whose clock is
// ahead would otherwise mint tokens that fail for their first moments.
const earlyBy = 5 * time.Second

// Trust is a group of keys and what they may vouch for.
type Trust struct {
	jose.Set
	Remote *jose.Remote // in place of Set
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

// VerifyAny returns the rights of the first good token. Without one, the refusal
// is that of a token which could not be checked, or else of the first.
func (a *Authority) VerifyAny(ctx context.Context, tokens []string, role Role) (*Rights, error) {
	var refusal error
	for _, text := range tokens {
		rights, err := a.verifyCached(ctx, text, role)
		if err == nil {
			return rights, nil
		}
		if refusal == nil || errors.Is(err, fault.ErrUnavailable) {
			refusal = err
		}
	}
	return nil, refusal
}

// verifyCached returns the rights that a token gives in a role.
func (a *Authority) verifyCached(ctx context.Context, text string, role Role) (*Rights, error) {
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
		return nil, errors.New(`a token with authorization_details must have the typ "at+jwt", not ` + fault.Quote(t.typ))
	case t.modern && a.Resource == "":
		return nil, errors.New(`this hub has no audience to check "at+jwt" tokens against (WithURL or WithAudience)`)
	}
	if err := a.checkSignature(ctx, t, role); err != nil {
		return nil, err
	}

	var r reader
	subject, expires, notBefore := r.name(t.claims, "sub"), r.time(t.claims, "exp"), r.time(t.claims, "nbf")
	audience, read := a.Audience, claimRights
	if t.modern {
		audience, read = a.Resource, detailRights
	}
	var audiences []string
	if audience != "" {
		audiences = r.audiences(t.claims)
	}
	switch now := time.Now(); {
	case r.err != nil:
		return nil, r.err
	case expires.IsZero() && t.modern:
		return nil, errors.New(`it has no "exp"`)
	case !expires.IsZero() && !now.Before(expires.Add(a.Skew)):
		return nil, fmt.Errorf(`it has expired: its "exp" is %s, and the hub's clock says %s`, stamp(expires), stamp(now))
	case now.Add(max(a.Skew, earlyBy)).Before(notBefore):
		return nil, fmt.Errorf(`it is not valid yet: its "nbf" is %s, and the hub's clock says %s`, stamp(notBefore), stamp(now))
	case audience != "" && !slices.Contains(audiences, audience):
		return nil, fmt.Errorf("its audience is not %q: it names %s", audience, quoteAll(audiences))
	}
	rights, err := read(t.claims, a.Compiler)
	if err != nil {
		return nil, err
	}
	rights.Subject = subject
	if !expires.IsZero() {
		rights.Expires = expires.Add(a.Skew)
	}
	return rights, nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func (a *Authority) issuer(trust Trust, modern bool) string {
	if modern {
		return cmp.Or(trust.Issuer, a.Resource)
	}
	return trust.Issuer
}
