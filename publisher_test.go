package mercure_test

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
)

func TestEveryFieldReachesTheStream(t *testing.T) {
	s := start(t, open()...)
	stream := s.Listen("?topic=alternate")
	reply := s.post("topic=main&topic=alternate&id=urn:1&type=stock&retry=1500&data="+esc(" a\r\n\nid: forged\rb\n"), publisher)
	if reply.Body != "urn:1" {
		t.Errorf("the reply is %q", reply.Body)
	}
	expectHeader(t, reply.Header, "Content-Type", "text/plain; charset=utf-8")
	var got string
	for !strings.HasSuffix(got, "\n\n") {
		got += must(stream.Line())
	}
	if want := ":\nevent: stock\nretry: 1500\nid: urn:1\ndata:  a\ndata: \ndata: id: forged\ndata: b\ndata: \n\n"; got != want {
		t.Errorf("the stream has %q, want %q", got, want)
	}
	want := mercure.Update{Topic: "main", Alternates: []string{"alternate"}, ID: "urn:1", Type: "stock", Retry: 1500 * time.Millisecond, Data: " a\r\n\nid: forged\rb\n"}
	if all := kept(t, s.hub, nil); !reflect.DeepEqual(all, []mercure.Update{want}) {
		t.Errorf("Go code gets %+v", all)
	}
}

func TestBadUpdatesAreRefusedAlikeByPOSTAndPublish(t *testing.T) {
	s := start(t, open()...)
	for _, c := range []struct {
		u    mercure.Update
		want string
	}{
		{mercure.Update{}, `missing "topic"`},
		{mercure.Update{Topic: "a", Alternates: []string{""}}, "empty"},
		{mercure.Update{Topic: "*"}, "reserved"},
		{mercure.Update{Topic: "\xff"}, "UTF-8"},
		{mercure.Update{Topic: mercure.Path}, "hub's path"},
		{mercure.Update{Topic: "a", Alternates: []string{mercure.Path + "/subscriptions/x"}}, "hub's path"},
		{mercure.Update{Topic: "https://other.example/x/../.well-known/%6dercure/x"}, "hub's path"},
		{mercure.Update{Topic: "mercure/subscriptions"}, "hub's path"},
		{mercure.Update{Topic: `\.well-known\mer` + "\t" + `cure\x`}, "hub's path"},
		{mercure.Update{Topic: "a", Data: "\xc3"}, "data is not valid UTF-8"},
		{mercure.Update{Topic: "a", ID: "1\ndata: x"}, "control character"},
		{mercure.Update{Topic: "a", ID: "1\r"}, "control character"},
		{mercure.Update{Topic: "a", ID: "1\x00"}, "control character"},
		{mercure.Update{Topic: "a", ID: "1 "}, "space"},
		{mercure.Update{Topic: "a", ID: "-1"}, "cursor"},
		{mercure.Update{Topic: "a", ID: "earliest"}, "cursor"},
		{mercure.Update{Topic: "a", ID: s.hub.Cursor()}, "cursor"},
		{mercure.Update{Topic: "a", Type: "x\n"}, "control character"},
		{mercure.Update{Topic: "a", Type: "x\x00"}, "control character"},
		{mercure.Update{Topic: "a", Type: "mercure"}, "reserved"},
		{mercure.Update{Topic: "a", Targets: []string{"ann"}}, "WithProtocol(Draft04)"},
	} {
		if _, err := s.hub.Publish(t.Context(), c.u); !errors.Is(err, mercure.ErrInvalid) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("Publish(%+v) gave %v, want %q", c.u, err, c.want)
		}
		if _, err := s.hub.NewRecord(c.u); !errors.Is(err, mercure.ErrInvalid) {
			t.Errorf("NewRecord(%+v) gave %v", c.u, err)
		}
		form := url.Values{"topic": append([]string{c.u.Topic}, c.u.Alternates...), "data": {c.u.Data}, "id": {c.u.ID}, "type": {c.u.Type}, "target": c.u.Targets}
		s.post(form.Encode(), publisher).Expect(t, 400, c.want)
	}
	for _, retry := range []string{"-1", "%2B1", "1.5", "1_0", "99999999999999999999"} {
		s.post("topic=a&retry="+retry, publisher).Expect(t, 400, "retry")
	}
	s.post("topic=a&target[0]=ann", publisher).Expect(t, 400, "brackets")
	s.post(`{"topic":"a"}`, publisher, "Content-Type: application/json").Expect(t, 415, "application/x-www-form-urlencoded")
	s.Do("POST", "?topic=a", "data=1", publisher).Expect(t, 400, "topic")
	if _, err := s.hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: strings.Repeat("x", 1<<20)}); !errors.Is(err, mercure.ErrTooLarge) {
		t.Errorf("a large update gave %v", err)
	}
	if all := kept(t, s.hub, nil); len(all) > 0 {
		t.Errorf("published %+v", all)
	}
	for _, topic := range []string{"#general", "mercure", "https://mercure.rocks/x", mercure.Path + "x", "a b", "100%"} {
		s.say(topic, "")
	}
}

