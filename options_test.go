package mercure_test

import (
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure"
)

func TestWrongOptionsSayWhatToDo(t *testing.T) {
	for want, options := range map[string][]mercure.Option{
		"has 10 bytes, HS256 needs at least 32": {mercure.WithSecret([]byte("0123456789"))},
		"secret is empty":                       {mercure.WithSecret(nil)},
		"at least a millisecond":                {mercure.WithHeartbeat(20)},
		"WithWriteTimeout(-1s)":                 {mercure.WithWriteTimeout(-time.Second)},
		"use Draft04":                           {mercure.WithProtocol(6)},
		"store is nil":                          {mercure.WithStore(nil)},
		"option is nil":                         {nil},
		"negative":                              {mercure.WithLimits(mercure.Limits{Streams: -1})},
		"at most 2048":                          {mercure.WithLimits(mercure.Limits{IDBytes: 3000})},
		"not an origin":                         {mercure.WithOrigins("example.com")},
		"/app\" is not an origin":               {mercure.WithOrigins("https://example.com/app")},
		"pass the hub's URL":                    {mercure.WithURL("https://example.com")},
		"WithURL(\"hub\")":                      {mercure.WithURL("hub")},
		"need an audience":                      open(mercure.WithProtocol(mercure.Draft08)),
		"drop WithQueryToken":                   {mercure.WithProtocol(mercure.Draft08), mercure.WithQueryToken()},
		"would get nothing":                     open(mercure.WithRestrictedReading()),
		"WithCookie":                            {mercure.WithCookie(http.Cookie{Name: "a b"})},
		"MustParsePrefix":                       {mercure.WithTrustedProxies(netip.Prefix{})},
		"exactly one of":                        {mercure.WithKeys(mercure.Key{})},
		"set Key.AllowHTTP":                     {mercure.WithKeys(mercure.Key{URL: "http://keycloak:8080/certs"})},
		"must start with https://":              {mercure.WithKeys(mercure.Key{URL: "http://example.com/keys"})},
	} {
		if _, err := mercure.New(options...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
