package jose

import (
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/lestrrat-go/jwx/v2/jwk"

	"github.com/mercure/mercure/internal/fault"
)

// A Set is the keys of one file or URL.
type Set struct {
	Keys []Key
	// Unusable lists the signature keys that were skipped.
	Unusable []Unusable
}

// Unusable is a key that cannot check tokens. Its reason holds nothing secret.
type Unusable struct {
	ID     string
	Reason error
}

// WarnOfUnusable logs the keys that were skipped, except those that the previous version of the set,
// before, skipped for the same reason.
func (s Set) WarnOfUnusable(log *slog.Logger, before Set) {
	const maxWarnings = 20
	for _, key := range s.Unusable[:min(len(s.Unusable), maxWarnings)] {
		same := func(old Unusable) bool { return old.ID == key.ID && old.Reason.Error() == key.Reason.Error() }
		if !slices.ContainsFunc(before.Unusable, same) {
			log.Warn("mercure: a key in a key set is passed over", "kid", key.ID, "reason", key.Reason)
		}
	}
}

// unsupportedError is the error for a key that may be valid, but is of a kind that this package does
// not support. Such a key in a set is skipped (RFC 7517, section 5).
type unsupportedError struct{ error }

// A rawJWK holds the JSON members of one JWK, by name.
type rawJWK map[string]json.RawMessage

// splitSet returns the keys of a JWK set, or a lone JWK. A member that is null or
// empty is left out: serializers write those for fields that a key lacks.
func splitSet(data []byte) ([]rawJWK, error) {
	var set struct{ Keys []json.RawMessage }
	if err := json.Unmarshal(data, &set); err != nil {
		return nil, errors.New("the JWK is not valid JSON")
	}
	if set.Keys == nil {
		set.Keys = []json.RawMessage{data}
	}
	all := make([]rawJWK, len(set.Keys))
	for i, raw := range set.Keys {
		_ = json.Unmarshal(raw, &all[i]) // a value that is not an object has no "kty", so parse rejects it
		maps.DeleteFunc(all[i], func(_ string, value json.RawMessage) bool {
			return slices.Contains([]string{"null", `""`, "[]"}, string(value))
		})
	}
	return all, nil
}

// text returns a member's value if it is a string, and otherwise its raw JSON.
func (m rawJWK) text(name string) (text string) {
	if json.Unmarshal(m[name], &text) != nil {
		return string(m[name])
	}
	return text
}

// forSignatures reports whether the key's "use" and "key_ops" members allow signatures.
func (m rawJWK) forSignatures() bool {
	operations := string(m["key_ops"])
	allowed := operations == "" || strings.Contains(operations, `"verify"`) || strings.Contains(operations, `"sign"`)
	return allowed && m.text("use") != "enc"
}

// parse gives jwx only the key material, so that an error in a member that we do not use, such as a
// certificate chain, cannot make parsing fail.
func (m rawJWK) parse() (key jwk.Key, err error) {
	defer recoverAs(&err, "the JWK is not valid")
	switch kind, curve := m.text("kty"), m.text("crv"); {
	case kind == "":
		return nil, errors.New(`the JWK has no "kty"`)
	case !slices.Contains([]string{"RSA", "EC", "OKP", "oct"}, kind):
		return nil, unsupportedError{fmt.Errorf("the JWK's type %s is not supported", fault.Quote(kind))}
	case (kind == "EC" || kind == "OKP") && !slices.Contains([]string{"", "P-256", "P-384", "P-521", "Ed25519", "X25519"}, curve):
		return nil, unsupportedError{fmt.Errorf("the JWK's curve %s is not supported", fault.Quote(curve))}
	}
	keyOnly := maps.Clone(m)
	maps.DeleteFunc(keyOnly, func(name string, _ json.RawMessage) bool {
		return !slices.Contains([]string{"kty", "crv", "n", "e", "x", "y", "k", "d", "p", "q", "dp", "dq", "qi"}, name)
	})
	text, err := json.Marshal(keyOnly)
	if err == nil {
		key, err = jwk.ParseKey(text)
	}
	if err != nil {
		return nil, fmt.Errorf("the JWK is not valid: %w", err)
	}
	return key, nil
}

// signingKey returns the JWK as a key that is pinned to one algorithm.
func (m rawJWK) signingKey(algorithm string) (key Key, err error) {
	defer recoverAs(&err, "the JWK is not valid")
	parsed, err := m.parse()
	if err != nil {
		return Key{}, err
	}
	var raw crypto.PublicKey
	if err := parsed.Raw(&raw); err != nil {
		return Key{}, fmt.Errorf("the JWK is not valid: %w", err)
	}
	key = fromRaw(raw)
	key.ID, key.algorithm = m.text("kid"), m.text("alg")
	return key.pin(algorithm)
}

// parseSet separates the signature keys into usable and unusable ones. If the set is published, a key
// that includes its secret part is unusable.
func parseSet(data []byte, algorithm string, published bool) (Set, error) {
	all, err := splitSet(data)
	if err != nil {
		return Set{}, err
	}
	var set Set
	for _, m := range all {
		if !m.forSignatures() {
			continue
		}
		key, err := m.signingKey(algorithm)
		if err == nil && published && key.CanSign() {
			err = errors.New("its secret part is published, so anyone could sign with it")
		}
		if err != nil {
			set.Unusable = append(set.Unusable, Unusable{m.text("kid"), err})
		} else {
			set.Keys = append(set.Keys, key)
		}
	}
	return set, nil
}

// parseConfiguredSet reads a JWK or a set that the operator supplied. A damaged or weak key is an
// error, since the operator can fix it.
func parseConfiguredSet(data []byte, algorithm string) (Set, error) {
	const published = false
	set, err := parseSet(data, algorithm, published)
	if err != nil {
		return Set{}, err
	}
	for _, key := range set.Unusable {
		if _, isUnsupported := errors.AsType[unsupportedError](key.Reason); !isUnsupported {
			return Set{}, fmt.Errorf("the JWK with the kid %s: %w", fault.Quote(key.ID), key.Reason)
		}
	}
	switch {
	case set.Keys != nil:
		return set, nil
	case set.Unusable != nil:
		return Set{}, fmt.Errorf("the JWK set holds no key for signatures that can be used: %w", set.Unusable[0].Reason)
	}
	return Set{}, errors.New("the JWK set holds no key for signatures")
}

// parsePublishedSet reads a set that anyone can fetch. A bad key does not affect the others.
func parsePublishedSet(data []byte, algorithm string) (Set, error) {
	const published = true
	return parseSet(data, algorithm, published)
}
