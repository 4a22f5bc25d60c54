package mercure_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func granted(selectors string) string { return sign(`{"mercure":{"subscribe":[` + selectors + `]}}`) }

func TestPrivateUpdatesLiveAndInReplay(t *testing.T) {
	s := start(t, open()...)
	for _, c := range []struct {
		headers []string
		want    []string
	}{
		{nil, nil},
		{[]string{publisher}, nil},
		{[]string{reader}, []string{"one", "two"}},
		{[]string{bearer(granted(`"/books/1"`))}, []string{"one"}},
		{[]string{"Authorization: bearer " + granted(`"/users/ann/{?topic}"`)}, []string{"two"}},
		{[]string{"Cookie: mercureAuthorization=" + granted(`"/books/{id}"`)}, []string{"one", "two"}},
		{[]string{"Cookie: mercureAuthorization=" + granted(`"*"`), bearer(granted(""))}, nil},
	} {
		cursor := s.hub.Cursor()
		live := s.Listen("?topic=/books/{id}", c.headers...)
		s.send(mercure.Update{Topic: "/books/1", Data: "one", Private: true})
		s.post("topic=/books/2&topic=/users/ann/?topic=2&data=two&private=false", publisher)
		s.say("/books/3", "public")
		live.Expect(append(c.want, "public")...)
		s.Listen("?topic=/books/{id}&lastEventID="+cursor, c.headers...).Expect(append(c.want, "public")...)
	}
}

func TestPairsThatJoinToTheSameTextGetTheirOwnAnswers(t *testing.T) {
	s := start(t, open()...)
	for _, glue := range []string{"", "_", "/", "-"} {
		// Both selector+glue+topic are "{x}" glue "a" glue "b".
		s.post("topic="+esc("a"+glue+"b")+"&private", bearer(sign(`{"mercure":{"publish":["{+x}"]}}`))).Expect(t, 200, "")
		s.post("topic=b&private", bearer(sign(`{"mercure":{"publish":["{+x}`+glue+`a"]}}`))).Expect(t, 403, "")
	}
}

func TestBadTokensAreNeverDemotedToAnonymous(t *testing.T) {
	s := start(t, open()...)
	good := strings.Split(sign(`{}`), ".")
	all := `{"mercure":{"subscribe":["*"],"publish":["*"]}}`
	for token, want := range map[string]string{
		"junk":                 "compact",
		sign(`{"exp":1}`):      "expired",
		sign(`{"exp":0}`):      "expired",
		sign(`{"exp":-1e99}`):  "expired",
		sign(`{"exp":"soon"}`): "must be a number",
		sign(`{"nbf":1e99}`):   "not valid yet",
		sign(`[]`):             "compact",
		sign(`{}`) + "=":       "base64url",
		good[0] + "." + testkit.Encode(all) + "." + good[2]:                   "signature",
		testkit.SignWith([]byte("other"), `{"alg":"HS256"}`, all):             "signature",
		testkit.Encode(`{"alg":"none"}`) + "." + testkit.Encode(all) + ".":    "algorithm",
		testkit.SignWith(testkit.Secret, `{"alg":"none"}`, all):               "algorithm",
		testkit.SignWith(testkit.Secret, `{"alg":"HS256","crit":["x"]}`, all): "crit",
		// jwx's own parser would verify this and then believe the outer claim.
		fmt.Sprintf(`{"protected":%q,"payload":%q,"signature":%q,%s`, good[0], good[1], good[2], all[1:]): "compact",
	} {
		reply := s.get("?topic=a", bearer(token)).Expect(t, 401, want)
		s.post("topic=a", bearer(token)).Expect(t, 401, want)
		if strings.Contains(reply.Body, token) {
			t.Errorf("the reply repeats the token %s", token)
		}
	}
	s.get("?topic=a", "Cookie: mercureAuthorization=junk").Expect(t, 401, "compact")
	s.get("?topic=a", "Authorization: "+sign(all)).Expect(t, 401, "Bearer")
	s.get("?topic=a", reader, reader).Expect(t, 401, "one Authorization")
	s.get("?topic=a&authorization="+sign(all)).Expect(t, 401, "WithQueryToken")
	start(t, mercure.WithSecret(testkit.Secret)).get("?topic=a").Expect(t, 401, "no credentials")
}

func TestStreamEndsWhenItsTokenExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open()...)
		expires := time.Now().Add(time.Minute)
		grant := mercure.Grant{Subscribe: everything, Publish: everything, Expires: expires}
		token := bearer(must(s.hub.Token(grant)))
		stream := s.Listen("?topic=a", token)
		sub := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: everything, Grant: &grant}))
		time.AfterFunc(59*time.Second, func() { s.post("topic=a&private&data=in time", token) })
		stream.Expect("in time")
		if stream.ExpectEnd(); !time.Now().Equal(expires) {
			t.Errorf("the stream ended %v after the expiry", time.Since(expires))
		}
		if _, err := next(sub); !errors.Is(err, mercure.ErrUnauthorized) {
			t.Errorf("Go code got %v", err)
		}
		s.post("topic=a", token).Expect(t, 401, "expired") // though it is in the cache
	})
}

