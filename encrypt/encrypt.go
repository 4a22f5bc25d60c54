// Package encrypt keeps an update's data from hubs, stores and proxies, by
// sending it as a compact JWE (RFC 7516). Topics, ids and types stay readable.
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

// ErrUnknownKey says that data was encrypted with a key that is not in the
// keyring. After a rotation, fetch the key set again.
var ErrUnknownKey = jose.ErrUnknownKey

// A Key is a shared key for A256KW.
type Key struct {
	ID     string // names the key in what it encrypts
	Secret []byte // 32 random bytes
}

// A Keyring encrypts with its first key, and decrypts with any. It is safe for
// concurrent use. Make one with [NewKeyring] or [ParseKeySet].
type Keyring struct{ cipher atomic.Pointer[jose.Cipher] }

// NewKeyring returns a keyring with the keys, newest first.
func NewKeyring(keys ...Key) (*Keyring, error) {
	k := new(Keyring)
	if err := k.Rotate(keys...); err != nil {
		return nil, err
	}
	return k, nil
}

// ParseKeySet returns a keyring from a JWK set, such as a "key-set" link points
// to. Beside shared keys it takes RSA-OAEP and ECDH-ES keys.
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

// Rotate replaces the keys, newest first. Keep an old key for as long as the
// hub's history may hold what it encrypted.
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

// Encrypt returns data, which must not be empty, as a compact JWE with A256GCM,
// for an update's Data.
func (k *Keyring) Encrypt(data string) (string, error) {
	return stringResult(k.cipher.Load().Encrypt([]byte(data)))
}

// Decrypt undoes Encrypt. Data that was altered, or is not encrypted, is an error.
func (k *Keyring) Decrypt(data string) (string, error) {
	return stringResult(k.cipher.Load().Decrypt(data))
}

func stringResult(b []byte, err error) (string, error) {
	if err != nil {
		return "", fmt.Errorf("encrypt: %w", err)
	}
	return string(b), nil
}

// Handler serves the keys as a JWK set, never to be cached, to those who may
// read the topic's private updates. Mount it under the hub's path, where the
// token cookie is sent, and advertise it with [mercure.LinkKeySet].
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
