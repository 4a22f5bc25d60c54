package mercure_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func subscription(query string, headers ...string) *http.Request {
	r := must(http.NewRequest(http.MethodGet, mercure.Path+"?"+query, nil))
	for _, line := range headers {
		if name, value, ok := strings.Cut(line, ": "); ok {
			r.Header.Add(name, value)
		}
	}
	return r
}

func ExampleHub_Explain() {
	hub, _ := mercure.New(mercure.WithAnonymous())
	defer hub.Close()
	r, _ := http.NewRequest(http.MethodGet, "/.well-known/mercure?topic=/books/{id}", nil)
	fmt.Println(hub.Explain(r, mercure.Update{Topic: "https://example.com/books/1"}))
	// Output:
	// Not delivered: no selector matches.
	// The request has no credentials that the hub accepts, so it reads as anonymous.
	// It subscribes to "/books/{id}", and the update is about "https://example.com/books/1".
	// The selector "/books/{id}" nearly matches "https://example.com/books/1": one is an absolute URL and the other is relative, and the hub compares them as they are written.
}

func TestExplainNamesWhatNearlyMatched(t *testing.T) {
	hub := newHub(t, open()...)
	for _, c := range []struct{ query, topic, want string }{
		{"topic=https://example.com/books/{id}", "/books/1", "is relative"},
		{"match_urlpattern=/books/:id", "https://example.com/books/1", "is relative"},
		{"topic=http://example.com/books/1", "https://example.com/books/1", "scheme, host or port"},
		{"topic=/other&topic=/books/", "/books", "trailing slash"},
		{"topic=/books/{id}", "/books/1/", "trailing slash"},
		{"topic=books/1", "/books/1", "leading slash"},
		{"topic=/Books/{id}", "/books/1", "letter case"},
		{"topic=/books/{+rest}", "/books/1/x", "%2B"},
		{"topic=/users/a+b", "/users/a+b", "%2B"},
		{"topic=/users/*/inbox", "/users/7/inbox", "not a glob"},
		{"topic=/books/:id", "/books/1", "URL Pattern"},
		{"match=/books/{id}", "/books/1", "exact selector"},
		{"topic=%252Fbooks%252F%257Bid%257D", "/books/1", "escaped once too often"},
		{"topic=/users/{id}", "/users/a@b", "{+name}"},
		{"topic=/Books/*", "/books/1", "letter case; and"},
		{"topic=/films/{id}", "/books/1", ""},
	} {
		got := hub.Explain(subscription(c.query), mercure.Update{Topic: c.topic})
		_, hint, _ := strings.Cut(got.String(), "nearly matches")
		if got.Delivered || !strings.Contains(hint, c.want) || c.want == "" && hint != "" {
			t.Errorf("%s against %s: want %q in\n%s", c.query, c.topic, c.want, got)
		}
	}
}

func TestExplainGivesEveryOtherReason(t *testing.T) {
	log := new(testkit.Log)
	hub := newHub(t, mercure.WithSecret(testkit.Secret), mercure.WithLogger(log.Logger()))
	token := sign(`{"sub":"ann","mercure":{"subscribe":["/users/ann"]}}`)
	ann, public := subscription("topic=*", bearer(token)), mercure.Update{Topic: "/a"}
	query := must(http.NewRequest("QUERY", mercure.Path, strings.NewReader("topic=/a")))
	query.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Authorization": ann.Header["Authorization"]}
	for _, c := range []struct {
		request   *http.Request
		update    mercure.Update
		delivered bool
		want      string
	}{
		{ann, public, true, `selector "*" matches the topic "/a"`},
		{query, public, true, "needs no grant"},
		{query, public, true, `is "ann"`},
		{ann, mercure.Update{Topic: "/a", Type: "stock"}, true, "not to onmessage"},
		{ann, mercure.Update{Topic: "/a", Alternates: []string{"/users/ann"}, Private: true}, true, `grant "/users/ann" covers`},
		{ann, mercure.Update{Topic: "/users/bob", Private: true}, false, `needs a selector for one of: "/users/bob"`},
		{ann, mercure.Update{Topic: "/users/Ann", Private: true}, false, `grant "/users/ann" nearly matches`},
		{ann, mercure.Update{Topic: "*"}, false, "cannot be published"},
		{subscription("topic=/a"), public, false, "401: the request has no credentials"},
		{subscription("topic=/a", bearer(sign(`{"exp":1}`))), public, false, "expired"},
		{subscription("topics=/a", bearer(token)), public, false, `400: missing "topic"`},
		{subscription("topic=/a?authorization="+token, bearer(token)), public, false, "authorization=[token]"},
		{must(http.NewRequest(http.MethodPost, mercure.Path, nil)), public, false, "only GET and QUERY"},
		{nil, public, false, "no request"},
	} {
		got := hub.Explain(c.request, c.update)
		if got.Delivered != c.delivered || !strings.Contains(got.String(), c.want) || strings.Contains(got.String(), token[:20]) {
			t.Errorf("want %v with %q, got %v:\n%s", c.delivered, c.want, got.Delivered, got)
		}
	}
	if stats := hub.Stats(); stats.Published != 0 || len(stats.Refusals) != 0 || log.String() != "" || kept(t, hub, nil) != nil {
		t.Errorf("explaining left traces: %+v\n%s", stats, log)
	}
}

