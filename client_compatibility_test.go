package mercure_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/link"
)

// These tests send requests and tokens as other people's stacks write them.

const basic = "Authorization: Basic YTpi"

// expectPrivate checks that a request may read the private updates of "a".
func (s *site) expectPrivate(query string, headers ...string) {
	s.T.Helper()
	stream := s.Listen("?match=a"+query, headers...)
	defer stream.Close()
	s.send(mercure.Update{Topic: "a", Data: "private", Private: true})
	s.say("a", "public")
	stream.Expect("private")
}

func cookies(tokens ...string) string {
	return "Cookie: mercureAuthorization=" + strings.Join(tokens, "; mercureAuthorization=")
}

func TestTokenIsFoundWhereverItIsPut(t *testing.T) {
	s := start(t, open(mercure.WithQueryToken())...)
	good, expired := granted(`"a"`), sign(`{"exp":1}`)
	for _, headers := range [][]string{
		{basic, cookies(good)},
		{"Authorization: ", cookies(good)},
		{basic, bearer(good)},
		{basic + ", Bearer " + good},
		{bearer(good) + ", Basic YTpi"},
		{"Authorization: BEARER \t" + good},
		{cookies(expired, good)},
		{cookies(good, expired)},
		{cookies("", "junk", expired, expired, "other", good)},
		{cookies(expired), "Cookie: __Secure-mercure_access_token=" + good},
		{`Cookie: prefs={"a":"b c"}; mercureAuthorization="Bearer ` + good + `"`},
	} {
		s.expectPrivate("", headers...)
	}
	s.expectPrivate("&authorization="+good, basic)
	s.expectPrivate("&amp;authorization=Bearer+" + good)

	s.get("?topic=a", cookies(expired, "junk")).Expect(t, 401, "expired")
	s.get("?topic=a", cookies("1", "2", "3", "4", good)).Expect(t, 401, "compact") // only a few are tried
	s.get("?topic=a", basic).Expect(t, 200, "")
	closed := start(t, mercure.WithSecret(testkit.Secret))
	closed.get("?topic=a", basic).Expect(t, 401, "must be Bearer, and is Basic")
	if reply := closed.get("?topic=a", "Authorization: hunter2 x").Expect(t, 401, "must be Bearer"); strings.Contains(reply.Body, "hunter2") {
		t.Error("the reply repeats what may be a secret")
	}
}

func TestOtherSchemesDoNotWaiveTheCSRFCheck(t *testing.T) {
	s := start(t, open()...)
	cookie := cookies(sign(`{"mercure":{"publish":["*"]}}`))
	s.post("topic=a", basic, cookie, "Origin: "+s.server.URL).Expect(t, 200, "")
	s.post("topic=a", basic, cookie, "Origin: https://evil.example").Expect(t, 403, s.server.URL)
	s.post("topic=a", basic, cookie, "Origin: null").Expect(t, 403, "Referrer-Policy")
	s.post("topic=a", basic, cookie).Expect(t, 403, "Origin")
	s.post("topic=a", basic+", Bearer ", cookie, "Origin: https://evil.example").Expect(t, 401, "empty")
}

func TestClaimsAsOtherLanguagesWriteThem(t *testing.T) {
	s := start(t, open(mercure.WithURL(hubURL), mercure.WithPresence())...)
	for written, want := range map[string]string{`2`: "2", `2.0`: "2", `2e3`: "2000", `-1.5`: "-1.5", `90071992547409931`: "90071992547409931"} {
		stream := s.Listen("?topic=a", bearer(sign(`{"sub":`+written+`}`)))
		check(t, s.hub.Revoke(t.Context(), want))
		stream.ExpectEnd()
	}
	for _, claims := range []string{
		`"exp":"99999999999.5","nbf":"1"`, `"exp":null,"sub":null,"authorization_details":null`, `"iss":7,"aud":7`,
	} {
		s.expectPrivate("", bearer(sign(`{"mercure":{"subscribe":["a"],"publish":{}},`+claims+`}`)))
	}
	s.expectPrivate("", bearer(testkit.SignWith(testkit.Secret, `{"alg":"HS256","kid":1,"crit":null}`, `{"mercure":{"subscribe":["a"]}}`)))
	s.post("topic=a", claim(`{"publish":{}}`)).Expect(t, 403, "") // which must not become the empty list

	for i, payload := range []string{`true`, `7`, `[]`} {
		topic := fmt.Sprint("t", i)
		s.Listen("?match="+topic, bearer(accessToken(details(`["subscribe"],"payload":`+payload, `[{"match":"*"}]`))))
		if list, _, err := s.hub.Presence(t.Context(), mercure.Exact(topic)); len(list) != 1 || string(list[0].Payload) != payload {
			t.Errorf("the payload %s gave %+v, %v", payload, list, err)
		}
	}
}

