package jose

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jwe"
	"github.com/lestrrat-go/jwx/v2/jwk"
)

// A Cipher encrypts with the first key of a JWK set, and decrypts with any.
type Cipher struct{ keys []jwk.Key }

// keyAlgorithms returns the algorithms that a key may be used with, the default first. RSA1_5 is left
// out because it is unsafe, and PBES2 because it lets a sender choose how long decrypting takes.
func keyAlgorithms(key jwk.Key) []jwa.KeyEncryptionAlgorithm {
	algorithms := map[jwa.KeyType][]jwa.KeyEncryptionAlgorithm{
		jwa.OctetSeq: {jwa.A256KW, jwa.A192KW, jwa.A128KW, jwa.A256GCMKW, jwa.A128GCMKW, jwa.DIRECT},
		jwa.RSA:      {jwa.RSA_OAEP_256, jwa.RSA_OAEP},
		jwa.EC:       {jwa.ECDH_ES_A256KW, jwa.ECDH_ES_A128KW, jwa.ECDH_ES},
		jwa.OKP:      {jwa.ECDH_ES_A256KW, jwa.ECDH_ES_A128KW, jwa.ECDH_ES},
	}[key.KeyType()]
	if secret, ok := key.(jwk.SymmetricKey); ok { // jwx would use a key of any length under any name
		bits := strconv.Itoa(8 * len(secret.Octets()))
		algorithms = slices.DeleteFunc(algorithms, func(a jwa.KeyEncryptionAlgorithm) bool { return a != jwa.DIRECT && !strings.Contains(a.String(), bits) })
	}
	if named := key.Algorithm().String(); named != "" {
		return slices.DeleteFunc(algorithms, func(a jwa.KeyEncryptionAlgorithm) bool { return a.String() != named })
	}
	return algorithms
}

// NewCipher reads a JWK set, or one JWK.
func NewCipher(set []byte) (c Cipher, err error) {
	defer recoverAs(&err, "the key set is not valid")
	all, err := splitSet([]byte(normalizeText(set)))
	if err != nil {
		return c, fmt.Errorf("the key set is not valid: %w", err)
	}
	for _, m := range all {
		key, err := m.parse()
		if _, isUnsupported := errors.AsType[unsupportedError](err); isUnsupported || m.text("use") == "sig" {
			continue
		}
		for _, name := range []string{jwk.KeyIDKey, jwk.AlgorithmKey, jwk.KeyUsageKey} {
			if err == nil && m.text(name) != "" {
				err = key.Set(name, m.text(name))
			}
		}
		if err != nil {
			return Cipher{}, fmt.Errorf("the key set is not valid: %w", err)
		}
		if len(keyAlgorithms(key)) > 0 {
			c.keys = append(c.keys, key)
		}
	}
	if len(c.keys) == 0 {
		return c, errors.New("the key set holds no key for a supported kind of encryption")
	}
	return c, nil
}

// recoverAs turns a panic in jwx, which bad input can cause, into an error.
func recoverAs(err *error, message string) {
	if recover() != nil {
		*err = errors.New(message)
	}
}

// Set returns the keys, secrets included, as a JWK set.
func (c Cipher) Set() ([]byte, error) { return json.Marshal(map[string][]jwk.Key{"keys": c.keys}) }

// Encrypt returns a compact JWE.
func (c Cipher) Encrypt(plaintext []byte) (ciphertext []byte, err error) {
	defer recoverAs(&err, "the key cannot encrypt")
	key, err := c.keys[0].PublicKey()
	if err != nil {
		return nil, err
	}
	if len(plaintext) == 0 {
		return nil, errors.New("there is no data to encrypt") // jwx could not decrypt it
	}
	return jwe.Encrypt(plaintext, jwe.WithKey(keyAlgorithms(key)[0], key), jwe.WithContentEncryption(jwa.A256GCM))
}

// ErrUnknownKey says that no key in the set is the one that a JWE names.
var ErrUnknownKey = errors.New("no key has the id and algorithm that the data names")

// Decrypt decrypts a compact JWE.
func (c Cipher) Decrypt(ciphertext string) (plaintext []byte, err error) {
	defer recoverAs(&err, "the data is not a valid JWE")
	header := jwe.NewHeaders() // read as jwx will read it
	first, _, _ := strings.Cut(ciphertext, ".")
	text, err := base64.RawURLEncoding.DecodeString(first)
	if err != nil || strings.Count(ciphertext, ".") != 4 || json.Unmarshal(text, header) != nil {
		return nil, errors.New("the data is not a compact JWE")
	}
	if header.Compression() != jwa.NoCompress {
		return nil, errors.New("compressed JWEs are not accepted")
	}
	err = ErrUnknownKey
	for _, key := range c.keys {
		if header.KeyID() != "" && key.KeyID() != "" && key.KeyID() != header.KeyID() || !slices.Contains(keyAlgorithms(key), header.Algorithm()) {
			continue
		}
		if plaintext, err = jwe.Decrypt([]byte(ciphertext), jwe.WithKey(header.Algorithm(), key)); err == nil {
			return plaintext, nil
		}
		err = errors.New("the data was altered, or was encrypted with another key")
	}
	return nil, err
}