func TestIssuerAudienceAndSkew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(mercure.WithIssuer("app"), mercure.WithAudience("hub"), mercure.WithClockSkew(30*time.Second))...)
		now := time.Now().Unix()
		for claims, status := range map[string]int{
			`"iss":"app","aud":"hub"`:       200,
			`"iss":"app","aud":["x","hub"]`: 200,
			`"iss":"app"`:                   401,
			`"iss":"App","aud":"hub"`:       401,
			`"aud":"hub"`:                   401,
			fmt.Sprintf(`"iss":"app","aud":"hub","exp":%d,"nbf":%d`, now-29, now+29): 200,
			fmt.Sprintf(`"iss":"app","aud":"hub","exp":%d`, now-30):                  401,
			fmt.Sprintf(`"iss":"app","aud":"hub","nbf":%d`, now+31):                  401,
		} {
			s.get("?topic=a", bearer(sign("{"+claims+"}"))).Expect(t, status, "")
		}
		token := bearer(must(s.hub.Token(mercure.Grant{})))
		time.Sleep(time.Hour)
		s.get("?topic=a", token).Expect(t, 200, "")
		time.Sleep(30 * time.Second)
		s.get("?topic=a", token).Expect(t, 401, "expired")
	})
}

func TestHostileNamesGainNothingInATokenOrAGrant(t *testing.T) {
	old, modern := start(t, open()...), start(t, draft08()...)
	for _, name := range []string{"*", "{+x}", "/u/{x}", "/u/\xff"} {
		if _, err := old.hub.Token(mercure.Grant{Subscribe: []mercure.Selector{mercure.Exact(name)}}); !errors.Is(err, mercure.ErrInvalid) {
			t.Errorf("Exact(%q) gave %v", name, err)
		}
	}
	for _, c := range []struct {
		s           *site
		name, other string
	}{{old, "/u/café", "/u/caf%C3%A9"}, {old, "/u/*", "/u/1"}, {old, "/u/{", "/u/"}, {modern, "/u/{+x}", "/u/1"}, {modern, "/u/:x", "/u/1"}} {
		token := must(c.s.hub.Token(mercure.Grant{Subscribe: []mercure.Selector{mercure.Exact(c.name)}}))
		stream := c.s.Listen("?match=*", bearer(token))
		c.s.send(mercure.Update{Topic: c.other, Data: "other", Private: true})
		c.s.send(mercure.Update{Topic: c.name, Data: "own", Private: true})
		stream.Expect("own")
	}
	for s, selector := range map[*site]mercure.Selector{old: mercure.URLPattern("/:a"), modern: mercure.Template("/{a}")} {
		if _, err := s.hub.Token(mercure.Grant{Publish: []mercure.Selector{selector}}); err == nil || !strings.Contains(err.Error(), "Draft08") {
			t.Errorf("%v gave %v", selector, err)
		}
	}
	// An empty list must not become "publish":[], which is a right.
	old.post("topic=a", bearer(must(old.hub.Token(mercure.Grant{Publish: []mercure.Selector{}})))).Expect(t, 403, "")
}

