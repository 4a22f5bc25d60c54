package jose

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Parse reads keys from PEM, DER, a JWK or a JWK set. algorithm may be empty.
func Parse(material []byte, algorithm string) (Set, error) {
	keys, jwks, err := parse(material)
	if jwks != nil {
		return parseConfiguredSet(jwks, algorithm)
	}
	for i := 0; err == nil && i < len(keys); i++ {
		keys[i], err = keys[i].pin(algorithm)
	}
	return Set{Keys: keys}, err
}

// isKey reports whether the material is a key in some form, usable or not.
func isKey(material []byte) bool {
	keys, jwks, _ := parse(material)
	all, _ := splitSet(jwks)
	return keys != nil || slices.ContainsFunc(all, func(m rawJWK) bool { return m.text("kty") != "" })
}

// parse returns the keys if the material is PEM or DER. If it is JSON, parse returns the text as jwks.
func parse(material []byte) (keys []Key, jwks []byte, err error) {
	if key, ok := parseDER(material); ok {
		return []Key{key}, nil, nil
	}
	text := normalizeText(material)
	if decoded, ok := decodeBase64(text); ok { // a whole file, packed into one line
		if key, ok := parseDER(decoded); ok {
			return []Key{key}, nil, nil
		}
		text = normalizeText(decoded)
	}
	switch {
	case strings.HasPrefix(text, "{"):
		return nil, []byte(text), nil
	case strings.Contains(text, "-----BEGIN"):
		keys, err = parsePEM(text)
		return keys, nil, err
	case strings.HasPrefix(text, "ssh-") || strings.HasPrefix(text, "ecdsa-sha2-"):
		return nil, nil, errors.New("the key is in OpenSSH format; convert it with `ssh-keygen -e -m PKCS8`")
	}
	return nil, nil, errors.New("the key is not PEM, DER or a JWK; pass a file's content rather than its path, and an HMAC secret as Key.Secret")
}

// normalizeText undoes what editors and shells do to a text file: a byte-order mark, UTF-16, a DOS
// end-of-file mark, and surrounding quotes.
func normalizeText(material []byte) string {
	decoded, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), material)
	if err != nil {
		return ""
	}
	// Keys are ASCII, so dropping NULs also reads UTF-16 that has no mark.
	decoded = bytes.ReplaceAll(decoded, []byte{0}, nil)
	return strings.Trim(string(decoded), " \t\r\n\"'\x1a\u00a0\ufeff")
}

var lineEscapes = strings.NewReplacer(`\\n`, "", `\\r`, "", `\n`, "", `\r`, "", `\/`, "/")

func decodeBase64(text string) ([]byte, bool) {
	b, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(lineEscapes.Replace(text)), ""))
	return b, err == nil && len(b) > 0
}

// pemBlock is looser than encoding/pem, which needs its line breaks intact.
var pemBlock = regexp.MustCompile(`(?s)-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END [A-Z0-9 ]+-----`)

func parsePEM(text string) (keys []Key, err error) {
	blocks := pemBlock.FindAllStringSubmatch(text, -1)
	if len(blocks) != strings.Count(text, "-----BEGIN") {
		return nil, errors.New("a PEM block is cut short: it has no END line")
	}
	sawCertificate := false
	for _, block := range blocks {
		label, body := block[1], block[2]
		switch {
		case label == "EC PARAMETERS":
			continue
		case label == "CERTIFICATE" && sawCertificate:
			continue // the rest of a chain: an authority's key must not sign our tokens
		case strings.Contains(label+body, "ENCRYPTED ") || strings.Contains(body, ",ENCRYPTED"):
			return nil, errors.New("the key is encrypted; decrypt it with `openssl pkey`")
		case strings.HasPrefix(label, "OPENSSH"):
			return nil, errors.New("the key is in OpenSSH format; convert it with `ssh-keygen -p -m PKCS8`")
		}
		sawCertificate = sawCertificate || label == "CERTIFICATE"
		der, _ := decodeBase64(body)
		key, ok := parseDER(der)
		if !ok {
			return nil, fmt.Errorf("the PEM block %q is damaged, or holds no key or certificate", label)
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, errors.New("the PEM text holds no key")
	}
	return keys, nil
}

// parseDER tries every form, since PEM labels are often wrong.
func parseDER(der []byte) (Key, bool) {
	if k, err := x509.ParsePKIXPublicKey(der); err == nil {
		return fromRaw(k), true
	}
	if k, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		return fromRaw(k), true
	}
	if k, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return fromRaw(k), true
	}
	if k, err := x509.ParsePKCS1PublicKey(der); err == nil {
		return fromRaw(k), true
	}
	if k, err := x509.ParseECPrivateKey(der); err == nil {
		return fromRaw(k), true
	}
	if c, err := x509.ParseCertificate(der); err == nil {
		return fromRaw(c.PublicKey), true
	}
	return Key{}, false
}

func fromRaw(raw crypto.PublicKey) Key {
	switch raw := raw.(type) {
	case crypto.Signer:
		return Key{public: raw.Public(), private: raw}
	case []byte:
		return Key{public: raw, private: raw}
	default:
		return Key{public: raw}
	}
}
