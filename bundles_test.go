package mercure_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/testkit"
)

// A member is one subscription of a bundle, as a client keeps it.
type member struct {
	topic, mode, cursor string
	got                 []string // data, "gap" and "ready"
}

// A bundle is a stream with several subscriptions.
type bundle struct {
	*testkit.Stream
	t       testing.TB
	members []*member
	order   []string // the data of all its updates
}

func (s *site) bundle(members []*member, headers ...string) *bundle {
	s.T.Helper()
	query := "?"
	for i, m := range members {
		query += fmt.Sprintf("topic=%s&mercure_sub=%d+%s+%s&", esc(m.topic), i, m.mode, esc(m.cursor))
	}
	b := &bundle{Stream: s.Listen(query, headers...), t: s.T, members: members}
	for !strings.Contains(must(b.step()).Data, `"open"`) {
	}
	return b
}

func (b *bundle) step() (testkit.Block, error) {
	block, err := b.Block()
	if err != nil {
		return block, err
	}
	news := block.Data
	if block.Type == "mercure" {
		news = decode[struct{ Type string }](b.t, block.Data).Type
	} else if !block.Cursor {
		b.order = append(b.order, news)
	}
	for field := range strings.SplitSeq(strings.TrimSuffix(block.Subs, ";"), ";") {
		numbers, cursor, _ := strings.Cut(field, " ")
		for number := range strings.SplitSeq(numbers, ",") {
			m := b.members[must(strconv.Atoi(number))]
			m.cursor = cursor
			if !block.Cursor && news != "open" {
				m.got = append(m.got, news)
			}
		}
	}
	return block, nil
}

// until reads up to an update, and checks all that each member has had.
func (b *bundle) until(last string, want ...string) {
	b.t.Helper()
	for !slices.Contains(b.order, last) {
		must(b.step())
	}
	b.check(want...)
}

// untilEnd is until for a clean end.
func (b *bundle) untilEnd(want ...string) {
	b.t.Helper()
	for {
		_, err := b.step()
		if errors.Is(err, io.EOF) {
			break
		}
		check(b.t, err)
	}
	b.check(want...)
}

func (b *bundle) check(want ...string) {
	b.t.Helper()
	for i, m := range b.members {
		if got := strings.Join(m.got, " "); got != want[i] {
			b.t.Errorf("subscription %d, to %s, got %q, want %q", i, m.topic, got, want[i])
		}
	}
}

func TestEachSubscriptionOfABundleHasItsOwnPosition(t *testing.T) {
	s := start(t, open()...)
	first := s.say("/a", "a1")
	s.say("/b", "b1")
	s.say("/a", "a2")
	b := s.bundle([]*member{{topic: "/a", mode: "all"}, {topic: "/{x}", mode: "all", cursor: first}, {topic: "/a", mode: "all", cursor: "earliest"}})
	s.send(mercure.Update{Topic: "/a", Data: "secret", Private: true})
	s.say("/a", "a3")
	b.until("a3", "a3", "b1 a2 a3", "a1 a2 a3")
	if got := strings.Join(b.order, " "); !strings.HasPrefix(got, "a1 b1 a2 a3") {
		t.Errorf("the stream had %q", got)
	}
	if got := s.hub.Stats().Streams; got != 1 {
		t.Errorf("it counts as %d streams", got)
	}
}

func TestAGapInABundleReachesOnlyThoseItConcerns(t *testing.T) {
	s := start(t, open(keep(2))...)
	cursor := s.hub.Cursor()
	s.count("/busy", 4)
	s.say("/quiet", "q")
	b := s.bundle([]*member{{topic: "/quiet", mode: "all", cursor: cursor}, {topic: "/busy", mode: "all", cursor: cursor}, {topic: "/other", mode: "all", cursor: "invented"}})
	b.until("q", "q", "gap 3", "gap")
}

