package mercure_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// clientQuery returns the query of a client's bundle, with one subscription per topic.
func clientQuery(secret string, generation int, topics ...string) string {
	query := fmt.Sprintf("?mercure_client=%-16s+%d", secret, generation)
	query = strings.ReplaceAll(query, " ", "_")
	for i, topic := range topics {
		query += fmt.Sprintf("&topic=%s&mercure_sub=%d+all+", esc(topic), i)
	}
	return query
}

const aClient = "?mercure_client=a-secret-of-16-bytes+1&topic=a"

// poll returns the data of a poll's updates, and "end" if the hub ended it as planned.
func (s *site) poll(query string, headers ...string) string {
	s.T.Helper()
	stream := s.Listen(query, headers...)
	var got []string
	for {
		block, err := stream.Block()
		switch {
		case err == io.EOF: //nolint:errorlint // it is not wrapped
			return strings.Join(got, " ")
		case err != nil:
			s.T.Fatal(err)
		case block.Type == "mercure" && block.ID == "":
			if kind := decode[struct{ Type string }](s.T, block.Data).Type; kind == "end" || kind == "gap" {
				got = append(got, kind)
			}
		case !block.Cursor:
			got = append(got, block.Data)
		}
	}
}

func expectText(t testing.TB, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAPollEndsAfterItsFirstBatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, &http.Server{}, open()...)
		query := aClient + "&mercure_sub=0+all+" + s.hub.Cursor()
		for _, c := range []struct {
			wait        string
			publish     bool
			want        string
			wantElapsed time.Duration
		}{{"0", false, "end", 0}, {"5000", false, "end", 5 * time.Second}, {"99999999999", false, "end", 20 * time.Second}, {"5000", true, "news end", time.Second}} {
			start := time.Now()
			if c.publish {
				time.AfterFunc(time.Second, func() { s.say("a", "news") })
			}
			expectText(t, s.poll(query+"&mercure_poll="+c.wait), c.want)
			if got := time.Since(start); got != c.wantElapsed {
				t.Errorf("a poll for %s ms took %v, want %v", c.wait, got, c.wantElapsed)
			}
		}
		for range 10 {
			s.say("a", strings.Repeat("x", 100_000))
		}
		if got := len(s.poll(query + "&mercure_poll=0")); got > 400_000 {
			t.Errorf("one poll had %d bytes", got)
		}
	})
}

func TestOnlyASubscriptionThatContinuesGetsEarlierEphemeralUpdates(t *testing.T) {
	s := start(t, open()...)
	cursor := s.hub.Cursor()
	s.send(mercure.Update{Topic: "a", Data: "typing", Ephemeral: true})
	s.send(mercure.Update{Topic: "b", Data: "typing in b", Ephemeral: true})
	s.send(mercure.Update{Topic: "a", Data: "private", Ephemeral: true, Private: true})
	s.say("b", "1")
	query := aClient + "&topic=b&mercure_poll=0&mercure_sub=0+all+" + cursor + "&mercure_sub=1+all+" + cursor
	expectText(t, s.poll(query), "1 end")
	expectText(t, s.poll(query+"&mercure_continue=0"), "typing 1 end")
}

func TestANewSubscriptionStartsWhenItWasMade(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := keep(3)
		s := inBubble(t, &http.Server{}, open(store)...)
		cursor := s.hub.Cursor()
		s.send(mercure.Update{Topic: "a", Data: "value", Retain: true})
		for n := range 5 {
			time.Sleep(time.Second)
			s.say("a", strconv.Itoa(n))
		}
		since := func(s *site, mode, age, cursor string) string {
			return s.poll(aClient + "&mercure_poll=0&mercure_sub=0+" + mode + "+&mercure_since=0+" + age + "+" + cursor)
		}
		expectText(t, since(s, "all", "1500", cursor), "3 4 end")
		expectText(t, since(s, "latest", "500", cursor), "value 4 end")
		expectText(t, since(s, "all", "1500", s.hub.Cursor()), "end")
		expectText(t, since(s, "all", "1500", newHub(t).Cursor()), "3 4 end")
		expectText(t, since(s, "all", "4500", cursor), "gap 2 3 4 end")
		// A node that has just started cannot tell when anything was published.
		expectText(t, since(inBubble(t, &http.Server{}, open(store)...), "all", "1500", cursor), "gap 2 3 4 end")
	})
}

func TestAnIntervalGoesOnInTheNextStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, &http.Server{}, open()...)
		cursor, start := s.hub.Cursor(), time.Now()
		s.send(mercure.Update{Topic: "a", Data: "replaced", Retain: true})
		s.say("b", "prompt")
		stream := s.Listen(aClient + "&topic=b&mercure_sub=0+latest:2000+" + cursor + "&mercure_sub=1+all+" + cursor + "&mercure_continue=0:700,1")
		expectAt := func(data string, at time.Duration) {
			t.Helper()
			block := stream.Next()
			for block.ID == "" {
				block = stream.Next()
			}
			if block.Data != data || time.Since(start) != at {
				t.Errorf("got %q after %v, want %q after %v", block.Data, time.Since(start), data, at)
			}
		}
		expectAt("prompt", 0)
		s.send(mercure.Update{Topic: "a", Data: "first", Retain: true})
		expectAt("first", 700*time.Millisecond)
		s.send(mercure.Update{Topic: "a", Data: "second", Retain: true})
		expectAt("second", 2700*time.Millisecond)
	})
}