func TestExplainAgreesWithDelivery(t *testing.T) {
	topics := []string{"/a", "/a/1", "/a/1/", "/A/1", "/b/1", "https://example.com/a/1", "team", "/a/x y"}
	selectors := append([]string{"*", "/a/{id}", "/{+all}", "/a/*", "{x}"}, topics...)
	configurations := [][]mercure.Option{
		open(), open(mercure.WithProtocol(mercure.Draft04)), {open()[0], mercure.WithRestrictedReading()},
		{open()[0], mercure.WithRestrictedReading(), mercure.WithProtocol(mercure.Draft04)},
		open(mercure.WithGrantCheck(func(_ context.Context, g mercure.Grant) (mercure.Grant, error) {
			g.Subscribe = g.Subscribe[:len(g.Subscribe)/2]
			return g, nil
		})),
	}
	verdicts := map[bool]int{}
	for seed, options := range configurations {
		random := rand.New(rand.NewPCG(uint64(seed), 18))
		some := func(from []string, most int) (picked []string) {
			for range random.IntN(most + 1) {
				picked = append(picked, from[random.IntN(len(from))])
			}
			return picked
		}
		s := start(t, options...)
		var (
			requests []*http.Request
			streams  []*testkit.Stream // nil for one that was refused
		)
		for range 25 {
			var query, credentials string
			for _, selector := range some(selectors, 3) {
				query += []string{"topic=", "topic=", "match=", "match_urlpattern="}[random.IntN(4)] + esc(selector) + "&"
			}
			if random.IntN(5) > 0 {
				credentials = bearer(granted(`"` + strings.Join(some(selectors, 4), `","`) + `"`))
			}
			var stream *testkit.Stream
			if resp := must(s.Try(http.MethodGet, "?"+query, "", credentials)); resp.StatusCode == http.StatusOK {
				stream = testkit.Read(t, resp)
			} else {
				_ = resp.Body.Close()
			}
			requests, streams = append(requests, subscription(query, credentials)), append(streams, stream)
		}
		explained, inspected := make([][]string, len(requests)), s.hub.Inspect().Streams
		var reached int
		defer s.hub.Trace(func(_ mercure.Update, n, _ int) { reached = n })()
		for n := range 30 {
			u := mercure.Update{Topic: topics[random.IntN(len(topics))], Alternates: some(topics, 2), Private: random.IntN(2) == 0, Data: fmt.Sprint(n)}
			if random.IntN(4) == 0 {
				u.Targets = some(topics, 2)
			}
			var byRequest, byStream int
			for i, r := range requests {
				delivered := s.hub.Explain(r, u).Delivered
				verdicts[delivered]++
				if delivered {
					explained[i] = append(explained[i], u.Data)
					byRequest++
				}
			}
			if _, err := s.hub.Publish(t.Context(), u); err != nil {
				continue // and if it was said to be delivered, it will be missed below
			}
			for _, info := range inspected {
				if info.Explain(u).Delivered {
					byStream++
				}
			}
			if byStream != byRequest || reached != byRequest {
				t.Errorf("%+v: %d requests and %d streams would get it, and it reached %d", u, byRequest, byStream, reached)
			}
		}
		check(t, s.hub.Shutdown(t.Context()))
		for i, stream := range streams {
			if got := rest(stream); !slices.Equal(got, explained[i]) {
				t.Errorf("configuration %d: %s got %v, and was said to get %v", seed, requests[i].URL, got, explained[i])
			}
		}
	}
	if min(verdicts[true], verdicts[false]) < 200 {
		t.Errorf("the cases are too one-sided: %v", verdicts)
	}
}

