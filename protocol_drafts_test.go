package mercure_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

const hubURL = "https://example.com" + mercure.Path

func draft08(more ...mercure.Option) []mercure.Option {
	return open(append(more, mercure.WithProtocol(mercure.Draft08), mercure.WithURL(hubURL))...)
}

func details(actions, topics string) string {
	return `{"iss":"` + hubURL + `","aud":"` + hubURL + `","exp":1e10,"authorization_details":[{"type":"other","actions":1},` +
		`{"type":"https://mercure.rocks/authorization-detail","actions":` + actions + `,"topics":` + topics + `}]}`
}

func accessToken(claims string) string {
	return testkit.SignWith(testkit.Secret, `{"alg":"HS256","typ":"at+jwt"}`, claims)
}

func may(action, topics string) string { return bearer(accessToken(details(`["`+action+`"]`, topics))) }

func claim(text string) string { return bearer(sign(`{"mercure":` + text + `}`)) }

// A rule is one requirement of a draft: a request, and what must come of it.
type rule struct {
	name, request, body string
	headers             []string
	status              int
	header              string // "Name: text that it holds"
}

func checkRules(t *testing.T, s *site, rules []rule) {
	s.send(mercure.Update{Topic: "a", ID: "known"})
	for _, r := range rules {
		method, suffix, _ := strings.Cut(r.request, " ")
		got := s.Do(method, suffix, r.body, r.headers...)
		name, text, _ := strings.Cut(r.header, ": ")
		if got.Status != r.status || !strings.Contains(got.Header.Get(name), text) || got.Status >= 400 && len(got.Body) < 10 {
			t.Errorf("%s: got %d %q %v, want %d %s", r.name, got.Status, got.Body, got.Header, r.status, r.header)
		}
	}
}

func with(headers ...string) []string { return headers }

func TestDraft04(t *testing.T) {
	ann := with(claim(`{"publish":["ann","/users/{id}"]}`))
	checkRules(t, start(t, open(mercure.WithProtocol(mercure.Draft04))...), []rule{
		{"no publish key", "POST", "topic=a", with(claim(`{}`)), 403, ""},
		{"empty list, public", "POST", "topic=a", with(claim(`{"publish":[]}`)), 200, ""},
		{"empty list, targeted", "POST", "topic=a&target=ann", with(claim(`{"publish":[]}`)), 403, ""},
		{"a list allows any public topic", "POST", "topic=a", ann, 200, ""},
		{"granted target", "POST", "topic=a&target=ann", ann, 200, ""},
		{"one target of two", "POST", "topic=a&target=ann&target=bob", ann, 403, ""},
		{"targets are not templates", "POST", "topic=a&target=/users/1", ann, 403, ""},
		{"wildcard", "POST", "topic=a&target=bob", with(publisher), 200, ""},
		{"empty target", "POST", "topic=a&target=", with(publisher), 400, ""},
		{"private needs the topic", "POST", "topic=a&private", ann, 403, ""},
		{"the header beats the cookie", "POST", "topic=a", with(claim(`{}`), "Cookie: mercureAuthorization="+sign(`{"mercure":{"publish":["*"]}}`)), 403, ""},
		{"the cursor header beats the query", "GET ?topic=a&Last-Event-ID=x", "", with("Last-Event-ID: known"), 200, "Last-Event-ID: known"},
	})
}

