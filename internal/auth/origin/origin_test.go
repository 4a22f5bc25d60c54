package origin

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/testkit"
)

func request(peer string, headers ...string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "http://hub.example/", nil)
	r.RemoteAddr = peer
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		r.Header.Add(name, value)
	}
	return r
}

func TestTheClientIsTheNearestHopThatIsNotTrusted(t *testing.T) {
	proxies := Proxies{netip.MustParsePrefix("10.0.0.0/8")}
	for want, r := range map[string]*http.Request{
		"192.0.2.1":      request("192.0.2.1:1", "X-Forwarded-For: 192.0.2.9"),
		"192.0.2.2":      request("10.0.0.1:1", "X-Forwarded-For: 192.0.2.9, 192.0.2.2", "X-Forwarded-For: 10.0.0.2"),
		"192.0.2.3":      request("10.0.0.1:1", "X-Forwarded-For: 192.0.2.3", "Forwarded: for=192.0.2.9"),
		"2001:db8:0:1::": request("10.0.0.1:1", `Forwarded: for="[2001:db8:0:1::7]:80"`),
		"10.0.0.1":       request("10.0.0.1:1", "X-Forwarded-For: 192.0.2.9, unknown"),
	} {
		if got := proxies.Client(r).String(); got != want {
			t.Errorf("%v: got %s, want %s", r.Header, got, want)
		}
	}
}

func TestOnlyOurOwnAndListedOriginsMayWrite(t *testing.T) {
	var p Policy
	for _, origin := range []string{"*", "https://*.example.com", "https://BÜCHER.example:443/"} {
		testkit.Check(t, p.Allow(origin))
	}
	for source, want := range map[string]bool{
		"http://hub.example":             true,
		"https://a.b.example.com":        true,
		"https://xn--bcher-kva.example":  true,
		"https://example.com":            false,
		"https://notexample.com":         false,
		"http://a.example.com":           false,
		"https://a.example.com:8443":     false,
		"https://a.example/.example.com": false,
		"null":                           false,
		"":                               false,
	} {
		if err := p.CheckCSRF(request("192.0.2.1:1", "Cookie: a=b", "Origin: "+source)); (err == nil) != want {
			t.Errorf("from %q: %v", source, err)
		}
	}
}
