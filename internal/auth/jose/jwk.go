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
	// Unusable are the keys for signatures that were passed over.
	Unusable []Unusable
}

// Unusable is a key that cannot check tokens. Its reason holds nothing secret.
type Unusable struct {
	ID     string
	Reason error
}

// WarnOfUnusable logs the keys that were passed over, unless an earlier form of the
// set had the same.
func (s Set) WarnOfUnusable(log *slog.Logger, before Set) {
	const most = 20
	for _, key := range s.Unusable[:min(len(s.Unusable), most)] {
		same := func(old Unusable) bool { return old.ID == key.ID && old.Reason.Error() == key.Reason.Error() }
		if !slices.ContainsFunc(before.Unusable, same) {
			log.Warn("mercure: a key in a key set is passed over", "kid", key.ID, "reason", key.Reason)
		}
	}
}

// unsupported is the error for a key that may be sound, but is of a kind that is
// not known here. In a set it is passed over (RFC 7517, section 5).
type unsupported struct{ error }

// members are those of one JWK.
type members map[string]json.RawMessage

// splitSet returns the keys of a JWK set, or a lone JWK. A member that is null or
// empty is left out: serializers write those for fields that a key lacks.
func splitSet(data []byte) ([]members, error) {
	var set struct{ Keys []json.RawMessage }
	if err := json.Unmarshal(data, &set); err != nil {
		return nil, errors.New("the JWK is not valid JSON")
	}
	if set.Keys == nil {
		set.Keys = []json.RawMessage{data}
	}
	all := make([]members, len(set.Keys))
	for i, raw := range set.Keys {
		_ = json.Unmarshal(raw, &all[i]) // what is no object has no "kty", and is refused for that
		maps.DeleteFunc(all[i], func(_ string, value json.RawMessage) bool {
			return slices.Contains([]string{"null", `""`, "[]"}, string(value))
		})
	}
	return all, nil
}

// text returns a member that is a string, or the JSON of any other.
func (m members) text(name string) (text string) {
	if json.Unmarshal(m[name], &text) != nil {
		return string(m[name])
	}
	return text
}

// forSignatures reports whether the key says nothing against that use.
func (m members) forSignatures() bool {
	operations := string(m["key_ops"])
	allowed := operations == "" || strings.Contains(operations, `"verify"`) || strings.Contains(operations, `"sign"`)
	return allowed && m.text("use") != "enc"
}

// parse gives jwx only the key itself, so that a member which is of no use here,
// such as a certificate chain, cannot spoil it.
func (m members) parse() (key jwk.Key, err error) {
	defer recoverAs(&err, "the JWK is not valid")
	switch kind, curve := m.text("kty"), m.text("crv"); {
	case kind == "":
		return nil, errors.New(`the JWK has no "kty"`)
	case !slices.Contains([]string{"RSA", "EC", "OKP", "oct"}, kind):
		return nil, unsupported{fmt.Errorf("the JWK's type %s is not supported", fault.Quote(kind))}
	case (kind == "EC" || kind == "OKP") && !slices.Contains([]string{"", "P-256", "P-384", "P-521", "Ed25519", "X25519"}, curve):
		return nil, unsupported{fmt.Errorf("the JWK's curve %s is not supported", fault.Quote(curve))}
	}
	bare := maps.Clone(m)
	maps.DeleteFunc(bare, func(name string, _ json.RawMessage) bool {
		return !slices.Contains([]string{"kty", "crv", "n", "e", "x", "y", "k", "d", "p", "q", "dp", "dq", "qi"}, name)
	})
	text, err := json.Marshal(bare)
	if err == nil {
		key, err = jwk.ParseKey(text)
	}
	if err != nil {
		return nil, fmt.Errorf("the JWK is not valid: %w", err)
	}
	return key, nil
}

// signingKey returns the JWK as a key that is pinned to one algorithm.
func (m members) signingKey(algorithm string) (key Key, err error) {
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

// parseSet sorts the keys for signatures into those that can be used and those that
// cannot. If the set is published, a key with its secret part cannot.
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

// parseOwnSet reads a JWK or a set that the operator gave, who can mend a key
// that is damaged or weak.
func parseOwnSet(data []byte, algorithm string) (Set, error) {
	const published = false
	set, err := parseSet(data, algorithm, published)
	if err != nil {
		return Set{}, err
	}
	for _, key := range set.Unusable {
		if _, passOver := errors.AsType[unsupported](key.Reason); !passOver {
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

// parsePublishedSet reads a set that anyone can fetch. No key in it spoils another.
func parsePublishedSet(data []byte, algorithm string) (Set, error) {
	const published = true
	return parseSet(data, algorithm, published)
}