func TestDraft05(t *testing.T) {
	checkRules(t, start(t, open(mercure.WithURL(hubURL))...), []rule{
		{"event stream", "GET ?topic=a", "", nil, 200, "Content-Type: text/event-stream"},
		{"publishers need a token", "POST", "topic=a", nil, 401, "WWW-Authenticate: Bearer"},
		{"empty list, public", "POST", "topic=a", with(claim(`{"publish":[]}`)), 200, ""},
		{"empty list, private", "POST", "topic=a&private=", with(claim(`{"publish":[]}`)), 403, ""},
		{"every topic must be granted", "POST", "topic=a&topic=b", with(claim(`{"publish":["a"]}`)), 403, ""},
		{"a target is never dropped", "POST", "topic=a&target=ann", with(publisher), 400, ""},
		{"any id", "POST", "topic=a&id=%23é", with(publisher), 200, ""},
		{"any topic", "POST", "topic=a%09b", with(publisher), 200, ""},
		{"unknown cursor", "GET ?topic=a&Last-Event-ID=x", "", nil, 200, "Last-Event-ID: -1"},
		{"unknown parameters", "GET ?topic=a&matchmaking=1", "", with("Accept: text/html"), 200, ""},
		{"the namespaced claim of -07", "POST", "topic=a", with(bearer(sign(`{"https://mercure.rocks/":{"publish":["a"]}}`))), 200, ""},
		{"the matchers of -08", "GET ?match=a&last_event_id=x", "", nil, 200, "Mercure-Last-Event-ID: earliest"},
		{"the tokens of -08", "POST", "topic=a", with(may("publish", `[{"match":"a"}]`)), 200, ""},
		{"with their rules", "POST", "topic=a&id=%231", with(may("publish", `[{"match":"a"}]`)), 400, ""},
		{"and no second chance", "POST", "topic=a", with(bearer(sign(`{"authorization_details":[],"mercure":{"publish":["*"]}}`))), 401, ""},
		{"nor the old claim beside", "POST", "topic=a", with(bearer(accessToken(`{"mercure":{"publish":["*"]},` + details(`["subscribe"]`, `[{"match":"a"}]`)[1:]))), 403, ""},
		{"the type alone does not make one", "POST", "topic=a", with(bearer(accessToken(`{"mercure":{"publish":["*"]}}`))), 200, ""},
	})
}

func TestDraft07(t *testing.T) {
	all := sign(`{"mercure":{"publish":["*"]}}`)
	checkRules(t, start(t, open(mercure.WithProtocol(mercure.Draft07))...), []rule{
		{"known cursor", "GET ?topic=a&lastEventID=known", "", nil, 200, "Last-Event-ID: known"},
		{"unknown cursor", "GET ?topic=a", "", with("Last-Event-ID: x"), 200, "Last-Event-ID: earliest"},
		{"earliest", "GET ?topic=a&lastEventID=earliest", "", nil, 200, "Last-Event-ID: earliest"},
		{"fragment id", "POST", "topic=a&id=%231", with(publisher), 400, ""},
		{"empty list", "POST", "topic=a", with(claim(`{"publish":[]}`)), 403, ""},
		{"query token", "POST ?authorization=" + all, "topic=a", nil, 200, ""},
		{"is private", "GET ?topic=a&authorization=" + all, "", nil, 200, "Cache-Control: private"},
		{"beats the cookie", "GET ?topic=a&authorization=junk", "", with("Cookie: mercureAuthorization=" + all), 401, ""},
		{"yields to the header", "GET ?topic=a&authorization=junk", "", with(reader), 200, ""},
		{"comes once", "GET ?topic=a&authorization=" + all + "&authorization=" + all, "", nil, 401, ""},
		{"the namespaced claim replaces the plain one", "POST", "topic=a", with(bearer(sign(`{"mercure":{"publish":["*"]},"https://mercure.rocks/":{}}`))), 403, ""},
		{"PHP's empty object", "GET ?topic=a", "", with(claim(`[]`)), 200, ""},
	})
}

