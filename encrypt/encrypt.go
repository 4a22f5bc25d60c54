// Package encrypt hides an update's data from hubs, stores and proxies. The publisher
// encrypts the data as a compact JWE (RFC 7516), and subscribers decrypt it. Topics, ids
// and types are not encrypted.
package encrypt

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/auth/jose"
)

// ErrUnknownKey means that the data was encrypted with a key that is not in the keyring.
// The keys may have been rotated, so fetch the key set again.
var ErrUnknownKey = jose.ErrUnknownKey

// A Key is a shared secret key for the A256KW (AES key wrap) algorithm.
type Key struct {
	// ID identifies the key in the messages that it encrypts.
	ID string
	// Secret must be 32 random bytes.
	Secret []byte
}

// A Keyring encrypts with its first key, and decrypts with any of its keys. It is safe for
// concurrent use. Create one with [NewKeyring] or [ParseKeySet].
type Keyring struct{ cipher atomic.Pointer[jose.Cipher] }

// NewKeyring returns a keyring with the given keys. List the newest key first.
func NewKeyring(keys ...Key) (*Keyring, error) {
	k := new(Keyring)
	if err := k.Rotate(keys...); err != nil {
		return nil, err
	}
	return k, nil
}

// ParseKeySet returns a keyring with the keys of a JWK set, such as the one that a link's
// "key-set" attribute points to. It accepts shared keys, RSA-OAEP keys and ECDH-ES keys.
func ParseKeySet(set []byte) (*Keyring, error) {
	k := new(Keyring)
	if err := k.load(set); err != nil {
		return nil, err
	}
	return k, nil
}

func (k *Keyring) load(set []byte) error {
	cipher, err := jose.NewCipher(set)
	if err != nil {
		return fmt.Errorf("encrypt: %w", err)
	}
	k.cipher.Store(&cipher)
	return nil
}

// Rotate replaces the keyring's keys. List the newest key first. Keep an old key in the
// list for as long as the hub's history or current values may contain data that it
// encrypted.
func (k *Keyring) Rotate(keys ...Key) error {
	if len(keys) == 0 {
		return errors.New("encrypt: a keyring needs at least one key")
	}
	var set []map[string]string
	seen := map[string]bool{"": true}
	for _, key := range keys {
		if seen[key.ID] {
			return fmt.Errorf("encrypt: the key id %q is empty or repeated", key.ID)
		}
		seen[key.ID] = true
		if len(key.Secret) != 32 {
			return fmt.Errorf("encrypt: the key %q has %d bytes, A256KW needs 32", key.ID, len(key.Secret))
		}
		set = append(set, map[string]string{"kty": "oct", "use": "enc", "alg": "A256KW", "kid": key.ID, "k": base64.RawURLEncoding.EncodeToString(key.Secret)})
	}
	text, err := json.Marshal(map[string][]map[string]string{"keys": set})
	if err != nil {
		return err
	}
	return k.load(text)
}

// Encrypt encrypts data with A256GCM, and returns a compact JWE to use as an update's Data.
// The data must not be empty.
func (k *Keyring) Encrypt(data string) (string, error) {
	return stringResult(k.cipher.Load().Encrypt([]byte(data)))
}

// Decrypt returns the plain text of data that [Keyring.Encrypt] produced. It returns an
// error if the data was altered or is not encrypted.
func (k *Keyring) Decrypt(data string) (string, error) {
	return stringResult(k.cipher.Load().Decrypt(data))
}

func stringResult(b []byte, err error) (string, error) {
	if err != nil {
		return "", fmt.Errorf("encrypt: %w", err)
	}
	return string(b), nil
}

// Handler serves the keys as a JWK set to clients that may read the topic's private
// updates, and forbids caching. Mount it under the hub's path, because by default browsers
// send the token cookie only there. Advertise its URL with [mercure.LinkKeySet].
func (k *Keyring) Handler(hub *mercure.Hub, topic string) http.Handler {
	return hub.Guard(topic, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		set, err := k.cipher.Load().Set()
		if err != nil {
			http.Error(w, "the keys cannot be encoded", http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/jwk-set+json")
		_, _ = w.Write(set)
	}))
}
