package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/encrypt"
)

// ErrDecrypt is yielded together with an event whose data could not be decrypted.
var ErrDecrypt = errors.New("client: an update cannot be decrypted")

// isInline reports whether keySet is the set itself, as drafts up to -04 put in a link, and not a URL.
func isInline(keySet string) bool { return strings.HasPrefix(strings.TrimSpace(keySet), "{") }

// loadKeys loads the keyring from Filter.KeySet. Its errors never include KeySet, or text that may
// quote it, since even a value that looks like a URL may be a key in some form.
func (s *subscriber) loadKeys(ctx context.Context) (err error) {
	set := []byte(s.KeySet)
	if !isInline(s.KeySet) {
		set, err = s.fetchKeys(ctx)
	}
	if refused, ok := errors.AsType[*Error](err); ok {
		refused.Message = "to the request for the key set"
		return refused
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("client: fetching the key set: %w", failed.Err)
	}
	if errors.Is(err, mercure.ErrInvalid) {
		return invalid("the key set is neither a JWK set nor the http or https URL of one")
	}
	if err != nil {
		return err
	}
	keyring, err := encrypt.ParseKeySet(set)
	if err != nil {
		return invalid("the key set is not a valid JWK set with a key for a supported kind of encryption")
	}
	s.keyring = keyring
	return nil
}

func (s *subscriber) fetchKeys(ctx context.Context) ([]byte, error) {
	resp, err := s.do(ctx, http.MethodGet, s.KeySet, "", http.Header{"Accept": {"application/jwk-set+json, application/json"}}, false)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	return s.readAll(resp.Body)
}

// decrypt decrypts an event's data. It reloads the keys when the data names an unknown key, at most
// once per second if reloading does not help. decryptErr is about this event only, and err is a
// failure to load the keys.
func (s *subscriber) decrypt(ctx context.Context, ciphertext string) (data string, decryptErr, err error) {
	data, decryptErr = s.keyring.Decrypt(ciphertext)
	if errors.Is(decryptErr, encrypt.ErrUnknownKey) && s.keys == nil && time.Since(s.failedReload) > time.Second {
		if err := s.loadKeys(ctx); err != nil {
			return "", nil, err
		}
		data, decryptErr = s.keyring.Decrypt(ciphertext)
		if decryptErr != nil {
			s.failedReload = time.Now()
		}
	}
	if decryptErr != nil {
		return ciphertext, fmt.Errorf("%w: %w", ErrDecrypt, decryptErr), nil
	}
	return data, nil, nil
}
