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

// notBeforeLeeway is how long before its "nbf" a token is always accepted. Without it, an issuer whose
// clock is ahead would issue tokens that fail for their first moments.
const notBeforeLeeway = 5 * time.Second

// TrustedKeys is a group of keys, with the roles and the issuer that they are trusted for.
type TrustedKeys struct {
	jose.Set
	Remote *jose.Remote // if set, it is used instead of Set
	Roles  Role
	Issuer string // if set, the only iss that they may sign
}

// An Authority verifies and signs tokens.
type Authority struct {
	Keys     []TrustedKeys
	Audience string // if set, every token must name it
	// Resource is the aud that draft -08 tokens must have. It is also the iss that they must have if
	// their key has no issuer. If it is empty, draft -08 tokens are refused.
	Resource string
	Skew     time.Duration
	MaxBytes int
	Strict   bool // draft -08 only
	Compiler *match.Compiler

	cache cache
}

// VerifyAny returns the rights of the first valid token. If there is none, it returns the error of a
// token that could not be checked, or else that of the first token.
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
	// A publisher sends one token many times, but a subscriber sends its token once per stream.
	version, cacheable := a.version()
	cacheable = cacheable && role == Publisher
	if cacheable {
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

// version identifies the current publisher keys. ok is false if a remote set is due a refresh.
func (a *Authority) version() (newest time.Time, ok bool) {
	for _, trust := range a.Keys {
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
	subject, expires, notBefore := r.identifier(t.claims, "sub"), r.time(t.claims, "exp"), r.time(t.claims, "nbf")
	audience, readRights := a.Audience, claimRights
	if t.modern {
		audience, readRights = a.Resource, detailRights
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
		return nil, fmt.Errorf(`it has expired: its "exp" is %s, and the hub's clock says %s`, formatTime(expires), formatTime(now))
	case now.Add(max(a.Skew, notBeforeLeeway)).Before(notBefore):
		return nil, fmt.Errorf(`it is not valid yet: its "nbf" is %s, and the hub's clock says %s`, formatTime(notBefore), formatTime(now))
	case audience != "" && !slices.Contains(audiences, audience):
		return nil, fmt.Errorf("its audience is not %q: it names %s", audience, quoteAll(audiences))
	}
	rights, err := readRights(t.claims, a.Compiler)
	if err != nil {
		return nil, err
	}
	rights.Subject = subject
	if !expires.IsZero() {
		rights.Expires = expires.Add(a.Skew)
	}
	return rights, nil
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func (a *Authority) issuer(trust TrustedKeys, modern bool) string {
	if modern {
		return cmp.Or(trust.Issuer, a.Resource)
	}
	return trust.Issuer
}
