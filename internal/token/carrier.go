package token

import (
	"net/http"
	"strings"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/form"
)

// Carriers says where a request may carry its token.
type Carriers struct {
	Cookies []string // names, by preference
	Query   bool
	// Malformed is the refusal for a token that is presented wrongly.
	Malformed fault.Class
}

// Explicit reports whether the request's credentials are ones that a page had
// to know. found is what Find returned.
func (c Carriers) Explicit(r *http.Request, found string) bool {
	if _, ok := bearer(r); ok || found == "" {
		return ok
	}
	for name := range form.Fields(r.URL.RawQuery) {
		if name == "authorization" {
			return true
		}
	}
	return false
}

// bearer returns the token in the Authorization header, and whether that header
// has the Bearer scheme.
func bearer(r *http.Request) (string, bool) {
	scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.TrimSpace(text), strings.EqualFold(scheme, "Bearer")
}

// Find returns the request's token, or "" if it has none. The header comes
// first, then the query, then a cookie.
func (c Carriers) Find(r *http.Request) (text string, err error) {
	if headers := r.Header["Authorization"]; len(headers) > 0 {
		text, ok := bearer(r)
		switch {
		case len(headers) > 1 || ok && text == "":
			return "", c.Malformed.New("there must be one Authorization header, with one token")
		case !ok:
			return "", fault.NoCredentials.New("the Authorization header must use the Bearer scheme")
		}
		return text, nil
	}
	for name, value := range form.Fields(r.URL.RawQuery) {
		switch {
		case name != "authorization":
		case !c.Query:
			return "", c.Malformed.New("a token in the URL is not accepted; send it in the Authorization header or a cookie (WithQueryToken)")
		case text != "" || value == "":
			return "", c.Malformed.New("there must be one authorization parameter, with one token")
		default:
			text = value
		}
	}
	for i := 0; text == "" && i < len(c.Cookies); i++ {
		if cookie, err := r.Cookie(c.Cookies[i]); err == nil && cookie.Value != "" {
			return cookie.Value, nil
		}
	}
	return text, nil
}