func TestRefusedTokensNameTheTrueCause(t *testing.T) {
	forPublishers := []byte(strings.Repeat("p", 32))
	s := start(t, open(mercure.WithIssuer("https://idp/"), mercure.WithAudience("hub"), mercure.WithKeys(mercure.Key{Secret: forPublishers, Role: mercure.Publishers}))...)
	const ours = `"iss":"https://idp/","aud":"hub"`
	good := sign(`{` + ours + `}`)
	for token, want := range map[string]string{
		"undefined":                          "in place of a token",
		"2YotnFZFEjr1zCsicMWpAA":             "opaque",
		"a.b.c.d.e":                          "encrypted",
		"Bearer " + good:                     "twice",
		`"` + good + `"`:                     "in quotes",
		good + "=":                           "padded",
		good[5:]:                             "cut short",
		sign(`{"iss":"https://idp"}`):        `it names "https://idp", and the hub trusts "https://idp/"`,
		sign(`{` + ours + `,"exp":"86400"}`): `its "exp" is 1970-01-02T00:00:00Z, and the hub's clock says 20`,
		sign(`{` + ours + `,"exp":"NaN"}`):   "must be a number of seconds, and is a string",
		sign(`{` + ours + `,"nbf":1.7e12}`):  `its "nbf" is 9999-`,
		sign(`{` + ours + `,"sub":{}}`):      `"sub" must be a string, and is an object`,

		sign(`{"iss":"https://idp/","aud":["account","web"]}`):             `not "hub": it names "account", "web"`,
		sign(`{` + ours + `,"mercure":"{}"}`):                              `"mercure" must be an object, and is a string`,
		sign(`{` + ours + `,"mercure":{"subscribe":{"1":"a"}}}`):           "must be an array of strings, and is an object",
		sign(`{` + ours + `,"mercure":{"subscribe":[[]]}}`):                "and holds an array",
		testkit.SignWith(testkit.Secret, `{"alg":"HS512"}`, `{`+ours+`}`):  `it names "HS512", and the keys use "HS256"`,
		testkit.SignWith(forPublishers, `{"alg":"HS256"}`, `{`+ours+`}`):   "a key for publishers only",
		testkit.SignWith([]byte("other"), `{"alg":"HS256"}`, `{`+ours+`}`): "signature does not match",
	} {
		s.get("?topic=a", bearer(token)).Expect(t, 401, want)
	}
}

func TestFormsAndQueriesAsOtherStacksWriteThem(t *testing.T) {
	s := start(t, open()...)
	cursor := s.hub.Cursor()
	s.post("topic[0]=a&topic[1]=b&data=list", publisher, "Content-Encoding: Identity").Expect(t, 200, "")
	s.post("\ufeffprivate=on&topic=b&data=private", publisher).Expect(t, 200, "")
	s.post("topic=b&data=é", publisher, "Content-Type: application/x-www-form-urlencoded; charset=ISO-8859-1").Expect(t, 200, "")
	for _, query := range []string{"?topic%5B%5D=x&topic%5B%5D=b&lastEventID=", "?topic=x&amp;topic=b&amp;lastEventID="} {
		s.Listen(query+cursor).Expect("list", "é")
	}

	s.post("topic=b&data=%E9", publisher, "Content-Type: application/x-www-form-urlencoded; charset=ISO-8859-1").Expect(t, 400, "iso-8859-1")
	s.post("topic=b", publisher, "Content-Encoding: gzip").Expect(t, 415, `"gzip"`)
	s.post(`{"topic":"a"}`, publisher).Expect(t, 400, "the body is JSON")
	s.post("Topics=a", publisher).Expect(t, 400, `"Topics"`)
	s.Do("POST", "?topic=a", "data=1", publisher).Expect(t, 400, "belongs in the body")
	s.get("?topic%3Da").Expect(t, 400, "escaped twice")
	s.get("?match=a", "Accept: application/json").Expect(t, 406, "application/json")
}

func TestPreflightAllowsTheHeadersThatAListedOriginAsksFor(t *testing.T) {
	s := start(t, open(mercure.WithOrigins("https://bücher.example:8443"))...)
	const asked = "Access-Control-Request-Headers: authorization,traceparent, x-requested-with,not a name"
	h := s.Do("OPTIONS", "", "", "Origin: https://xn--bcher-kva.example:8443", asked).Header
	expectHeader(t, h, "Access-Control-Allow-Headers", "Authorization, Cache-Control, Content-Type, If-None-Match, Last-Event-ID, traceparent, x-requested-with")
	if vary := strings.Join(h.Values("Vary"), ", "); vary != "Origin, Access-Control-Request-Headers" {
		t.Error("Vary is", vary)
	}
	expectHeader(t, s.Do("OPTIONS", "", "", "Origin: https://evil.example", asked).Header, "Access-Control-Allow-Headers", "")
}