func TestARevocationBetweenTwoStreamsEndsTheSecond(t *testing.T) {
	s := start(t, open()...)
	ann, before := bearer(must(s.hub.Token(mercure.Grant{Subject: "ann"}))), s.hub.Cursor()
	check(t, s.hub.Revoke(t.Context(), "ann"))
	after := s.hub.Cursor()
	s.say("a", "1")
	query := aClient + "&mercure_poll=0&mercure_sub=0+all+"
	expectText(t, s.poll(query+before+"&mercure_continue=0", ann), "")
	expectText(t, s.poll(query+before, ann), "1 end")
	expectText(t, s.poll(query+after+"&mercure_continue=0", ann), "1 end")
}

func TestAStreamSaysWhichSubscriptionsStartBeforeARevocation(t *testing.T) {
	s := start(t, open()...)
	before := s.hub.Cursor()
	check(t, s.hub.Revoke(t.Context(), "ann"))
	query := aClient + "&mercure_sub=0+all+&mercure_sub=0+all+" + before + "&mercure_sub=0+all+" + s.hub.Cursor()
	for subject, want := range map[string]string{"ann": "[1]", "bob": "[]", "": "[]"} {
		block := must(s.Listen(query, bearer(must(s.hub.Token(mercure.Grant{Subject: subject})))).Block())
		expectText(t, fmt.Sprint(decode[struct{ Revoked []int }](t, block.Data).Revoked), want)
	}
}

func TestAReplacementMayOverlapOneStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, &http.Server{}, open(mercure.WithLimits(mercure.Limits{StreamsPerSubject: 1}))...)
		ann := bearer(must(s.hub.Token(mercure.Grant{Subject: "ann"})))
		s.Listen(clientQuery("tab", 1, "a"), ann)
		s.get(clientQuery("other", 1, "a"), ann).Expect(t, 429, "StreamsPerSubject")
		s.Listen(clientQuery("tab", 2, "a"), ann)
		s.get(clientQuery("tab", 3, "a"), ann).Expect(t, 429, "StreamsPerSubject")
		time.Sleep(12 * time.Second)
		if got := s.hub.Stats().Streams; got != 1 {
			t.Errorf("%d streams are still open", got)
		}
	})
}

func TestBadHandoverParametersAreRefused(t *testing.T) {
	s := start(t, open()...)
	for _, parameter := range []string{
		"mercure_client=short+1", "mercure_client=a-secret-of-16-bytes+0", "mercure_continue=1", "mercure_continue=0:x", "mercure_continue=",
		"mercure_since=0+5", "mercure_since=0+-1+x", "mercure_since=7+1+x", "mercure_poll=soon",
	} {
		name, _, _ := strings.Cut(parameter, "=")
		s.get(aClient+"&mercure_sub=0+all+&"+parameter).Expect(t, 400, name+`" must be`)
	}
	s.get("?topic=a&mercure_poll=0").Expect(t, 400, "needs")
	for length, status := range map[int]int{15: 400, 16: 200, 64: 200, 65: 400} {
		s.get("?topic=a&mercure_sub=0+all+&mercure_client="+strings.Repeat("s", length)+"+1").Expect(t, status, "")
	}
	for generation, status := range map[uint64]int{1<<53 - 1: 200, 1 << 53: 400} {
		s.get(fmt.Sprint("?topic=a&mercure_sub=0+all+&mercure_client=a-secret-of-16-bytes+", generation)).Expect(t, status, "")
	}
}

func TestAClientsPresenceFollowsItsStreamsAcrossNodes(t *testing.T) {
	for seed := range uint64(20) {
		synctest.Test(t, func(t *testing.T) {
			random, store := rand.New(rand.NewPCG(seed, 1)), keep(100_000)
			var nodes []*site
			for range 3 {
				nodes = append(nodes, inBubble(t, &http.Server{}, open(store, mercure.WithPresence())...))
			}
			var (
				stream   *testkit.Stream
				topics   = []string{"room"}
				changes  = 1
				settling = seed%2 == 0 // otherwise the nodes race
			)
			for generation := 1; generation <= 40; generation++ {
				if random.IntN(2) == 0 {
					topics = append(topics, fmt.Sprint("row", generation))
					changes++
				} else if len(topics) > 1 {
					topics = slices.Delete(topics, 1, 2)
					changes++
				}
				next := nodes[random.IntN(len(nodes))].Listen(clientQuery("tab", generation, topics...))
				go func() { _, _ = io.Copy(io.Discard, next.Body) }()
				if stream != nil {
					stream.Close()
				}
				stream = next
				if settling {
					time.Sleep(time.Duration(1+random.IntN(2000)) * time.Millisecond)
				}
			}
			expectListed := func(want []string) {
				t.Helper()
				for _, node := range nodes {
					list, _, err := node.hub.Presence(t.Context())
					check(t, err)
					var got []string
					for _, p := range list {
						got = append(got, p.Selector.String())
					}
					expectText(t, fmt.Sprint(slices.Sorted(slices.Values(got))), fmt.Sprint(slices.Sorted(slices.Values(want))))
				}
			}
			time.Sleep(time.Minute)
			nodes = append(nodes, inBubble(t, &http.Server{}, open(store, mercure.WithPresence())...))
			expectListed(topics)
			if events := len(kept(t, nodes[0].hub, &mercure.Grant{Subscribe: everything})); settling && events != changes {
				t.Errorf("seed %d: %d changes made %d events", seed, changes, events)
			}
			stream.Close()
			time.Sleep(2 * time.Second)
			expectListed(topics)
			time.Sleep(2 * time.Second)
			expectListed(nil)
		})
	}
}