func TestGrantSurvivesJSON(t *testing.T) {
	grant := mercure.Grant{Subscribe: []mercure.Selector{mercure.All(), mercure.Exact("*"), mercure.Exact("all:*"), mercure.Template("/{a}"), mercure.URLPattern("/:a")}}
	if got := decode[mercure.Grant](t, string(must(json.Marshal(grant)))); !slices.Equal(got.Subscribe, grant.Subscribe) {
		t.Errorf("got %v", got.Subscribe)
	}
	for _, text := range []string{"", "exact", "/books/1", "all:/books"} {
		if err := new(mercure.Selector).UnmarshalText([]byte(text)); !errors.Is(err, mercure.ErrInvalid) {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestCookieAttributes(t *testing.T) {
	for _, c := range []struct {
		url     string
		options []mercure.Option
		want    string
	}{
		{"https://example.com/", open(), "mercureAuthorization=; Path=/.well-known/mercure; Max-Age=0; HttpOnly; Secure; SameSite=Strict"},
		{"http://example.com/", open(mercure.WithURL("/hub")), "mercureAuthorization=; Path=/hub; Max-Age=0; HttpOnly; Secure; SameSite=Strict"},
		{"http://localhost:8080/", open(), "mercureAuthorization=; Path=/.well-known/mercure; Max-Age=0; HttpOnly; SameSite=Strict"},
		{"http://localhost/", draft08(), "__Secure-mercure_access_token=; Path=/.well-known/mercure; Max-Age=0; HttpOnly; Secure; SameSite=Strict"},
		{
			"http://[::1]/", open(mercure.WithCookie(http.Cookie{Name: "t", Domain: "example.com", SameSite: http.SameSiteNoneMode})),
			"t=; Path=/.well-known/mercure; Domain=example.com; Max-Age=0; HttpOnly; Secure; SameSite=None",
		},
	} {
		s, w, r := start(t, c.options...), httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, c.url, nil)
		s.hub.ClearCookie(w, r)
		expectHeader(t, w.Header(), "Set-Cookie", c.want)
		check(t, s.hub.SetCookie(w, r, mercure.Grant{Subscribe: everything}))
		cookie := must(http.ParseSetCookie(w.Header()["Set-Cookie"][1]))
		if cookie.MaxAge != 0 || !cookie.Expires.IsZero() {
			t.Error("the cookie would go with its token, and leave the page anonymous")
		}
		stream := s.Listen("?match=a", "Cookie: "+cookie.Name+"="+cookie.Value)
		s.send(mercure.Update{Topic: "a", Data: "private", Private: true})
		stream.Expect("private")
		if err := s.hub.SetCookie(w, r, mercure.Grant{Subject: strings.Repeat("x", 4000)}); !errors.Is(err, mercure.ErrTooLarge) {
			t.Errorf("a cookie that browsers would drop gave %v", err)
		}
	}
}

func sessions(r *http.Request) (mercure.Grant, error) {
	user, _, _ := r.BasicAuth()
	if cookie, err := r.Cookie("session"); err == nil {
		user = cookie.Value
	}
	switch user {
	case "":
		return mercure.Grant{}, mercure.ErrUnauthorized
	case "banned":
		return mercure.Grant{}, fmt.Errorf("internal note: %w", mercure.ErrForbidden)
	case "broken":
		return mercure.Grant{}, errors.New("internal note")
	}
	own := []mercure.Selector{mercure.Exact("/users/" + user)}
	return mercure.Grant{Subject: user, Subscribe: own, Publish: own}, nil
}

func TestAuthorizer(t *testing.T) {
	s := start(t, mercure.WithAuthorizer(sessions))
	ann, hostile := s.Listen("?topic=*", "Cookie: session=ann"), s.Listen("?topic=*", "Cookie: session={+x}")
	s.post("topic=/users/ann&private&data=secret", "Authorization: Basic YW5uOg==").Expect(t, 200, "")
	s.post("topic=/users/bob", "Authorization: Basic YW5uOg==").Expect(t, 403, "/users/bob")
	s.say("a", "public")
	ann.Expect("secret", "public")
	hostile.Expect("public")
	for user, status := range map[string]int{"": 401, "banned": 403, "broken": 500} {
		if reply := s.get("?topic=a", "Cookie: session="+user).Expect(t, status, ""); strings.Contains(reply.Body, "note") {
			t.Errorf("the reply shows the application's error: %s", reply.Body)
		}
	}

	both := start(t, open(mercure.WithAuthorizer(sessions))...)
	both.get("?topic=a").Expect(t, 200, "")
	both.post("topic=a", publisher).Expect(t, 200, "")
	both.post("topic=/users/ann", "Authorization: Basic YW5uOg==").Expect(t, 200, "")
	both.get("?topic=a", "Cookie: session=ann", bearer("junk")).Expect(t, 401, "")
}

func TestCSRF(t *testing.T) {
	s := start(t, open(mercure.WithAuthorizer(sessions), mercure.WithOrigins("https://app.example", "*"))...)
	token := "Cookie: mercureAuthorization=" + sign(`{"mercure":{"publish":["*"]}}`)
	for source, status := range map[string]int{
		"":                                     403,
		"Origin: " + s.server.URL:              200,
		"Referer: " + s.server.URL + "/page":   200,
		"Sec-Fetch-Site: same-origin":          200,
		"Origin: https://app.example":          200,
		"Origin: https://evil.example":         403,
		"Origin: https://app.example.evil.com": 403,
		"Origin: null":                         403,
		"Referer: https://evil.example/":       403,
		"Sec-Fetch-Site: same-site":            403,
	} {
		s.post("topic=/users/ann", token, source).Expect(t, status, "")
		s.post("topic=/users/ann", "Cookie: session=ann", source).Expect(t, status, "")
		s.post("topic=/users/ann", publisher, source).Expect(t, 200, "")
	}
	s.post("topic=/users/ann", "Authorization: Basic YW5uOg==", "Origin: https://evil.example").Expect(t, 403, "WithOrigins")
}

func TestCORS(t *testing.T) {
	s := start(t, open(mercure.WithOrigins("https://App.example:443/", "https://*.example.com", "capacitor://localhost"))...)
	for origin, allowed := range map[string]bool{
		"https://app.example": true, "https://a.b.example.com": true, "capacitor://localhost": true,
		"https://example.com": false, "http://a.example.com": false, "https://evilexample.com": false,
		"https://a.example.com.evil.com": false, "https://evil.com/.example.com": false, "null": false,
	} {
		want, credentials := "", ""
		if allowed {
			want, credentials = origin, "true"
		}
		for _, reply := range []testkit.Reply{s.get("?topic=a", "Origin: "+origin), s.get("", "Origin: "+origin), s.Do("OPTIONS", "", "", "Origin: "+origin)} {
			expectHeader(t, reply.Header, "Access-Control-Allow-Origin", want)
			expectHeader(t, reply.Header, "Access-Control-Allow-Credentials", credentials)
			expectHeader(t, reply.Header, "Vary", "Origin")
		}
	}
	const origin = "Origin: https://app.example"
	expectHeader(t, s.Do("OPTIONS", "", "", origin).Header, "Access-Control-Allow-Headers", "Authorization, Cache-Control, Content-Type, If-None-Match, Last-Event-ID")
	if exposed := s.get("?topic=a", origin).Header.Get("Access-Control-Expose-Headers"); !strings.HasPrefix(exposed, "Last-Event-ID, Mercure-Last-Event-ID, Link") {
		t.Errorf("exposed: %s", exposed)
	}
	h := start(t, open(mercure.WithOrigins("*"))...).get("?topic=a", origin).Header
	expectHeader(t, h, "Access-Control-Allow-Origin", "*")
	expectHeader(t, h, "Access-Control-Allow-Credentials", "")
	expectHeader(t, start(t, open()...).get("?topic=a", origin).Header, "Access-Control-Allow-Origin", "")
}

func TestRestrictedReading(t *testing.T) {
	s := start(t, mercure.WithSecret(testkit.Secret), mercure.WithRestrictedReading())
	token := bearer(granted(`"mine"`))
	live := s.Listen("?topic=*", token)
	s.say("other", "other")
	s.say("mine", "mine")
	live.Expect("mine")
	s.Listen("?topic=*&lastEventID=-1", token).Expect("mine")
	if trusted, limited := len(kept(t, s.hub, nil)), len(kept(t, s.hub, &mercure.Grant{})); trusted != 2 || limited != 0 {
		t.Errorf("Go code sees %d updates without a grant and %d with an empty one", trusted, limited)
	}
}

func TestRevokeEndsASubjectsStreamsOnEveryNode(t *testing.T) {
	options := []mercure.Option{mercure.WithAuthorizer(sessions), keep(100)}
	a, b := start(t, options...), start(t, options...)
	streams := []*testkit.Stream{a.Listen("?topic=*", "Cookie: session=ann"), b.Listen("?topic=*", "Cookie: session=ann"), b.Listen("?topic=*", "Cookie: session=ann")}
	bob := b.Listen("?topic=*", "Cookie: session=bob")
	check(t, a.hub.Revoke(t.Context(), "ann"))
	a.say("a", "after")
	for _, stream := range streams {
		stream.ExpectEnd()
	}
	bob.Expect("after")
	b.Listen("?topic=*&lastEventID=-1", "Cookie: session=ann").Expect("after")
	if err := a.hub.Revoke(t.Context(), ""); !errors.Is(err, mercure.ErrInvalid) {
		t.Errorf("an empty subject gave %v", err)
	}
}

func TestRevokeCatchesAStreamThatIsBeingAuthorized(t *testing.T) {
	var s *site
	s = start(t, mercure.WithAuthorizer(func(r *http.Request) (mercure.Grant, error) {
		return mercure.Grant{Subject: "ann"}, s.hub.Revoke(r.Context(), "ann") // the logout comes just after the session was read
	}))
	s.Listen("?topic=a").ExpectEnd()
}

// A token that the fuzzer makes is good only if the hub could have signed it.
func FuzzToken(f *testing.F) {
	f.Add(`{"alg":"HS256"}`, `{"mercure":{"publish":["*","/{a}"],"payload":1},"exp":1e10}`, "")
	f.Add(`{"alg":"HS256","typ":"at+jwt"}`, details(`["publish"]`, `[{"match":"/:a","match_type":"urlpattern"}]`), "x")
	hub := newHub(f, open(mercure.WithURL(hubURL))...)
	f.Fuzz(func(t *testing.T, header, claims, junk string) {
		token := testkit.SignWith(testkit.Secret, header, claims)
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodHead, "/?topic=a", nil)
		r.Header.Set("Authorization", "Bearer "+junk+token)
		if hub.ServeHTTP(w, r); w.Code != 401 && (w.Code != 200 || strings.TrimSpace(junk) != "") {
			t.Fatalf("got %d %s", w.Code, w.Body)
		}
	})
}
