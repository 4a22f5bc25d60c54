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

// A keySearch records what was tried for a token, to explain why no key verified it.
type keySearch struct {
	otherIssuers  []string // issuers that the role's keys are trusted for, other than the token's
	issuerMatched bool     // some keys are trusted for both the role and the token's issuer
	tried         jose.Set // those keys, and the unusable keys of their sets
	hasRemote     bool     // one of those sets is remote, so key ids are meaningful
	fetchErr      error    // why a set that may have the key could not be fetched
}

// checkSignature tries every key that is trusted for the role and the token's issuer. The key id only
// decides when a remote set is fetched again.
func (a *Authority) checkSignature(ctx context.Context, t *decodedToken, role Role) error {
	var s keySearch
	for _, trust := range a.Keys {
		if trust.Roles&role == 0 {
			continue
		}
		if issuer := a.issuer(trust, t.modern); issuer != "" && issuer != t.issuer {
			s.otherIssuers = append(s.otherIssuers, issuer)
			continue
		}
		s.issuerMatched = true
		set := trust.Set
		if trust.Remote != nil {
			var err error
			set, err = trust.Remote.Keys(ctx, t.keyID)
			s.hasRemote, s.fetchErr = true, cmp.Or(s.fetchErr, err)
		}
		if t.signedBy(set.Keys) {
			return nil
		}
		s.tried.Keys = append(s.tried.Keys, set.Keys...)
		s.tried.Unusable = append(s.tried.Unusable, set.Unusable...)
	}
	for _, trust := range a.Keys {
		if trust.Roles&role == 0 && t.signedBy(trust.Keys) {
			return fmt.Errorf("its signature is that of a key for %v only (Key.Role)", trust.Roles)
		}
	}
	return s.explainFailure(t, role)
}

func (t *decodedToken) signedBy(keys []jose.Key) bool {
	return slices.ContainsFunc(keys, func(k jose.Key) bool { return k.Uses(t.algorithm) && k.Verify(t.input, t.signature) })
}

func (s keySearch) explainFailure(t *decodedToken, role Role) error {
	var (
		algorithms                     []string
		algorithmMatched, keyIDMatched bool // some key has the token's algorithm; some key has its key id
	)
	for _, key := range s.tried.Keys {
		algorithms = append(algorithms, key.Algorithm())
		algorithmMatched = algorithmMatched || key.Uses(t.algorithm)
		keyIDMatched = keyIDMatched || key.ID == t.keyID
	}
	unusable := slices.IndexFunc(s.tried.Unusable, func(u jose.Unusable) bool { return u.ID == t.keyID })
	// A remote set holds no secret, so fetching it could not help a token that an HMAC key has
	// rejected.
	rejectedBySecret := algorithmMatched && strings.HasPrefix(t.algorithm, "HS")
	switch {
	case s.fetchErr != nil && !rejectedBySecret:
		return &fault.Error{Class: fault.Unavailable, Message: "the key set cannot be fetched", Cause: s.fetchErr, RetryAfter: 10 * time.Second}
	case !s.issuerMatched && s.otherIssuers == nil:
		return fmt.Errorf("the hub has no key for %v to check it with (WithSecret or WithKeys)", role)
	case !s.issuerMatched:
		return fmt.Errorf("its issuer is not trusted: it names %s, and the hub trusts %s", fault.Quote(t.issuer), quoteAll(s.otherIssuers))
	case unusable >= 0 && (!keyIDMatched || t.keyID == "" && !algorithmMatched):
		return fmt.Errorf("the key that would check its signature, %s, cannot be used: %w", fault.Quote(t.keyID), s.tried.Unusable[unusable].Reason)
	case s.hasRemote && t.keyID != "" && !keyIDMatched && !rejectedBySecret:
		return fmt.Errorf("its signature is by the key %s, with the algorithm %s, which the key set does not have", fault.Quote(t.keyID), fault.Quote(t.algorithm))
	case !algorithmMatched:
		return fmt.Errorf("no key uses its algorithm: it names %s, and the keys use %s (Key.Algorithm)", fault.Quote(t.algorithm), quoteAll(algorithms))
	}
	return errors.New("its signature does not match")
}

// quoteAll lists a few distinct values for a message.
func quoteAll(values []string) string {
	const maxValues = 8
	var quoted []string
	for _, value := range values {
		if text := fault.Quote(value); len(quoted) < maxValues && !slices.Contains(quoted, text) {
			quoted = append(quoted, text)
		}
	}
	return cmp.Or(strings.Join(quoted, ", "), "none")
}
