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

// ErrDecrypt comes with an event whose data could not be decrypted.
var ErrDecrypt = errors.New("client: an update cannot be decrypted")

// isInline tells a key set, as drafts up to -04 put in a link, from the URL of one.
func isInline(keySet string) bool { return strings.HasPrefix(strings.TrimSpace(keySet), "{") }

// loadKeys keeps Filter.KeySet, and whatever may quote it, out of its errors. Even what
// is taken for a URL may be a key in some form.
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

// decrypt loads the keys again when it meets a new one, at most once a second
// if that did not help.
func (s *subscriber) decrypt(ctx context.Context, sealed string) (data string, problem, err error) {
	data, problem = s.keyring.Decrypt(sealed)
	if errors.Is(problem, encrypt.ErrUnknownKey) && s.keys == nil && time.Since(s.fetched) > time.Second {
		if err := s.loadKeys(ctx); err != nil {
			return "", nil, err
		}
		data, problem = s.keyring.Decrypt(sealed)
		if problem != nil {
			s.fetched = time.Now()
		}
	}
	if problem != nil {
		return sealed, fmt.Errorf("%w: %w", ErrDecrypt, problem), nil
	}
	return data, nil, nil
}