func TestFormsAreReadAsBrowsersDo(t *testing.T) {
	parseFirst := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Parse") != "" {
				_ = r.ParseForm()
			}
			next.ServeHTTP(w, r)
		})
	}
	s := wrapped(t, parseFirst, open()...)
	stream := s.Listen("?topic=a;b&topic=100%")
	s.post("topic=a;b&data=50%+off;x=1", publisher, "Content-Type: Application/X-WWW-Form-Urlencoded; charset=UTF-8")
	s.post("topic=100%25&data=x&private=;", publisher, "Parse: first").Expect(t, 500, "middleware has read the body")
	s.post("topic=100%&data=last", publisher)
	stream.Expect("50% off;x=1", "last")
}

func TestPublisherRights(t *testing.T) {
	s := start(t, open()...)
	for _, c := range []struct {
		claim, form string
		status      int
	}{
		{`{}`, "topic=a", 403},
		{`{"subscribe":["*"]}`, "topic=a", 403},
		{`{"publish":null}`, "topic=a", 403},
		{`{"publish":[]}`, "topic=a", 200},
		{`{"publish":[]}`, "topic=a&private", 403},
		{`{"publish":[""]}`, "topic=a", 403},
		{`{"publish":["/b/{id}"]}`, "topic=/b/1&private=", 200},
		{`{"publish":["/b/{id}"]}`, "topic=/b/1&topic=/c", 403},
		{`{"publish":["/b/{id}"]}`, "topic=/b/1/x", 403},
		{`{"Publish":["*"]}`, "topic=a", 403},
		{`{"publish":"*"}`, "topic=a", 401},
	} {
		if got := s.post(c.form, bearer(sign(`{"mercure":`+c.claim+`}`))); got.Status != c.status {
			t.Errorf("%s with %s: %d %s, want %d", c.form, c.claim, got.Status, got.Body, c.status)
		}
	}
	s.post("topic=a").Expect(t, 401, "no credentials")
	if n := len(kept(t, s.hub, &mercure.Grant{Subscribe: everything})); n != 2 {
		t.Errorf("%d updates were published, want 2", n)
	}

	keyless := start(t, mercure.WithAnonymous())
	keyless.post("topic=a").Expect(t, 401, "")
	keyless.post("topic=a", publisher).Expect(t, 401, "no key")
}

// gatedStore holds each Append until it is let through.
type gatedStore struct {
	mercure.Store
	gate chan struct{}
}

func (s gatedStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	select {
	case <-s.gate:
		return s.Store.Append(ctx, records)
	case <-ctx.Done():
		return mercure.Extent{}, ctx.Err()
	}
}

func TestCancelledPublishReachesAllOrNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := gatedStore{mercure.NewMemoryStore(mercure.Retention{}), make(chan struct{})}
		s := inBubble(t, new(http.Server), open(mercure.WithStore(store))...)
		one, two := s.Listen("?topic=a"), s.Listen("?topic=a")
		for _, data := range []string{"with the store", "still waiting"} {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			if _, err := s.hub.Publish(ctx, mercure.Update{Topic: "a", Data: data}); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("Publish gave %v", err)
			}
			cancel()
		}
		close(store.gate)
		s.say("a", "end")
		one.Expect("with the store", "end")
		two.Expect("with the store", "end")
	})
}

func TestPublishRateIsPerSubject(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(mercure.WithLimits(mercure.Limits{PublishRate: 0.5, PublishBurst: 2}))...)
		ann := bearer(sign(`{"sub":"ann","mercure":{"publish":["*"]}}`))
		s.post("topic=a", ann).Expect(t, 200, "")
		s.post("topic=a", ann).Expect(t, 200, "")
		expectHeader(t, s.post("topic=a", ann).Expect(t, 429, "PublishRate").Header, "Retry-After", "2")
		s.post("topic=a", publisher).Expect(t, 200, "")
		s.count("a", 10)
		time.Sleep(2 * time.Second)
		s.post("topic=a", ann).Expect(t, 200, "")
		s.post("topic=a", ann).Expect(t, 429, "")
	})
}