func TestAClientsIdentityBelongsToItsSubject(t *testing.T) {
	s := start(t, open(mercure.WithPresence())...)
	listen := func(generation int, g mercure.Grant) {
		s.Listen(clientQuery("tab", generation, "room"), bearer(must(s.hub.Token(g))))
	}
	listen(1, mercure.Grant{Subject: "ann", Payload: "<old>"})
	listen(2, mercure.Grant{Subject: "ann", Payload: "<new>"})
	listen(3, mercure.Grant{Subject: "bob", Payload: "his"})
	list, _, err := s.hub.Presence(t.Context())
	check(t, err)
	var got []string
	for _, p := range list {
		got = append(got, p.Subject+decode[string](t, string(p.Payload)))
	}
	slices.Sort(got)
	expectText(t, fmt.Sprint(got), "[ann<new> bobhis]")
}

func TestSetCookieWarnsOfACookieThatWillNotWork(t *testing.T) {
	for _, c := range []struct {
		url, forwardedProto, hubURL string
		secure                      bool
		warnings                    int
	}{
		{"http://nas.test/", "", "http://nas.test/hub", false, 0},
		{"http://nas.test/", "http", "http://nas.test/hub", false, 0},
		{"http://nas.test/", "https", "http://nas.test/hub", true, 0},
		{"https://nas.test/", "", "http://nas.test/hub", true, 0},
		{"http://nas.test/", "", "https://nas.test/hub", true, 0},
		{"http://nas.test/", "", "/hub", true, 1},
		{"http://nas.test/", "https", "/hub", true, 0},
	} {
		s, w, r := start(t, open(mercure.WithURL(c.hubURL))...), httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, c.url, nil)
		r.Header.Set("X-Forwarded-Proto", c.forwardedProto)
		for range 2 {
			check(t, s.hub.SetCookie(w, r, mercure.Grant{}))
		}
		cookie := must(http.ParseSetCookie(w.Header().Get("Set-Cookie")))
		if cookie.Secure != c.secure || s.log.Count("plain HTTP") != c.warnings || s.log.Count("called twice") != 1 {
			t.Errorf("%+v: the cookie is %s, and the hub logged:\n%s", c, cookie, s.log)
		}
	}
}

func TestAStreamThatPresenceNoLongerShowsIsEnded(t *testing.T) {
	for _, generations := range [][2]int{{1, 2}, {2, 1}} {
		for _, nodes := range []int{1, 2} {
			synctest.Test(t, func(t *testing.T) {
				options := open(keep(1000), mercure.WithPresence())
				sites := []*site{inBubble(t, &http.Server{}, options...), inBubble(t, &http.Server{}, options...)}
				for i, generation := range generations {
					sites[i%nodes].Listen(clientQuery("tab", generation, fmt.Sprint("room", generation)))
					time.Sleep(time.Second)
				}
				time.Sleep(12 * time.Second)
				if got := sites[0].hub.Stats().Streams + sites[1].hub.Stats().Streams; got != 1 {
					t.Errorf("the generations %v on %d nodes left %d streams", generations, nodes, got)
				}
			})
		}
	}
}

func TestAPollThatIsRevokedDoesNotEndAsPlanned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, &http.Server{}, open()...)
		stream := s.Listen(aClient+"&mercure_poll=5000&mercure_sub=0+all+", bearer(must(s.hub.Token(mercure.Grant{Subject: "ann"}))))
		s.say("a", strings.Repeat("x", 300_000))
		synctest.Wait()
		check(t, s.hub.Revoke(t.Context(), "ann"))
		for block, err := stream.Block(); err == nil; block, err = stream.Block() {
			if block.Data == `{"type":"end"}` {
				t.Error("the client would go on with the same token")
			}
		}
	})
}

func TestContinuingReplaysNoOldEphemeralUpdate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inBubble(t, &http.Server{}, open()...)
		cursor := s.hub.Cursor()
		s.send(mercure.Update{Topic: "a", Data: "old", Ephemeral: true})
		time.Sleep(time.Minute)
		s.send(mercure.Update{Topic: "a", Data: "new", Ephemeral: true})
		expectText(t, s.poll(aClient+"&mercure_poll=0&mercure_continue=0&mercure_sub=0+all+"+cursor), "new end")
	})
}
