package mercure_test

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/link"
)

func discover(hub *mercure.Hub, target string, options ...mercure.DiscoverOption) []link.Link {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil)
	r.Header.Set("X-Forwarded-Host", "forwarded.example")
	r.Header.Set("X-Forwarded-Proto", "https")
	w.Header().Set("Link", "</style.css>; rel=preload")
	hub.DiscoverMiddleware(options...)(http.NotFoundHandler()).ServeHTTP(w, r)
	return link.Parse(w.Header().Values("Link")...)
}

func TestNothingIsLostBetweenAPageAndItsStream(t *testing.T) {
	s := start(t, open()...)
	s.say("/books/1", "before the page")
	links := discover(s.hub, "/books/1")
	address := must(s.hub.SubscribeURL(mercure.Exact("/books/1"), mercure.Exact("/users/{x}&a"), mercure.Template("/notes/{id}")))
	s.say("/users/1&a", "not asked for")
	s.say("/books/1", "in between")
	s.say("/notes/1", "note")
	s.Listen("?topic=" + esc(links[2].Target) + "&Last-Event-ID=" + links[1].Params.Get("last-event-id")).Expect("in between")
	s.Listen(strings.TrimPrefix(address, mercure.Path)).Expect("in between", "note")
	if _, err := s.hub.SubscribeURL(mercure.Exact("*")); err == nil {
		t.Error(`Exact("*") became a URL`)
	}
}

func TestDiscoverAddsEveryLink(t *testing.T) {
	hub := newHub(t, open()...)
	self := link.Link{Target: "/books/1.json", Hints: link.Hints{Allow: []string{"GET"}}}
	got := discover(hub, "/books/1", mercure.LinkSelf(self), mercure.LinkHints(), mercure.LinkHubs("https://b.example/hub"),
		mercure.LinkContentType("text/plain"), mercure.LinkKeySet("/keys"), mercure.LinkEventType("book"))
	self.Rel = []string{"self"}
	want := []link.Link{
		{Target: "/style.css", Rel: []string{"preload"}},
		{
			Target: mercure.Path, Rel: []string{"mercure"},
			Params: url.Values{"content-type": {"text/plain"}, "key-set": {"/keys"}, "type": {"book"}, "last-event-id": {hub.Cursor()}},
			Hints: link.Hints{
				Allow: []string{"GET", "HEAD", "POST", "QUERY", "OPTIONS"}, Formats: []string{"text/event-stream"},
				AcceptPost: []string{"application/x-www-form-urlencoded"}, AuthSchemes: []string{"Bearer"},
				AcceptQuery: []string{"application/x-www-form-urlencoded"},
			},
		},
		{Target: "https://b.example/hub", Rel: []string{"mercure"}, Params: url.Values{"content-type": {"text/plain"}, "key-set": {"/keys"}, "type": {"book"}}},
		self,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}

	readOnly := link.Hints{Allow: []string{"GET", "HEAD", "QUERY", "OPTIONS"}, Formats: []string{"text/event-stream"}, AcceptQuery: want[1].Hints.AcceptQuery}
	if got := discover(newHub(t, mercure.WithAnonymous()), "/", mercure.LinkHints())[1].Hints; !reflect.DeepEqual(got, readOnly) {
		t.Errorf("a hub that nobody can publish to hints %+v", got)
	}
	if got := discover(hub, "//evil.example/x?a=1", mercure.LinkSelf(link.Link{Hints: link.Hints{Status: "bad"}}))[2]; got.Target != "/.//evil.example/x?a=1" {
		t.Errorf("the self link is %+v", got)
	}
}

func TestTheMiddlewaresLinksGiveWayToTheHandlers(t *testing.T) {
	hub := newHub(t)
	for _, c := range []struct {
		handle func(h http.Header)
		want   string
	}{
		{func(http.Header) {}, "HUB /a?b[]=1"},
		{func(h http.Header) { h.Add("Link", "</mine>; rel=self") }, "HUB /mine"},
		{func(h http.Header) { h.Set("Link", "</mine>; rel=self") }, "/mine HUB"},
		{func(h http.Header) { h.Set("Link", "</2>; rel=next") }, "/2 HUB /a?b[]=1"},
		{func(h http.Header) { h.Add("Link", `</part>; rel=self; anchor="#p"`) }, "HUB /part /a?b[]=1"},
		{func(h http.Header) { h.Del("Link") }, ""},
	} {
		for _, body := range []string{"", "body"} {
			w := httptest.NewRecorder()
			hub.DiscoverMiddleware()(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				c.handle(w.Header())
				if body != "" {
					_, _ = w.Write([]byte(body))
				}
			})).ServeHTTP(w, httptest.NewRequest("GET", "/a?b[]=1", nil))
			var got []string
			for _, l := range link.Parse(w.Result().Header["Link"]...) {
				got = append(got, strings.Replace(l.Target, mercure.Path, "HUB", 1))
			}
			if strings.Join(got, " ") != c.want {
				t.Errorf("got %q, want %s", got, c.want)
			}
		}
	}
}

func TestForwardingHeadersCountOnlyFromTrustedProxies(t *testing.T) {
	trust := func(prefix string) mercure.Option { return mercure.WithTrustedProxies(netip.MustParsePrefix(prefix)) }
	for want, option := range map[string]mercure.Option{
		mercure.Path: trust("127.0.0.0/8"),
		"https://forwarded.example" + mercure.Path: trust("192.0.2.0/24"), // where httptest's requests say they are from
		"https://hub.example/live":                 mercure.WithURL("https://hub.example/live/"),
	} {
		if got := discover(newHub(t, option), "/")[1].Target; got != want {
			t.Errorf("the hub's link is %q, want %q", got, want)
		}
	}
}
