package mercure_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
)

func TestSelectorsPickTopicsAndEachUpdateComesOnce(t *testing.T) {
	s := start(t, open()...)
	topics := []string{"/books/1", "/books/1/x", "/books/{id}", "/users/1/x", "/users/*/x", "/search?q=a&page=2", "end"}
	cases := map[string][]string{
		"topic=*":              topics[:6],
		"topic=/books/1":       {"/books/1"},
		"topic=/books/{id}":    {"/books/1", "/books/{id}"},
		"topic=/books{/path*}": {"/books/1", "/books/1/x"},
		"topic=/books/{id}&topic=/books/1&topic=/books/{x}": {"/books/1", "/books/{id}"},
		"topic=/users/*/x":            {"/users/*/x"},
		"topic=/search{?q,page}":      {"/search?q=a&page=2"},
		"match=/books/{id}":           {"/books/{id}"},
		"match_urlpattern=/users/*/x": {"/users/1/x", "/users/*/x"},
	}
	for query, want := range cases {
		stream := s.Listen("?topic=end&" + query)
		for _, topic := range topics {
			s.send(mercure.Update{Topic: topic, Alternates: []string{topic}, Data: topic})
		}
		stream.Expect(want...)
		stream.Expect("end")
	}
	s.get("").Expect(t, 400, `missing "topic"`)
	s.get("?topic=").Expect(t, 400, "empty")
	s.get("?topic=%FF").Expect(t, 400, "UTF-8")
	s.get("?topic="+strings.Repeat("{a}", 65)).Expect(t, 400, "64 variables")
}

func TestSubscriberWithCostlyPatternsGetsTheSameUpdates(t *testing.T) {
	s := start(t, open()...)
	var query strings.Builder
	for i := range 200 {
		fmt.Fprintf(&query, "&topic={%%2Bany}/%d", i)
	}
	stream := s.Listen("?" + query.String())
	s.say("/a/7", "yes")
	s.say("/a/777", "no")
	s.send(mercure.Update{Topic: "/a/7", Data: "private", Private: true})
	s.say("/b/199", "end")
	stream.Expect("yes", "end")
}

func TestHeadersAndHeartbeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open()...)
		stream, begin := s.Listen("?topic=a"), time.Now()
		expectHeader(t, stream.Header, "X-Accel-Buffering", "no")
		expectHeader(t, stream.Header, "Cache-Control", "private, no-cache, no-store, no-transform")
		expectLine := func(at time.Duration) {
			t.Helper()
			if line := must(stream.Line()); line != ":\n" || time.Since(begin) != at {
				t.Errorf("got %q after %v, want a comment after %v", line, time.Since(begin), at)
			}
		}
		expectLine(0)
		expectLine(20 * time.Second)
		time.Sleep(5 * time.Second)
		s.say("a", "1")
		stream.Expect("1")
		expectLine(45 * time.Second)
		expectLine(65 * time.Second)
	})
}

func TestSlowSubscriberCatchesUpAndHoldsNobodyUp(t *testing.T) {
	s := start(t, open()...)
	slow, quick := s.Listen("?topic=a"), s.Listen("?topic=a")
	data := func(i int) string { return strconv.Itoa(i) + strings.Repeat("x", 500_000) }
	const n = 90 // 45 MB, which is more than the hub's tail, so some comes from the store
	for i := range n {
		s.say("a", data(i))
		quick.Expect(data(i))
	}
	for i := range n {
		slow.Expect(data(i))
	}
}

func TestSubscriberThatFallsOutOfHistoryIsTold(t *testing.T) {
	s := start(t, open(keep(4))...)
	plain, asking := s.Listen("?topic=a", native...), s.Listen("?topic=a&gap_events")
	quiet := s.Listen("?topic=quiet&gap_events")
	for i := range 150 {
		s.say("a", strconv.Itoa(i)+" "+strings.Repeat("x", 200_000))
	}
	s.say("quiet", "no gap here")
	quiet.Expect("no gap here")

	number := func(data string) int { n, _, _ := strings.Cut(data, " "); return must(strconv.Atoi(n)) }
	for want, gaps := 0, 0; want < 150; want++ {
		e := asking.Next()
		for ; e.Type == "mercure" && e.Data == `{"type":"gap"}`; gaps++ {
			if e = asking.Next(); e.Type == "" {
				want = max(want, number(e.Data))
			}
		}
		if number(e.Data) != want || want == 149 && gaps == 0 {
			t.Fatalf("got %d after %d gaps, want %d", number(e.Data), gaps, want)
		}
	}

	var last string
	for b, err := plain.Block(); !errors.Is(err, io.EOF); b, err = plain.Block() {
		check(t, err)
		last = b.ID
	}
	expectHeader(t, s.get("?topic=a", "Last-Event-ID: "+last).Header, "Last-Event-ID", "-1")
}

