// Package jose holds keys, signatures and encryption. It is the only package
// that imports jwx, and exposes none of its types.
package jose

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jws"

	"github.com/mercure/mercure/internal/fault"
)

// A Key verifies signatures of one algorithm, and also signs if it has its private part.
type Key struct {
	ID        string
	algorithm string
	public    crypto.PublicKey  // for HMAC, the secret
	private   crypto.PrivateKey // for HMAC, the secret; nil if the key cannot sign
	mac       *mac              // nil unless this is an HMAC key
}

// Secret returns an HMAC key. algorithm may be empty.
func Secret(secret []byte, algorithm string) (Key, error) {
	if isKey(secret) || bytes.Contains(secret, []byte("-----BEGIN")) || bytes.HasPrefix(secret, []byte("ssh-")) {
		return Key{}, errors.New("the secret is the text of a key, which anyone who has seen it could sign with; pass it as Key.Material")
	}
	secret = bytes.Clone(secret)
	return Key{public: secret, private: secret}.pin(algorithm)
}

// pin restricts the key to one algorithm: the requested one, else the one that the key names, else the
// default for its type.
func (k Key) pin(requested string) (Key, error) {
	var allowed []string
	switch public := k.public.(type) {
	case []byte:
		allowed = []string{"HS256", "HS384", "HS512"}
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < 2048 {
			return k, fmt.Errorf("the RSA key has %d bits, and needs at least 2048", bits)
		}
		if public.N.Bit(0) == 0 || public.E < 3 || public.E%2 == 0 {
			return k, errors.New("the RSA key is damaged: its modulus or its exponent is not possible")
		}
		allowed = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512"}
	case *ecdsa.PublicKey:
		name, ok := map[string]string{"P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}[public.Params().Name]
		if !ok {
			return k, fmt.Errorf("the curve %s is not supported; use P-256, P-384 or P-521", public.Params().Name)
		}
		if _, err := public.Bytes(); err != nil {
			return k, errors.New("the ECDSA key is damaged: its point is not on its curve")
		}
		allowed = []string{name}
	case ed25519.PublicKey:
		if len(public) != ed25519.PublicKeySize {
			return k, errors.New("the Ed25519 key has the wrong length")
		}
		allowed = []string{"EdDSA"}
	default:
		return k, unsupportedError{fmt.Errorf("a key of type %T cannot check tokens; use HMAC, RSA, ECDSA or Ed25519", public)}
	}
	if requested != "" {
		k.algorithm = requested
	}
	k.algorithm = canonicalAlgorithm(k.algorithm)
	if k.algorithm == "" {
		k.algorithm = allowed[0]
	}
	i := slices.Index(allowed, k.algorithm)
	if i < 0 {
		return k, unsupportedError{fmt.Errorf("the algorithm %s does not fit the key, which takes %s", fault.Quote(k.algorithm), strings.Join(allowed, ", "))}
	}
	if secret, ok := k.public.([]byte); ok {
		if minBytes := 32 + 16*i; len(secret) < minBytes {
			return k, fmt.Errorf("the secret has %d bytes, %s needs at least %d", len(secret), k.algorithm, minBytes)
		}
		k.mac = newMAC(k.algorithm, secret)
	}
	return k, nil
}

// canonicalAlgorithm maps the fully specified name of RFC 9864 to the older one.
func canonicalAlgorithm(algorithm string) string {
	if algorithm == "Ed25519" {
		return "EdDSA"
	}
	return algorithm
}

// Algorithm returns the JWS name of the key's algorithm.
func (k Key) Algorithm() string { return k.algorithm }

// Uses reports whether the key is pinned to the algorithm.
func (k Key) Uses(algorithm string) bool { return k.algorithm == canonicalAlgorithm(algorithm) }

// CanSign reports whether the key has its private part.
func (k Key) CanSign() bool { return k.private != nil }

// Verify checks a signature over input. It uses jwx only for the cryptography, because jwx's token
// parsers can return claims from outside the signed part.
func (k Key) Verify(input, signature []byte) bool {
	if k.mac != nil {
		return k.mac.verify(input, signature)
	}
	verifier, err := jws.NewVerifier(jwa.SignatureAlgorithm(k.algorithm))
	return err == nil && verifier.Verify(input, signature, k.public) == nil
}

// Sign signs the bytes given.
func (k Key) Sign(input []byte) ([]byte, error) {
	signer, err := jws.NewSigner(jwa.SignatureAlgorithm(k.algorithm))
	if err != nil {
		return nil, err
	}
	return signer.Sign(input, k.private)
}