func TestDraft08(t *testing.T) {
	const invalid = `WWW-Authenticate: Bearer error="invalid_token", resource_metadata="https://example.com/.well-known/oauth-protected-resource/.well-known/mercure"`
	claims := details(`["publish","later"]`, `[{"match":"*"}]`)
	all := with(bearer(accessToken(claims)))
	changed := func(old, replacement string) []string {
		return with(bearer(accessToken(strings.Replace(claims, old, replacement, 1))))
	}
	books := with(may("publish", `[{"match":"/books/:id","match_type":"urlpattern"},{"match":"/u/{x}"}]`))
	checkRules(t, start(t, draft08()...), []rule{
		{"match", "GET ?match=a&match_exact=b&match_urlpattern=/c/:d", "", nil, 200, "Incremental: ?1"},
		{"topic", "GET ?topic=a", "", nil, 400, ""},
		{"no matcher", "GET", "", nil, 400, "Accept-Query: application/x-www-form-urlencoded"},
		{"unknown matcher", "GET ?match=a&Match_Regexp=b", "", nil, 400, ""},
		{"unclean matcher", "GET ?match=a%E2%80%8B", "", nil, 400, ""},
		{"bad pattern", "GET ?match_urlpattern=/(", "", nil, 400, ""},
		{"QUERY", "QUERY ?last_event_id=known", "match=a&last_event_id=x", nil, 200, "Mercure-Last-Event-ID: known"},
		{"QUERY's cursor", "QUERY ?match=a", "last_event_id=x", nil, 200, "Mercure-Last-Event-ID: earliest"},
		{"QUERY without a type", "QUERY ?match=a", "", nil, 400, ""},
		{"QUERY with another type", "QUERY", "{}", with("Content-Type: application/json"), 415, "Accept-Query: form"},
		{"Accept", "GET ?match=a", "", with("Accept: text/html, text/*;q=0.1"), 200, ""},
		{"Accept that excludes", "GET ?match=a", "", with("Accept: */*, text/event-stream; q=0"), 406, ""},

		{"publish", "POST", "topic=a&unknown=1", all, 200, "Content-Type: text/plain; charset=utf-8"},
		{"pattern grant", "POST", "topic=https://example.com/books/1&topic=/books/2", books, 200, ""},
		{"on another host", "POST", "topic=https://other.example/books/1", books, 403, `WWW-Authenticate: error="insufficient_scope"`},
		{"exact is no template", "POST", "topic=/u/1", books, 403, ""},
		{"unclean topic", "POST", "topic=a%09", all, 400, ""},
		{"relative reserved topic", "POST", "topic=%23a", all, 400, ""},
		{"unparsable topic", "POST", "topic=http://[mercure", all, 200, ""},
		{"id beyond ASCII", "POST", "topic=a&id=é", all, 400, ""},
		{"unclean type", "POST", "topic=a&type=%C2%85", all, 400, ""},
		{"too many topics", "POST", strings.Repeat("topic=a&", 1001), all, 413, ""},

		{"no token", "POST", "topic=a", nil, 401, "WWW-Authenticate: Bearer resource_metadata="},
		{"two tokens", "POST", "topic=a", slices.Concat(all, all), 400, `WWW-Authenticate: error="invalid_request"`},
		{"token in the URL", "GET ?match=a&authorization=x", "", nil, 400, `WWW-Authenticate: error="invalid_request"`},
		{"cookie", "POST", "topic=a", with("Cookie: __Secure-mercure_access_token="+accessToken(claims), "Origin: https://example.com"), 200, ""},
		{"old cookie", "POST", "topic=a", with("Cookie: mercureAuthorization="+accessToken(claims), "Origin: https://example.com"), 401, ""},
		{"old claim", "POST", "topic=a", with(publisher), 401, invalid},
		{"no typ", "POST", "topic=a", with(bearer(sign(claims))), 401, invalid},
		{"long typ", "POST", "topic=a", with(bearer(testkit.SignWith(testkit.Secret, `{"alg":"HS256","typ":"Application/AT+JWT"}`, claims))), 200, ""},
		{"no iss", "POST", "topic=a", changed(`"iss"`, `"x"`), 401, invalid},
		{"no aud", "POST", "topic=a", changed(`"aud"`, `"x"`), 401, invalid},
		{"no exp", "POST", "topic=a", changed(`"exp"`, `"x"`), 401, invalid},
		{"no entry of ours", "POST", "topic=a", changed("authorization-detail", "x"), 403, ""},
		{"bare string", "POST", "topic=a", changed(`{"match":"*"}`, `"*"`), 401, invalid},
		{"no topics", "POST", "topic=a", changed(`{"match":"*"}`, ``), 401, invalid},
		{"no actions", "POST", "topic=a", changed(`"publish","later"`, ``), 401, invalid},
		{"unknown match type", "POST", "topic=a", changed(`"*"}`, `"*"},{"match":"a","match_type":"Exact"}`), 401, invalid},
		{"one bad pattern", "POST", "topic=a", changed(`"*"}`, `"*"},{"match":"(","match_type":"urlpattern"}`), 401, invalid},
		{"payload that is no object", "POST", "topic=a", changed(`"topics"`, `"payload":1,"topics"`), 200, ""},
	})
}