func TestABundleMixesCurrentValuesWithUpdates(t *testing.T) {
	s := start(t, open()...)
	cursor := s.hub.Cursor()
	for _, data := range []string{"old", "new"} {
		s.send(mercure.Update{Topic: "/v", Data: data, Retain: true})
	}
	b := s.bundle([]*member{{topic: "/v", mode: "latest"}, {topic: "/v", mode: "all", cursor: cursor}, {topic: "/v", mode: "latest:1"}, {topic: "/v", mode: "all"}})
	s.say("/v", "live")
	for len(b.members[0].got) < 3 || len(b.members[2].got) < 3 {
		must(b.step())
	}
	b.check("new ready live", "old new live", "new ready live", "live")
}

func TestABundleEndsAsAStreamDoes(t *testing.T) {
	for name, end := range map[string]func(*site){
		"revoked":   func(s *site) { check(s.T, s.hub.Revoke(s.T.Context(), "ann")); s.say("/a", "too late") },
		"shut down": func(s *site) { check(s.T, s.hub.Shutdown(s.T.Context())) },
		"closed":    func(s *site) { check(s.T, s.hub.Close()) },
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t, open()...)
			b := s.bundle([]*member{{topic: "/a", mode: "all"}, {topic: "/b", mode: "all"}}, bearer(sign(`{"sub":"ann"}`)))
			s.say("/a", "a")
			b.until("a", "a", "")
			end(s)
			b.untilEnd("a", "")
			s.awaitStreams(0)
		})
	}
}

func TestAQuietSubscriptionIsMovedOnBesideABusyOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, new(http.Server), open()...)
		b := s.bundle([]*member{{topic: "/quiet", mode: "all"}, {topic: "/busy", mode: "all"}})
		began := b.members[0].cursor
		for range 25 { // too often for a heartbeat
			time.Sleep(time.Second)
			s.say("/busy", "x")
			must(b.step())
		}
		if b.members[0].cursor == began {
			t.Error("its cursor is still the one that it began with")
		}
		b.Close()
	})
}

func TestBadBundlesAreRefused(t *testing.T) {
	s := start(t, open(mercure.WithLimits(mercure.Limits{Selectors: 2}))...)
	for query, want := range map[string]string{
		"topic=a&mercure_sub=":                                          "numbers of its selectors",
		"topic=a&mercure_sub=-1+all":                                    "numbers of its selectors",
		"topic=a&mercure_sub=0":                                         "must have the mode",
		"topic=a&mercure_sub=0+all:5":                                   "must have the mode",
		"topic=a&mercure_sub=0+latest:soon":                             "milliseconds",
		"topic=a&mercure_sub=1+all":                                     "names selector 1",
		"topic=a&topic=b&mercure_sub=0+all":                             `names the selector "b"`,
		"topic=a&mercure_sub=0+all&lastEventID=1":                       "its own cursor",
		"topic=a&mercure_sub=0+all&latest=1":                            "its own cursor",
		"mercure_sub=0+all":                                             "missing",
		"topic=a&mercure_sub=0+all&mercure_sub=0+all&mercure_sub=0+all": "Limits.Selectors",
	} {
		s.get("?"+query).Expect(t, 400, want)
	}
	s.get("?topic=a&mercure_sub=0+all&mercure_sub=0+all").Expect(t, 200, "")
	check(t, s.hub.Close())
	s.get("?topic=a&mercure_sub=0+all", native...).Expect(t, 503, "shutting down")
}

