package mercure_test

import (
	"crypto/ed25519"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func keySet(keys ...string) string { return `{"keys":[` + strings.Join(keys, ",") + `]}` }

func rsaJWK(n *big.Int, id, more string) string {
	return fmt.Sprintf(`{"kty":"RSA","kid":%q,"e":"AQAB","n":%q%s}`, id, testkit.Encode(string(n.Bytes())), more)
}

// behindProvider returns a hub whose keys come from an identity provider inside
// its cluster, and the reply that the provider gives.
func behindProvider(t *testing.T, options ...mercure.Option) (*site, *atomic.Pointer[string]) {
	reply := new(atomic.Pointer[string])
	provider := testkit.ServePipes(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, *reply.Load())
	})})
	key := mercure.Key{URL: "http://keycloak:8080/certs", AllowHTTP: true, Client: provider.HTTP}
	return inBubble(t, new(http.Server), append(options, mercure.WithKeys(key))...), reply
}

func TestJWKsAsProvidersWriteThem(t *testing.T) {
	foreign := []string{
		`{"kty":"AKP","kid":"future","alg":"ML-DSA-44","pub":"AA"}`,
		`{"kty":"EC","kid":"curve","crv":"secp256k1","x":"AA","y":"AA"}`,
		`{"kty":"OKP","kid":"448","crv":"Ed448","x":"AA"}`,
		rsaJWK(rsaKey().N, "oaep", `,"alg":"RSA-OAEP"`),
		rsaJWK(rsaKey().N, "new", `,"alg":"XS256"`),
	}
	for _, members := range []string{
		`,"d":null,"p":null,"crv":null,"alg":null,"key_ops":null,"oth":null`,
		`,"d":"","use":"","key_ops":[],"x5c":[]`,
		`,"use":"sig","x5c":["not base64"],"x5t":7,"issuer":"https://idp"`,
	} {
		synctest.Test(t, func(t *testing.T) {
			set, token := keySet(append(foreign, rsaJWK(rsaKey().N, "1", members))...), signedBy(t, mercure.Key{Material: private(rsaKey()), ID: "1"})
			fetching, reply := behindProvider(t)
			reply.Store(new("\ufeff" + set))
			for _, s := range []*site{fetching, inBubble(t, new(http.Server), mercure.WithKeys(mercure.Key{Material: []byte(set)}))} {
				s.post("topic=a", token).Expect(t, 200, "")
				if s.log.Count("passed over") != len(foreign) {
					t.Error(s.log)
				}
			}
		})
	}
	if _, err := mercure.New(mercure.WithKeys(mercure.Key{Material: []byte(keySet(foreign...))})); err == nil || !strings.Contains(err.Error(), `"AKP"`) {
		t.Errorf("a set with no usable key gave %v", err)
	}
}

func TestFetchedKeyThatCannotBeUsedIsNamedWithTheReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, reply := behindProvider(t)
		leaked := edKey()
		reply.Store(new(keySet(
			rsaJWK(new(big.Int).Rsh(rsaKey().N, 1024), "weak", ""),
			`{"kty":"RSA","kid":"damaged","e":"AQAB","n":"!"}`,
			strings.Replace(edJWK(leaked, "leaked"), "{", `{"d":"`+testkit.Encode(string(leaked[:ed25519.SeedSize]))+`",`, 1),
			edJWK(edKey(), "good"),
		)))
		for id, reason := range map[string]string{"weak": "1024 bits", "damaged": "not valid", "leaked": "secret part is published"} {
			s.post("topic=a", signedBy(t, mercure.Key{Material: private(leaked), ID: id})).Expect(t, 401, reason)
			if s.log.Count("kid="+id+" reason=") != 1 {
				t.Errorf("the log does not name %s once:\n%s", id, s.log)
			}
			time.Sleep(time.Hour)
		}
		s.post("topic=a", signedBy(t, mercure.Key{Material: private(leaked), ID: "other"})).Expect(t, 401, `"other"`)
	})
}

func TestUnknownKeyIDIsNotFinalWhileTheSetCannotBeFetched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, reply := behindProvider(t, mercure.WithSecret(testkit.Secret))
		first, second := edKey(), edKey()
		old, rotated := signedBy(t, mercure.Key{Material: private(first), ID: "1"}), signedBy(t, mercure.Key{Material: private(second), ID: "2"})
		reply.Store(new(keySet(edJWK(first, "1"))))
		s.get("?topic=a", old).Expect(t, 200, "")

		reply.Store(new("Bad Gateway"))
		time.Sleep(time.Minute)
		for range 2 { // the second comes too soon for another fetch
			s.get("?topic=a", rotated).Expect(t, 503, "cannot be fetched")
		}
		s.get("?topic=a", cookies("junk", strings.TrimPrefix(rotated, bearer("")))).Expect(t, 503, "")
		s.Listen("?topic=a", append(with(rotated), native...)...).ExpectEnd()
		s.get("?topic=a", old).Expect(t, 200, "")
		s.get("?topic=a", signedBy(t, mercure.Key{Material: private(first), ID: "renamed"})).Expect(t, 200, "")
		s.get("?topic=a", signedBy(t, mercure.Key{Material: private(second), ID: "1"})).Expect(t, 401, "does not match")
		s.get("?topic=a", signedBy(t, mercure.Key{Secret: []byte(strings.Repeat("x", 32)), ID: "2"})).Expect(t, 401, "does not match")

		reply.Store(new(keySet(edJWK(second, "2"))))
		time.Sleep(time.Minute)
		s.get("?topic=a", rotated).Expect(t, 200, "")
	})
}