func TestDraft08KeysAreBoundToIssuers(t *testing.T) {
	other := []byte(strings.Repeat("o", 32))
	s := start(t, draft08(mercure.WithPresence(), mercure.WithKeys(mercure.Key{Secret: other, Issuer: "https://idp.example"}))...)
	ours := details(`["publish"]`, `[{"match":"*"}]`)
	theirs := strings.Replace(ours, hubURL, "https://idp.example", 1)
	const header = `{"alg":"HS256","typ":"at+jwt"}`
	s.post("topic=a", bearer(testkit.SignWith(other, header, theirs))).Expect(t, 200, "")
	s.post("topic=a", bearer(testkit.SignWith(other, header, ours))).Expect(t, 401, "signature")
	s.post("topic=a", bearer(accessToken(theirs))).Expect(t, 401, "signature")
	s.post("topic=/b/1", bearer(must(s.hub.Token(mercure.Grant{Publish: []mercure.Selector{mercure.URLPattern("/b/:id")}})))).Expect(t, 200, "")

	w := httptest.NewRecorder()
	s.hub.MetadataHandler().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	want := `{"resource":"` + hubURL + `","authorization_servers":["https://idp.example"],"authorization_details_types_supported":["https://mercure.rocks/authorization-detail"],` +
		`"bearer_methods_supported":["header"],"mercure_matcher_types_supported":["exact","urlpattern"],"mercure_cookie":"__Secure-mercure_access_token","mercure_subscriptions":true}` + "\n"
	if w.Body.String() != want {
		t.Errorf("the metadata is %s", w.Body)
	}
}

func TestTheManualsTokensPublish(t *testing.T) {
	claims := testkit.CodeBlocks("docs/http.md", "json")
	start(t, open()...).post("topic=/books/1", bearer(sign(claims[0]))).Expect(t, 200, "")
	s := start(t, open(mercure.WithProtocol(mercure.Draft08), mercure.WithURL("https://example.com"+mercure.Path))...)
	token := bearer(testkit.SignWith(testkit.Secret, `{"alg":"HS256","typ":"at+jwt"}`, claims[1]))
	s.post("topic=/books/1", token).Expect(t, 200, "")
	s.post("topic=/authors/1", token).Expect(t, 403, "")
}