var localProxies = mercure.WithTrustedProxies(netip.MustParsePrefix("127.0.0.0/8"))

func TestOriginThroughChainsOfProxies(t *testing.T) {
	s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) { s.Config.Handler = hub.DiscoverMiddleware()(hub) }, open(localProxies)...)
	cookie := cookies(sign(`{"mercure":{"publish":["*"]}}`))
	const xff, proto, host = "X-Forwarded-For: ", "X-Forwarded-Proto: ", "X-Forwarded-Host: "
	for _, c := range []struct {
		headers      []string
		origin, link string
	}{
		{with(proto+"HTTPS", host+"app.example"), "https://app.example", "https://app.example"},
		{with(xff+"192.0.2.1, 127.0.0.2", proto+"https, http", host+"app.example, inner"), "https://app.example", ""},
		{with(xff+"192.0.2.1", xff+"127.0.0.2", proto+"https", host+"app.example"), "https://app.example", "https://app.example"},
		{with(xff+"127.0.0.9, 192.0.2.1", proto+"http, https", host+"evil.example, app.example"), "https://app.example", "https://app.example"},
		{with(`Forwarded: for="[2001:db8::1]:80";Proto=https;host="app.example:8443", for=127.0.0.2;proto=http;host=inner`), "https://app.example:8443", ""},
		{with("Forwarded: proto=https;host=evil.example", proto+"https", host+"app.example"), "https://app.example", "https://app.example"},
		{with(proto+"http", host+"app.example", "X-Forwarded-Port: 8080"), "http://app.example:8080", "http://app.example"},
		{with(host + "app.example"), "http://app.example", ""},
	} {
		s.post("topic=a", append(c.headers, cookie, "Origin: "+c.origin)...).Expect(t, 200, "")
		s.post("topic=a", append(c.headers, cookie, "Origin: https://evil.example")...).Expect(t, 403, "app.example")
		if got := link.Parse(s.get("?topic=a", c.headers...).Header["Link"]...)[0].Target; got != c.link+mercure.Path {
			t.Errorf("with %q the link is %s", c.headers, got)
		}
	}
}

func TestClientsAreToldApartBehindAProxyOnAUnixSocket(t *testing.T) {
	dir := must(os.MkdirTemp("", "hub")) // a socket's path must be short
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "socket")
	s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) {
		_ = s.Listener.Close()
		s.Config.Handler, s.Listener = hub, must(net.Listen("unix", path))
	}, open(localProxies, mercure.WithLimits(mercure.Limits{StreamsPerAddress: 1}))...)
	s.URL, s.HTTP = "http://hub", &http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", path) },
	}}
	s.Listen("?topic=a", "X-Forwarded-For: 192.0.2.1")
	s.Listen("?topic=a", "X-Forwarded-For: [2001:db8::1]")
	for _, same := range []string{"X-Forwarded-For: 192.0.2.1:5000,", "X-Real-IP: 192.0.2.1", "Forwarded: for=192.0.2.1", `Forwarded: for="[2001:db8::2]:1"`} {
		s.get("?topic=a", same).Expect(t, 429, "StreamsPerAddress")
	}
	s.get("?topic=a", "X-Forwarded-For: 192.0.2.2", "X-Real-IP: 192.0.2.1").Expect(t, 200, "")
}

func TestOtherSchemesAreTheAuthorizers(t *testing.T) {
	authorizer := mercure.WithAuthorizer(func(r *http.Request) (mercure.Grant, error) {
		if strings.HasPrefix(r.Header.Get("Authorization"), "Basic") {
			return mercure.Grant{}, mercure.ErrUnauthorized
		}
		return mercure.Grant{Publish: []mercure.Selector{mercure.All()}}, nil
	})
	const here = "Sec-Fetch-Site: same-origin"
	s := start(t, open(authorizer)...)
	s.post("topic=a", here, "Authorization: Token mine", cookies("a.stale.cookie")).Expect(t, 200, "")
	s.post("topic=a", here, "Authorization: Basic YTpi", cookies(sign(`{"mercure":{"publish":["*"]}}`))).Expect(t, 200, "")
	s.post("topic[0]=a&targets[0]=ann", here).Expect(t, 400, "targets[0]")

	// A browser sends this by itself, so it does not excuse a request from another site.
	start(t, authorizer).post("topic=a", `Authorization: Digest username="x\", Bearer y", realm="r"`, "Sec-Fetch-Site: cross-site").Expect(t, 403, "")
}
