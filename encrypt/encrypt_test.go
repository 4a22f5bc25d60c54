package encrypt_test

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/encrypt"
	"github.com/mercure/mercure/internal/testkit"
)

func Example() {
	secret := make([]byte, 32)
	_, _ = rand.Read(secret) // in production, load it from where you keep secrets
	keys, err := encrypt.NewKeyring(encrypt.Key{ID: "2026-12", Secret: secret})
	if err != nil {
		log.Fatal(err)
	}
	ciphertext, _ := keys.Encrypt(`{"balance":12}`) // this is the update's Data
	fmt.Println(keys.Decrypt(ciphertext))
	// Output: {"balance":12} <nil>
}

func key(id string) encrypt.Key { return encrypt.Key{ID: id, Secret: bytes.Repeat([]byte(id), 32)} }

func TestRotation(t *testing.T) {
	keys := testkit.Must(encrypt.NewKeyring(key("1")))
	old := testkit.Must(keys.Encrypt("é\n"))
	testkit.Check(t, keys.Rotate(key("2"), key("1")))
	fresh := testkit.Must(keys.Encrypt("new"))
	if a, b := testkit.Must(keys.Decrypt(old)), testkit.Must(keys.Decrypt(fresh)); a != "é\n" || b != "new" {
		t.Errorf("decrypted %q and %q", a, b)
	}
	testkit.Check(t, keys.Rotate(key("2")))
	if _, err := keys.Decrypt(old); !errors.Is(err, encrypt.ErrUnknownKey) {
		t.Errorf("with the old key gone: %v", err)
	}
	for _, bad := range [][]encrypt.Key{nil, {key("1"), key("1")}, {key("")}, {key("12")}} {
		if keys.Rotate(bad...) == nil {
			t.Errorf("took %v", bad)
		}
	}
	testkit.Must(keys.Decrypt(fresh))
	if _, err := keys.Encrypt(""); err == nil {
		t.Error("encrypted nothing, which cannot be decrypted")
	}
}

func TestBadDataIsRefused(t *testing.T) {
	keys := testkit.Must(encrypt.NewKeyring(key("1")))
	ciphertext := testkit.Must(keys.Encrypt("text"))
	_, rest, _ := strings.Cut(ciphertext, ".")
	for data, want := range map[string]string{
		"text": "not a compact JWE",
		ciphertext[:len(ciphertext)-8] + "AAAAAAAA":                                          "altered",
		testkit.Encode(`{"alg":"A256KW","enc":"A256GCM","zip":"DEF","ZIP":""}`) + "." + rest: "compressed",
		testkit.Encode(`{"alg":"PBES2-HS256+A128KW","enc":"A256GCM"}`) + "." + rest:          "no key",
	} {
		if _, err := keys.Decrypt(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestKeySetIsOnlyForThoseGrantedTheTopic(t *testing.T) {
	hub := testkit.Must(mercure.New(mercure.WithSecret(testkit.Secret), mercure.WithAnonymous()))
	defer hub.Close()
	keys := testkit.Must(encrypt.NewKeyring(key("1")))
	server := httptest.NewServer(keys.Handler(hub, "/accounts/1"))
	defer server.Close()
	c := testkit.Client{T: t, HTTP: server.Client(), URL: server.URL}
	bearerFor := func(topic string) string {
		return testkit.Bearer(testkit.Sign(`{"mercure":{"subscribe":["` + topic + `"]}}`))
	}

	reply := c.Do(http.MethodGet, "", "", bearerFor("/accounts/{id}")).Expect(t, 200, `"keys"`)
	for _, r := range []testkit.Reply{
		reply,
		c.Do(http.MethodGet, "", "").Expect(t, 401, ""),
		c.Do(http.MethodGet, "", "", bearerFor("/accounts/2")).Expect(t, 403, ""),
		c.Do(http.MethodPost, "", "", bearerFor("*")).Expect(t, 405, ""),
	} {
		if r.Header.Get("Cache-Control") != "no-store" {
			t.Errorf("a %d may be cached", r.Status)
		}
	}
	theirs := testkit.Must(encrypt.ParseKeySet([]byte(reply.Body)))
	if got := testkit.Must(theirs.Decrypt(testkit.Must(keys.Encrypt("text")))); got != "text" {
		t.Errorf("decrypted %q", got)
	}
}

func FuzzDecrypt(f *testing.F) {
	keys := testkit.Must(encrypt.NewKeyring(key("1")))
	f.Add(testkit.Must(keys.Encrypt("text")))
	f.Fuzz(func(t *testing.T, data string) {
		if got, err := keys.Decrypt(data); err == nil && got != "text" {
			t.Fatalf("%q decrypted to %q", data, got)
		}
	})
}

func TestKeySetMayHoldNullsAndKeysOfUnknownKinds(t *testing.T) {
	own := testkit.Must(encrypt.NewKeyring(encrypt.Key{ID: "1", Secret: testkit.Secret}))
	parsed, err := encrypt.ParseKeySet([]byte(`{"keys":[{"kty":"future"},{"kty":"oct","kid":"1","alg":null,"d":null,"k":"` + testkit.Encode(string(testkit.Secret)) + `"}]}`))
	testkit.Check(t, err)
	if got, err := parsed.Decrypt(testkit.Must(own.Encrypt("text"))); got != "text" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestASharedKeyIsUsedOnlyWithAnAlgorithmOfItsLength(t *testing.T) {
	set := func(bytes int, more string) []byte {
		return []byte(`{"kty":"oct","k":"` + testkit.Encode(strings.Repeat("k", bytes)) + `"` + more + `}`)
	}
	for _, bad := range [][]byte{set(16, `,"alg":"A256KW"`), set(32, `,"alg":"A128GCMKW"`)} {
		if _, err := encrypt.ParseKeySet(bad); err == nil {
			t.Errorf("took %s", bad)
		}
	}
	for bytes, want := range map[int]string{16: "A128KW", 24: "A192KW", 32: "A256KW"} {
		header, _, _ := strings.Cut(testkit.Must(testkit.Must(encrypt.ParseKeySet(set(bytes, ""))).Encrypt("text")), ".")
		if got := testkit.Must(base64.RawURLEncoding.DecodeString(header)); !strings.Contains(string(got), want) {
			t.Errorf("a key of %d bytes was used as %s", bytes, got)
		}
	}
}
