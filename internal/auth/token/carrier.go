package token

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/fault"
)

// maxCookies bounds the signatures that one request can have the hub check.
const maxCookies = 4

// Sources configures where the hub looks for a request's token.
type Sources struct {
	Cookies []string // cookie names, in order of preference
	Query   bool     // whether a token in the URL's query is accepted
	// Malformed is the refusal for a token that is presented wrongly.
	Malformed fault.Class
}

// Credentials are the tokens found in a request.
type Credentials struct {
	// Tokens are in order of preference. There are several if a browser has cookies of one name for
	// several paths or domains.
	Tokens []string
	// Explicit is set if the token came in a header or in the URL, which means that the sender knew
	// it. A browser adds only cookies and Basic credentials by itself.
	Explicit bool
}

// Find returns the request's tokens. The header comes first, then the query, then
// cookies. Schemes other than Bearer are ignored: they are for a proxy's
// password prompt, or for the application.
func (c Sources) Find(r *http.Request) (Credentials, error) {
	if tokens := bearerTokens(r); len(tokens) > 0 {
		return c.exactlyOne(tokens, "Authorization header")
	}
	var tokens []string
	for name, value := range form.Fields(r.URL.RawQuery) {
		if strings.TrimPrefix(name, "amp;") == "authorization" {
			tokens = append(tokens, withoutScheme(value))
		}
	}
	switch {
	case len(tokens) > 0 && !c.Query:
		return Credentials{}, c.Malformed.New("a token in the URL is not accepted; send it in the Authorization header or a cookie (before Draft08, WithQueryToken allows it)")
	case len(tokens) > 0:
		return c.exactlyOne(tokens, "authorization parameter")
	}
	for _, name := range c.Cookies {
		for _, cookie := range r.CookiesNamed(name) {
			text := withoutScheme(cookie.Value)
			if text != "" && len(tokens) < maxCookies && !slices.Contains(tokens, text) {
				tokens = append(tokens, text)
			}
		}
	}
	return Credentials{Tokens: tokens}, nil
}

func (c Sources) exactlyOne(tokens []string, source string) (Credentials, error) {
	switch {
	case len(tokens) > 1:
		return Credentials{}, c.Malformed.New("there must be one " + source + " with a token, and there are several")
	case tokens[0] == "":
		return Credentials{}, c.Malformed.New("the token in the " + source + " is empty; without a token, leave it out")
	}
	return Credentials{Tokens: tokens, Explicit: true}, nil
}

// HasBearer reports whether an Authorization header has the Bearer scheme.
func HasBearer(r *http.Request) bool { return len(bearerTokens(r)) > 0 }

// bearerTokens returns the tokens in the Authorization headers, which a proxy or fetch
// may have joined into one.
func bearerTokens(r *http.Request) (tokens []string) {
	for _, header := range r.Header["Authorization"] {
		if strings.Contains(header, `"`) {
			header = quotedString.ReplaceAllStringFunc(header, hideCommas)
		}
		for credentials := range strings.SplitSeq(header, ", ") {
			if text, ok := cutBearer(credentials); ok {
				tokens = append(tokens, text)
			}
		}
	}
	return tokens
}

// A quoted parameter of another scheme can hold any text, such as ", Bearer ".
var quotedString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"?`)

func hideCommas(text string) string { return strings.ReplaceAll(text, ",", ";") }

// cutBearer returns what follows the scheme, and whether that is Bearer.
func cutBearer(credentials string) (text string, ok bool) {
	scheme := strings.TrimSpace(credentials)
	if end := strings.IndexAny(scheme, " \t"); end >= 0 {
		scheme, text = scheme[:end], scheme[end:]
	}
	return strings.TrimSpace(text), strings.EqualFold(scheme, "Bearer")
}

// withoutScheme takes the token out of a value that was copied from a header.
func withoutScheme(value string) string {
	if text, ok := cutBearer(value); ok {
		return text
	}
	return strings.TrimSpace(value)
}

// HasSchemelessJWT reports whether the Authorization header is a JWT with no scheme.
func HasSchemelessJWT(r *http.Request) bool {
	header := r.Header.Get("Authorization")
	return strings.HasPrefix(header, "eyJ") && strings.Count(header, ".") == 2
}

// MissingTokenHint tells the sender of a request with no token what to send. It names the request's ignored
// scheme only if that is well known, since any other text may be a secret.
func (c Sources) MissingTokenHint(r *http.Request) string {
	advice := "send a token in the Authorization header, or in the cookie " + c.Cookies[0]
	scheme, _, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	switch {
	case slices.Contains([]string{"basic", "digest", "negotiate", "ntlm", "dpop", "token", "jwt"}, strings.ToLower(scheme)):
		return advice + "; the header's scheme must be Bearer, and is " + scheme
	case scheme != "":
		return advice + "; the header's scheme must be Bearer"
	}
	return advice
}
