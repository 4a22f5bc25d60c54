package token

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/auth/jose"
	"github.com/mercure/mercure/internal/fault"
)

// A search is what was tried for a token that no key verifies.
type search struct {
	issuers     []string // those that the role's keys vouch for, and the token does not name
	forIssuer   bool     // some keys are for the role and the issuer
	tried       jose.Set // those keys, and the ones passed over beside them
	fetched     bool     // one of their sets is fetched, so that key ids mean something
	unreachable error    // why a set that may have the key could not be fetched
}

// checkSignature tries the keys of the role and the issuer. The key id only
// says when to look for new keys.
func (a *Authority) checkSignature(ctx context.Context, t *signed, role Role) error {
	var s search
	for _, trust := range a.Trusts {
		if trust.Roles&role == 0 {
			continue
		}
		if issuer := a.issuer(trust, t.modern); issuer != "" && issuer != t.issuer {
			s.issuers = append(s.issuers, issuer)
			continue
		}
		s.forIssuer = true
		set := trust.Set
		if trust.Remote != nil {
			var err error
			set, err = trust.Remote.Keys(ctx, t.keyID)
			s.fetched, s.unreachable = true, cmp.Or(s.unreachable, err)
		}
		if t.signedBy(set.Keys) {
			return nil
		}
		s.tried.Keys = append(s.tried.Keys, set.Keys...)
		s.tried.Unusable = append(s.tried.Unusable, set.Unusable...)
	}
	for _, trust := range a.Trusts {
		if trust.Roles&role == 0 && t.signedBy(trust.Keys) {
			return fmt.Errorf("its signature is that of a key for %v only (Key.Role)", trust.Roles)
		}
	}
	return s.nearestMiss(t, role)
}

func (t *signed) signedBy(keys []jose.Key) bool {
	return slices.ContainsFunc(keys, func(k jose.Key) bool { return k.Uses(t.algorithm) && k.Verify(t.input, t.signature) })
}

func (s search) nearestMiss(t *signed, role Role) error {
	var (
		algorithms          []string
		forAlgorithm, named bool // a key uses its algorithm; a key has its key id
	)
	for _, key := range s.tried.Keys {
		algorithms = append(algorithms, key.Algorithm())
		forAlgorithm = forAlgorithm || key.Uses(t.algorithm)
		named = named || key.ID == t.keyID
	}
	unusable := slices.IndexFunc(s.tried.Unusable, func(u jose.Unusable) bool { return u.ID == t.keyID })
	// A fetched set holds no secret, so it could not help a token that a secret has refused.
	bySecret := forAlgorithm && strings.HasPrefix(t.algorithm, "HS")
	switch {
	case s.unreachable != nil && !bySecret:
		return &fault.Error{Class: fault.Unavailable, Message: "the key set cannot be fetched", Cause: s.unreachable, RetryAfter: 10 * time.Second}
	case !s.forIssuer && s.issuers == nil:
		return fmt.Errorf("the hub has no key for %v to check it with (WithSecret or WithKeys)", role)
	case !s.forIssuer:
		return fmt.Errorf("its issuer is not trusted: it names %s, and the hub trusts %s", fault.Quote(t.issuer), quoteAll(s.issuers))
	case unusable >= 0 && (!named || t.keyID == "" && !forAlgorithm):
		return fmt.Errorf("the key that would check its signature, %s, cannot be used: %w", fault.Quote(t.keyID), s.tried.Unusable[unusable].Reason)
	case s.fetched && t.keyID != "" && !named && !bySecret:
		return fmt.Errorf("its signature is by the key %s, with the algorithm %s, which the key set does not have", fault.Quote(t.keyID), fault.Quote(t.algorithm))
	case !forAlgorithm:
		return fmt.Errorf("no key uses its algorithm: it names %s, and the keys use %s (Key.Algorithm)", fault.Quote(t.algorithm), quoteAll(algorithms))
	}
	return errors.New("its signature does not match")
}

// quoteAll lists a few distinct values for a message.
func quoteAll(values []string) string {
	const most = 8
	var quoted []string
	for _, value := range values {
		if text := fault.Quote(value); len(quoted) < most && !slices.Contains(quoted, text) {
			quoted = append(quoted, text)
		}
	}
	return cmp.Or(strings.Join(quoted, ", "), "none")
}
