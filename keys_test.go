package mercure_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

var rsaKey = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

func edKey() ed25519.PrivateKey { _, key, _ := ed25519.GenerateKey(nil); return key }

func armour(label string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
}

func private(k crypto.Signer) []byte {
	return armour("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(k)))
}

func public(k crypto.Signer) []byte {
	return armour("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(k.Public())))
}

func certificate(k crypto.Signer) []byte {
	c := &x509.Certificate{SerialNumber: big.NewInt(1)}
	return armour("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, c, c, k.Public(), k)))
}

func edJWK(k ed25519.PrivateKey, id string) string {
	return fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":%q,"x":%q}`, id, testkit.Encode(string(k[32:])))
}

// signedBy returns a publisher's header, signed by a hub that has only that key.
func signedBy(t *testing.T, key mercure.Key) string {
	t.Helper()
	return bearer(must(newHub(t, mercure.WithKeys(key)).Token(mercure.Grant{Publish: everything, Expires: time.Now().Add(100 * time.Hour)})))
}

func TestKeysInEveryForm(t *testing.T) {
	r, ec, ed := rsaKey(), must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)), edKey()
	pkix := string(public(r))
	for name, c := range map[string]struct {
		signer   crypto.Signer
		material string
	}{
		"PKIX":            {r, pkix},
		"PKCS#1 public":   {r, string(armour("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&r.PublicKey)))},
		"PKCS#1 private":  {r, string(armour("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(r)))},
		"PKCS#8":          {ed, string(private(ed))},
		"SEC 1":           {ec, string(armour("EC PARAMETERS", []byte{6})) + string(armour("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(ec))))},
		"certificate":     {ec, "subject=CN = x\n" + string(certificate(ec))},
		"DER":             {ec, string(must(x509.MarshalPKIXPublicKey(ec.Public())))},
		"JWK":             {ed, edJWK(ed, "1")},
		"JWK set":         {ed, "\ufeff" + `{"keys":[` + edJWK(edKey(), "1") + "," + edJWK(ed, "2") + "]}\r\n"},
		"two in one file": {ed, pkix + string(public(ed))},
		"CRLF and a BOM":  {r, "\ufeff" + strings.ReplaceAll(pkix, "\n", "\r\n")},
		"UTF-16":          {r, must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(pkix))},
		"escaped, quoted": {r, `"` + strings.ReplaceAll(pkix, "\n", `\n`) + `"`},
		"on one line":     {r, strings.ReplaceAll(pkix, "\n", " ")},
		"indented":        {r, strings.ReplaceAll("\n"+pkix, "\n", "\n    ")},
		"base64 of PEM":   {r, base64.StdEncoding.EncodeToString([]byte(pkix))},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t, mercure.WithKeys(mercure.Key{Material: []byte(c.material)}))
			s.post("topic=a", signedBy(t, mercure.Key{Material: private(c.signer)})).Expect(t, 200, "")
			s.post("topic=a", signedBy(t, mercure.Key{Material: private(edKey())})).Expect(t, 401, "")
		})
	}
}

func TestBadKeysAreExplained(t *testing.T) {
	pkix := public(rsaKey())
	small := &rsa.PublicKey{N: new(big.Int).Rsh(rsaKey().N, 1024), E: 65537}
	for _, c := range []struct {
		key  mercure.Key
		want string
	}{
		{mercure.Key{Secret: pkix}, "Key.Material"},
		{mercure.Key{Secret: must(x509.MarshalPKIXPublicKey(rsaKey().Public()))}, "Key.Material"},
		{mercure.Key{Secret: []byte(edJWK(edKey(), "1"))}, "Key.Material"},
		{mercure.Key{Secret: testkit.Secret, Algorithm: "HS512"}, "at least 64"},
		{mercure.Key{Material: pkix, Algorithm: "HS256"}, "does not fit"},
		{mercure.Key{Material: pkix, Algorithm: "none"}, "does not fit"},
		{mercure.Key{Material: []byte("/etc/keys/public.pem")}, "content rather than its path"},
		{mercure.Key{Material: pkix[:200]}, "cut short"},
		{mercure.Key{Material: bytes.Replace(pkix, []byte("MII"), []byte("!"), 1)}, "damaged"},
		{mercure.Key{Material: armour("ENCRYPTED PRIVATE KEY", []byte{1})}, "encrypted"},
		{mercure.Key{Material: armour("OPENSSH PRIVATE KEY", []byte{1})}, "ssh-keygen"},
		{mercure.Key{Material: armour("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(small))}, "2048"},
		{mercure.Key{Material: []byte(`{"kty":"EC"}`)}, "JWK"},
	} {
		if _, err := mercure.New(mercure.WithKeys(c.key)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestAlgorithmsArePinnedToKeys(t *testing.T) {
	leaf, authority := edKey(), edKey()
	s := start(t, open(mercure.WithKeys(mercure.Key{Material: public(rsaKey())}, mercure.Key{Material: append(certificate(leaf), certificate(authority)...)}))...)
	s.post("topic=a", bearer(testkit.SignWith(public(rsaKey()), `{"alg":"HS256"}`, `{"mercure":{"publish":["*"]}}`))).Expect(t, 401, "signature")
	s.post("topic=a", signedBy(t, mercure.Key{Material: private(rsaKey()), Algorithm: "PS256"})).Expect(t, 401, "algorithm")
	s.post("topic=a", signedBy(t, mercure.Key{Material: private(leaf)})).Expect(t, 200, "")
	s.post("topic=a", signedBy(t, mercure.Key{Material: private(authority)})).Expect(t, 401, "signature")
}

func TestSeparateKeysAndRotation(t *testing.T) {
	old, current, subscribers := mercure.Key{Secret: testkit.Secret}, mercure.Key{Material: private(edKey())}, mercure.Key{Material: private(edKey())}
	forged := signedBy(t, subscribers)
	old.Role, current.Role, subscribers.Role = mercure.Publishers, mercure.Publishers, mercure.Subscribers
	s := start(t, mercure.WithKeys(subscribers, current, old))
	fresh := bearer(must(s.hub.Token(mercure.Grant{Publish: everything})))
	s.post("topic=a", fresh).Expect(t, 200, "")
	s.post("topic=a", publisher).Expect(t, 200, "")
	s.post("topic=a", forged).Expect(t, 401, "signature")
	s.get("?topic=a", reader).Expect(t, 401, "")
	s.get("?topic=a", fresh).Expect(t, 401, "")
	s.get("?topic=a", bearer(must(s.hub.Token(mercure.Grant{Subscribe: everything})))).Expect(t, 200, "")
	start(t, mercure.WithKeys(old)).post("topic=a", fresh).Expect(t, 401, "")
	if _, err := s.hub.Token(mercure.Grant{Publish: everything, Subscribe: everything}); err == nil {
		t.Error("a token for both roles was signed")
	}
}

func TestKeySetURL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			body    atomic.Pointer[string]
			fetches atomic.Int64
		)
		provider := testkit.ServePipes(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/metadata" {
				_, _ = io.WriteString(w, `{"issuer":"idp","jwks_uri":"http://localhost/keys"}`)
			} else if fetches.Add(1); *body.Load() == "hang" {
				<-r.Context().Done()
			} else {
				_, _ = io.WriteString(w, *body.Load())
			}
		})})
		serve := func(keys ...string) { body.Store(new(`{"keys":[` + strings.Join(keys, ",") + `]}`)) }
		first, second := edKey(), edKey()
		one := signedBy(t, mercure.Key{Material: private(first), ID: "1", Issuer: "idp"})
		two := signedBy(t, mercure.Key{Material: private(second), ID: "2", Issuer: "idp"})
		s := inBubble(t, new(http.Server), mercure.WithKeys(mercure.Key{URL: "http://localhost/metadata", Issuer: "idp", Client: provider.HTTP}))
		expect := func(token string, status int, wantFetches int64) {
			t.Helper()
			if s.post("topic=a", token).Expect(t, status, ""); fetches.Load() != wantFetches {
				t.Errorf("%d fetches, want %d", fetches.Load(), wantFetches)
			}
		}

		body.Store(new("hang"))
		expect(one, 503, 1)
		time.Sleep(10 * time.Second)
		body.Store(new(`{"keys":[` + edJWK(first, "1") + `]}` + strings.Repeat(" ", 1<<20)))
		expect(one, 503, 2)
		time.Sleep(10 * time.Second)
		serve(`{"kty":"new"}`, `{"kty":"oct","k":"`+testkit.Encode(string(testkit.Secret))+`"}`, edJWK(first, "1"))
		expect(one, 200, 3)
		expect(one, 200, 3)
		expect(bearer(sign(`{"iss":"idp","mercure":{"publish":["*"]}}`)), 401, 3) // a published secret is none

		serve(edJWK(second, "2"))
		expect(two, 401, 3) // throttled
		time.Sleep(10 * time.Second)
		expect(two, 200, 4)
		expect(one, 401, 4) // though it was in the cache of verified tokens

		body.Store(new("not JSON"))
		time.Sleep(time.Hour)
		expect(two, 200, 5) // the last good set stands in
		time.Sleep(24 * time.Hour)
		expect(two, 503, 6)
	})
}

// Whatever is taken as a key can check a token, and is never taken as a secret.
func FuzzKeyMaterial(f *testing.F) {
	f.Add(private(edKey()))
	f.Add([]byte(`{"keys":[` + edJWK(edKey(), "1") + `]}`))
	f.Fuzz(func(t *testing.T, material []byte) {
		hub, err := mercure.New(mercure.WithKeys(mercure.Key{Material: material}))
		if err != nil {
			return
		}
		defer hub.Close()
		_, _ = hub.Token(mercure.Grant{})
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodHead, "/?topic=a", nil)
		r.Header.Set("Authorization", "Bearer "+testkit.SignWith(material, `{"alg":"EdDSA"}`, `{}`))
		if hub.ServeHTTP(w, r); w.Code != 401 {
			t.Errorf("a forged token got %d", w.Code)
		}
		if _, err := mercure.New(mercure.WithSecret(material)); err == nil {
			t.Error("it is taken as a secret too")
		}
	})
}