func TestTheRightsHeaderTellsReadersApart(t *testing.T) {
	s := start(t, open()...)
	rights := func(claims string) string {
		token := bearer(sign(claims))
		probed := s.get("?mercure_probe=1", token).Expect(t, 204, "").Header.Get("Mercure-Rights")
		expectHeader(t, s.get("?topic=a&mercure_sub=0+all", token).Header, "Mercure-Rights", probed)
		return probed
	}
	ann := rights(`{"sub":"ann","mercure":{"subscribe":["/a","/b"]}}`)
	if ann != rights(`{"sub":"ann","exp":9999999999,"mercure":{"subscribe":["/b","/a"]}}`) {
		t.Error("two tokens with the same rights are told apart")
	}
	for _, other := range []string{`{"sub":"bob","mercure":{"subscribe":["/a","/b"]}}`, `{"sub":"ann","mercure":{"subscribe":["/a"]}}`} {
		if rights(other) == ann {
			t.Errorf("%s passes for Ann", other)
		}
	}
	s.get("?mercure_probe=1", bearer("bad")).Expect(t, 401, "token")
}

// A crampedStore gives its hubs tiny buffers, so that their subscribers wait for it.
type crampedStore struct {
	mercure.Store
	sizes tuning.Sizes
}

func (s crampedStore) Sizes() tuning.Sizes { return s.sizes }

// While updates are published, a bundle is cut, and comes back with another subscription.
func TestBundlesKeepTheLogsOrderAcrossCuts(t *testing.T) {
	topics := []string{"/a/1", "/a/2", "/b/1"}
	selectors := map[string][]string{"/a/1": topics[:1], "/a/{n}": topics[:2], "/b/1": topics[2:], "*": topics}
	const total = 150
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 0))
		s := start(t, open(mercure.WithStore(crampedStore{mercure.NewMemoryStore(mercure.Retention{}), tuning.Tiny(random.IntN)}))...)
		published := make([]string, total)
		for n := range published {
			published[n] = topics[random.IntN(len(topics))]
		}
		origin := s.hub.Cursor()
		var publishing sync.WaitGroup
		publishing.Go(func() {
			for n, topic := range published {
				must(s.hub.Publish(t.Context(), mercure.Update{Topic: topic, Data: strconv.Itoa(n)}))
			}
			must(s.hub.Publish(t.Context(), mercure.Update{Topic: topics[0], Alternates: topics[1:], Data: strconv.Itoa(total)}))
		})
		var members []*member
		unfinished := func(m *member) bool { return !slices.Contains(m.got, strconv.Itoa(total)) }
		for len(members) < 8 || slices.ContainsFunc(members, unfinished) {
			if len(members) < 8 {
				members = append(members, &member{topic: []string{"/a/1", "/a/{n}", "/b/1", "*"}[random.IntN(4)], mode: "all", cursor: origin})
			}
			b := s.bundle(members)
			for steps := random.IntN(40); steps > 0 && slices.ContainsFunc(members, unfinished); steps-- {
				must(b.step())
			}
			b.Close()
			if !slices.IsSortedFunc(b.order, func(a, b string) int { return must(strconv.Atoi(a)) - must(strconv.Atoi(b)) }) {
				t.Fatalf("seed %d: one stream had %v", seed, b.order)
			}
		}
		publishing.Wait()
		for _, m := range members {
			var want []string
			for n, topic := range published {
				if slices.Contains(selectors[m.topic], topic) {
					want = append(want, strconv.Itoa(n))
				}
			}
			if !slices.Equal(m.got, append(want, strconv.Itoa(total))) {
				t.Fatalf("seed %d: %s got %v, want %v", seed, m.topic, m.got, want)
			}
		}
	}
}

func TestABundleOfManyPatternsGetsJustWhatEachMatches(t *testing.T) {
	s := start(t, open()...)
	members, want := []*member{{topic: "/end", mode: "all"}}, []string{"end"}
	for n := range 100 { // too many with one prefix for a publisher to match them
		members, want = append(members, &member{topic: "/users/{id}/books/" + strconv.Itoa(n), mode: "all"}), append(want, "")
	}
	b := s.bundle(members)
	s.say("/users/1/books/7", "hers")
	s.say("/users/1/films/7", "nobody's")
	s.send(mercure.Update{Topic: "/users/1/books/7", Data: "secret", Private: true})
	s.say("/end", "end")
	want[1+7] = "hers"
	b.until("end", want...)
}