// Nodes of all four drafts share one log, and every kind of client asks each.
func TestNoMixOfGenerationsLeaks(t *testing.T) {
	store := keep(1000)
	var nodes []*site
	for _, p := range []mercure.Protocol{mercure.Draft04, mercure.Draft05, mercure.Draft07, mercure.Draft08} {
		nodes = append(nodes, start(t, open(store, mercure.WithProtocol(p), mercure.WithURL(hubURL))...))
	}
	type expectation struct {
		stream *testkit.Stream
		want   []string
	}
	var all []expectation
	listen := func(cursor string) {
		for i, node := range nodes {
			for _, c := range []struct {
				header string
				old    bool
				want   []string
			}{
				{"", false, nil},
				{claim(`{"subscribe":[],"publish":["*"]}`), true, nil},
				{claim(`{"subscribe":["bob","/other"]}`), true, nil},
				{claim(`{"subscribe":["/t"]}`), true, []string{"private"}},
				{claim(`{"subscribe":["{+anything}"]}`), true, []string{"private"}},
				{claim(`{"subscribe":["ann"]}`), true, []string{"targeted"}},
				{claim(`{"subscribe":["ann","/t"]}`), true, []string{"private", "targeted", "both"}},
				{may("publish", `[{"match":"*"}]`), false, nil},
				{may("subscribe", `[{"match":"{+anything}"}]`), false, nil},
				{may("subscribe", `[{"match":"/*","match_type":"urlpattern"},{"match":"ann","match_type":"urlpattern"}]`), false, []string{"private"}},
				{may("subscribe", `[{"match":"*"}]`), false, []string{"private", "targeted", "both"}},
			} {
				for _, query := range []string{"topic=*", "topic=/{x}", "match=/t", "match_urlpattern=/:x"} {
					if i == 3 && (c.old || strings.HasPrefix(query, "topic")) {
						continue // refused outright, as TestDraft08 shows
					}
					all = append(all, expectation{node.Listen("?"+query+cursor, c.header), slices.Concat(c.want, []string{"public"})})
				}
			}
		}
	}
	listen("")
	for _, form := range []string{"private&data=private", "target=ann&data=targeted", "private&target=ann&data=both", "data=public"} {
		nodes[0].post("topic=/t&"+form, publisher).Expect(t, 200, "")
	}
	listen("&last_event_id=earliest")
	for _, e := range all {
		e.stream.Expect(e.want...)
	}
}

// No query, cursor or body may give a 5xx, or put anything but events in a stream.
func FuzzRequest(f *testing.F) {
	hub := newHub(f, open(keep(20), mercure.WithPresence())...)
	f.Add("topic=a&mercure_sub=0+latest:5+&mercure_client=a-secret-of-16-bytes+1&mercure_since=0+5+x&mercure_continue=0:9&mercure_poll=0", "", "topic=a&ephemeral=on")
	f.Add("mercure_presence=/a", "", "")
	f.Add("topic=/a/{b}&match_urlpattern=/:c&gap_events", hub.Cursor(), "topic=/a/1&data=x%0Dy&id=1&type=t&retry=5")
	f.Add("match=*", "-1", "topic=a&private&target=%")
	f.Add("topic=*&match=a&topic_fields&mercure_sub=0,1+latest:5+earliest&mercure_sub=1+all", "", "topic=a%0Ab&topic=a&retain=on&data=1")
	f.Fuzz(func(t *testing.T, query, cursor, body string) {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.Header.Set("Authorization", strings.TrimPrefix(publisher, "Authorization: "))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		if hub.ServeHTTP(w, r); w.Code >= 500 {
			t.Fatalf("publishing: %d %s", w.Code, w.Body)
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		w, r = httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
		r.URL.RawQuery = query
		r.Header.Set("Last-Event-ID", cursor)
		if hub.ServeHTTP(oneFlush{w, cancel}, r); w.Code >= 500 {
			t.Fatalf("subscribing: %d %s", w.Code, w.Body)
		}
		if w.Header().Get("Content-Type") == "application/json" && json.Valid(w.Body.Bytes()) {
			return // a list of people
		}
		for line := range strings.Lines(w.Body.String()) {
			name, _, _ := strings.Cut(line, ":")
			if w.Code == 200 && (strings.Contains(line, "\r") || !slices.Contains([]string{"", "\n", "id", "event", "retry", "data", "topics", "subs", "person"}, name)) {
				t.Fatalf("the stream has the line %q", line)
			}
		}
	})
}

// oneFlush is a client that leaves after the first write.
type oneFlush struct {
	http.ResponseWriter
	leave func()
}

func (w oneFlush) Flush() { w.leave() }

func decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatal(fmt.Errorf("%w: %s", err, text))
	}
	return value
}
