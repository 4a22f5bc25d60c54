package token

import (
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/mercure/mercure/internal/fault"
)

// A decodedToken is a compact JWS that has been decoded but not yet verified.
type decodedToken struct {
	input, signature []byte // input is the signed part: the encoded header and claims
	algorithm, keyID string
	typ, issuer      string
	claims           object
	modern           bool // the token follows the rules of draft -08
}

var encoding = base64.RawURLEncoding.Strict()

func decode(text string) (*decodedToken, error) {
	parts := strings.SplitN(text, ".", 4)
	var header, claims object
	if len(parts) != 3 || !decodeObject(parts[0], &header) || !decodeObject(parts[1], &claims) {
		return nil, errors.New("it is not a JWT in compact JWS form" + whyMalformed(text))
	}
	signature, err := encoding.DecodeString(parts[2])
	if err != nil {
		return nil, errors.New("its signature is not base64url" + whyMalformed(text))
	}
	if header.has("crit") {
		return nil, fmt.Errorf(`it has the "crit" header %s, and no extension is supported`, fault.Quote(string(header.raw("crit"))))
	}
	var r reader
	t := &decodedToken{
		input: []byte(text[:len(parts[0])+1+len(parts[1])]), signature: signature, claims: claims,
		algorithm: r.text(header, "alg"), keyID: r.identifier(header, "kid"), issuer: r.identifier(claims, "iss"),
		typ: strings.TrimPrefix(strings.ToLower(r.text(header, "typ")), "application/"),
	}
	// The type alone is not enough, since identity providers used "at+jwt" long before draft -08.
	t.modern = claims.has(detailsClaim) || t.typ == "at+jwt" && !claims.has(claimName) && !claims.has(namespacedClaim)
	return t, r.err
}

func decodeObject(part string, o *object) (ok bool) {
	if b, err := encoding.DecodeString(part); err == nil {
		*o, ok = parseObject(b)
	}
	return ok
}

// whyMalformed returns a hint about the usual mistakes. It never repeats the text,
// which may be a secret of another kind.
func whyMalformed(text string) string {
	_, repeatsScheme := cutBearer(text)
	switch dots := strings.Count(text, "."); {
	case text == "undefined" || text == "null" || text == "None" || text == "[object Object]" || text == "[object Promise]":
		return ": it is what a program prints in place of a token that it lacks, or has not awaited"
	case repeatsScheme:
		return `: "Bearer" comes twice`
	case strings.HasPrefix(text, `"`) || strings.HasPrefix(text, "'") || strings.HasPrefix(text, "b'"):
		return ": it is in quotes"
	case dots == 0:
		return ": it has no dot, so it may be an opaque access token, or the secret in place of a token signed with it"
	case dots == 4:
		return ": it has five parts, so it is encrypted (JWE)"
	case dots != 2:
		return fmt.Sprintf(": it has %d parts and needs three", dots+1)
	case strings.ContainsAny(text, "=+/%"):
		return `: it has "=", "+", "/" or "%", so it is padded, escaped or in plain base64`
	}
	return ": it is cut short or damaged"
}