// rest returns the data of all that a stream, if there is one, has yet to give.
func rest(stream *testkit.Stream) (data []string) {
	for stream != nil {
		b, err := stream.Block()
		if err != nil {
			break
		}
		if !b.Cursor {
			data = append(data, b.Data)
		}
	}
	return data
}

func TestTheDebugLogSaysWhoGotAnUpdate(t *testing.T) {
	log, level := new(testkit.Log), new(slog.LevelVar)
	s := start(t, open(mercure.WithLogger(slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: level}))))...)
	s.Listen("?topic=/unlogged")
	s.say("/unlogged", "")
	if log.String() != "" {
		t.Errorf("at Info the log has\n%s", log)
	}

	level.Set(slog.LevelDebug)
	token := sign(`{"sub":"ann","mercure":{"subscribe":["/a/1"]}}`)
	s.Listen("?topic=/a/{id}&topic=/a/1", bearer(token))
	s.bundle([]*member{{topic: "/a/1", mode: "all"}, {topic: "*", mode: "all"}})
	s.Listen("?topic=/a/1&topic=%0Aforged")
	s.Listen("?topic=/b" + strings.Repeat("{x}-", 60)) // so costly that it is woken for everything
	s.send(mercure.Update{Topic: "/a/1", Data: "the secret", Private: true, Type: "stock", ID: "u1"})
	s.send(mercure.Update{Topic: "/a/1", ID: "u2"})
	for _, want := range []string{
		`stream opened" stream=2 subject=ann selectors="\"/a/{id}\", \"/a/1\"" grant="\"/a/1\""`,
		`id=u1 topics="\"/a/1\"" type=stock private=true reached=1 withheld=2`,
		`id=u2 topics="\"/a/1\"" type="" private=false reached=3 withheld=0`,
	} {
		if log.Count(want) != 1 {
			t.Errorf("want %s in\n%s", want, log)
		}
	}
	if log.Count("the secret")+log.Count(token[:20])+log.Count("\nforged") > 0 {
		t.Errorf("the log has data, a token or a forged line:\n%s", log)
	}
}

func TestInspectSaysHowFarAStreamIsBehind(t *testing.T) {
	s := start(t, open(keep(200))...)
	stream := s.Listen("?topic=/a", bearer(sign(`{"sub":"ann"}`)))
	for range 200 {
		s.say("/a", strings.Repeat("x", 100_000)) // more than the sockets hold
	}
	look := s.hub.Inspect()
	info := look.Streams[0]
	if look.Kept != 200 || info.Subject != "ann" || info.Topics[0] != mercure.Exact("/a") || info.Behind < 50 || info.Behind > 200 {
		t.Errorf("while it does not read: %+v", look)
	}
	go rest(stream)
	testkit.Eventually(t, "it has caught up", func() bool {
		streams := s.hub.Inspect().Streams
		return len(streams) == 1 && streams[0].Behind == 0
	})
}

// An explanation is lines of the hub's own, whatever the request and the update hold.
func FuzzExplain(f *testing.F) {
	hub := newHub(f, open()...)
	f.Add("topic=/A/*&match_urlpattern=http://a/:b", "https://b/a/1/", "t", true)
	f.Add("topic=%257Ba%257D&mercure_sub=0+all", "a\nb", "", false)
	f.Fuzz(func(t *testing.T, query, topic, kind string, private bool) {
		r := subscription("")
		r.URL.RawQuery = query
		got := hub.Explain(r, mercure.Update{Topic: topic, Type: kind, Private: private})
		if got.Delivered != strings.HasPrefix(got.String(), "Delivered") || got.Delivered && private {
			t.Fatalf("%v, but\n%s", got.Delivered, got)
		}
		for _, line := range strings.Split(got.String(), "\n")[1:] {
			if !strings.HasPrefix(line, "The ") && !strings.HasPrefix(line, "It") {
				t.Fatalf("it has the line %q", line)
			}
		}
	})
}

func TestCountingCostlySubscribersIsBounded(t *testing.T) {
	s := start(t)
	for range 20 {
		must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Template("/a" + strings.Repeat("{x}", 63))}}))
	}
	s.say("/a", "")
	if s.log.Count("reached=16 withheld=0 uncounted=4") != 1 {
		t.Errorf("the log is\n%s", s.log)
	}
}
