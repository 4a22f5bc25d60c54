package mercure_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func TestLimitsOnStreams(t *testing.T) {
	ann, bob := bearer(sign(`{"sub":"ann"}`)), bearer(sign(`{"sub":"bob"}`))
	proxies := mercure.WithTrustedProxies(netip.MustParsePrefix("127.0.0.0/8"))
	for name, c := range map[string]struct {
		limits             mercure.Limits
		first, same, other string
	}{
		"Limits.Streams)":   {mercure.Limits{Streams: 1}, ann, bob, ""},
		"StreamsPerSubject": {mercure.Limits{StreamsPerSubject: 1}, ann, ann, bob},
		"StreamsPerAddress": {
			mercure.Limits{StreamsPerAddress: 1}, "X-Forwarded-For: 2001:db8::1",
			"X-Forwarded-For: 192.0.2.9, 2001:db8::2, 127.0.0.2", "X-Forwarded-For: 2001:db8:1::1",
		},
	} {
		s := start(t, open(mercure.WithLimits(c.limits), mercure.WithLimits(mercure.Limits{Topics: 5}), proxies)...)
		first := s.Listen("?topic=a", c.first)
		if wait, _ := strconv.Atoi(s.get("?topic=a", c.same).Expect(t, 429, name).Header.Get("Retry-After")); wait < 1 {
			t.Errorf("%s: no Retry-After", name)
		}
		if c.other != "" {
			s.get("?topic=a", c.other).Expect(t, 200, "")
		}
		first.Close()
		s.awaitStreams(0)
		s.get("?topic=a", c.same).Expect(t, 200, "")
	}

	s := start(t, open(mercure.WithLimits(mercure.Limits{StreamsPerAddress: 1}))...)
	s.Listen("?topic=a", "X-Forwarded-For: 192.0.2.1")
	s.get("?topic=a", "X-Forwarded-For: 192.0.2.2").Expect(t, 429, "")
}

func TestInputAtALimitWorksAndJustPastItIsRefused(t *testing.T) {
	s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) { s.Config.Handler = hub }, open()...)
	x := func(n int) string { return strings.Repeat("x", n) }
	many := func(field string, n int) (text string) {
		for i := range n {
			text += "&" + field + strconv.Itoa(i)
		}
		return text
	}
	token := func(n int) (text string) { // of at least n bytes, and as few as can be
		for pad := n*3/4 - 100; len(text) < n; pad++ {
			text = sign(`{"pad":"` + x(pad) + `"}`)
		}
		return text
	}
	for _, c := range []struct {
		name          string
		limit, status int
		try           func(n int) testkit.Reply
	}{
		{"UpdateBytes", 1 << 20, 413, func(n int) testkit.Reply { return s.post("topic=a&data="+x(n-13), publisher) }},
		{"Topics", 1000, 400, func(n int) testkit.Reply { return s.post(many("topic=", n), publisher) }},
		{"TopicBytes", 4096, 400, func(n int) testkit.Reply { return s.post("topic="+x(n), publisher) }},
		{"IDBytes", 1024, 400, func(n int) testkit.Reply { return s.post("topic=a&id="+x(n), publisher) }},
		{"IDBytes", 1024, 400, func(n int) testkit.Reply { return s.post("topic=a&type="+x(n), publisher) }},
		{"IDBytes", 1024, 400, func(n int) testkit.Reply { return s.post("topic=a", publisher, "Idempotency-Key: "+x(n)) }},
		{"Selectors", 1000, 400, func(n int) testkit.Reply { return s.get("?" + many("topic=", n)) }},
		{"Selectors", 1000, 400, func(n int) testkit.Reply {
			return s.get("?topic=*" + strings.Repeat("&mercure_sub=0+latest:1+earliest", n))
		}},
		{"URLPatterns", 100, 400, func(n int) testkit.Reply { return s.get("?" + many("match_urlpattern=/:id/", n)) }},
		{"TopicBytes", 4096, 400, func(n int) testkit.Reply { return s.get("?topic=" + x(n)) }},
		{"TokenBytes", 64 << 10, 401, func(n int) testkit.Reply { return s.get("?topic=a", bearer(token(n))) }},
		{"Selectors", 1000, 401, func(n int) testkit.Reply {
			return s.get("?topic=a", bearer(sign(`{"mercure":{"subscribe":["a"`+strings.Repeat(`,"a"`, n-1)+`]}}`)))
		}},
	} {
		c.try(c.limit).Expect(t, 200, "")
		c.try(c.limit+1).Expect(t, c.status, "Limits."+c.name)
	}

	// A body of unknown length is cut off too.
	req := must(http.NewRequest(http.MethodPost, s.URL, io.MultiReader(strings.NewReader("topic=a&data="), strings.NewReader(x(1<<20)))))
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("Authorization", strings.TrimPrefix(publisher, "Authorization: "))
	resp := must(s.HTTP.Do(req))
	if _ = resp.Body.Close(); resp.StatusCode != 413 {
		t.Error("a chunked body got", resp.Status)
	}
}