func TestVanishedClientIsDroppedWithOneLeave(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open(mercure.WithPresence())...)
		s.Listen("?topic=a") // and never reads, so the first heartbeat sticks
		time.Sleep(49 * time.Second)
		before := s.hub.Stats().Streams
		time.Sleep(2 * time.Second)
		if after := s.hub.Stats().Streams; before != 1 || after != 0 || s.log.Count("reason=write_timeout") != 1 {
			t.Errorf("%d streams at 49 s and %d at 51 s:\n%s", before, after, s.log)
		}
		events := kept(t, s.hub, &mercure.Grant{Subscribe: everything})
		if len(events) != 2 || !strings.Contains(events[1].Data, `"active":false`) {
			t.Errorf("the events are %+v", events)
		}
	})
}

func TestSlowButSteadyClientIsKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open()...)
		stream := s.Listen("?topic=a")
		s.say("a", strings.Repeat("x", 1_000_000))
		for range 100 {
			time.Sleep(time.Second)
			must(io.CopyN(io.Discard, stream.Body, 10_000))
		}
		if s.hub.Stats().Streams != 1 {
			t.Errorf("the client was dropped:\n%s", s.log)
		}
	})
}

func TestSubscribeInGo(t *testing.T) {
	s := start(t)
	books := []mercure.Selector{mercure.Template("/books/{id}")}
	s.say("/books/0", "before")
	public := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: books}))
	granted := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: books, Grant: &mercure.Grant{Subscribe: books}}))
	s.send(mercure.Update{Topic: "/books/1", Data: "private", Private: true})
	s.say("/other", "other")
	s.say("/books/2", "public")
	if u := must(next(public)); u.Data != "public" {
		t.Errorf("without a grant: %+v", u)
	}
	if u := must(next(granted)); u.Data != "private" || !u.Private {
		t.Errorf("with a grant: %+v", u)
	}
	granted.Close()
	if u, err := next(granted); u.Topic != "" || err != nil {
		t.Errorf("after Close: %+v, %v", u, err)
	}
	resumed := must(s.hub.Subscribe(t.Context(), mercure.Filter{Topics: books, After: granted.Cursor(), Grant: &mercure.Grant{Subscribe: books}}))
	if u := must(next(resumed)); u.Data != "public" {
		t.Errorf("resumed at %+v", u)
	}

	ctx, cancel := context.WithCancel(t.Context())
	lost := must(s.hub.Subscribe(ctx, mercure.Filter{Topics: books, After: "invented"}))
	if _, err := next(lost); !errors.Is(err, mercure.ErrGap) || must(next(lost)).Data != "before" {
		t.Errorf("an unknown cursor gave %v", err)
	}
	cancel()
	if _, err := next(lost); !errors.Is(err, context.Canceled) {
		t.Errorf("after cancelling: %v", err)
	}

	for _, topics := range [][]mercure.Selector{nil, {{}}, {mercure.URLPattern("/(")}} {
		if _, err := s.hub.Subscribe(t.Context(), mercure.Filter{Topics: topics}); !errors.Is(err, mercure.ErrInvalid) {
			t.Errorf("subscribing to %v gave %v", topics, err)
		}
	}

	s.say("/books/3", "drained")
	check(t, s.hub.Shutdown(t.Context()))
	if u := must(next(public)); u.Data != "drained" {
		t.Errorf("after Shutdown: %+v", u)
	}
	if _, err := next(public); !errors.Is(err, mercure.ErrClosed) {
		t.Errorf("at the end: %v", err)
	}
}
