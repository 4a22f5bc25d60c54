package mercure_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sort"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/testkit"
)

// These tests check what one connection can make the hub do. They count calls and bytes.
// BenchmarkWorstRequest has the times and the memory.

// repeat joins n parts of a query.
func repeat(n int, part func(i int) string) string {
	var query strings.Builder
	for i := range n {
		query.WriteString(part(i) + "&")
	}
	return query.String()
}

// query sends a QUERY request, since a large one does not fit in a URL.
func (s *site) query(body string, headers ...string) *http.Response {
	s.T.Helper()
	resp, err := s.Try("QUERY", "", body, append(headers, "Content-Type: application/x-www-form-urlencoded")...)
	check(s.T, err)
	s.T.Cleanup(func() { _ = resp.Body.Close() })
	return resp
}

// readUntil reads a stream up to an update, and returns that.
func readUntil(stream *testkit.Stream, data string) testkit.Block {
	for {
		if block := stream.Next(); block.Data == data {
			return block
		}
	}
}

func TestABundleReadsTheStoreAsOneSubscriptionDoes(t *testing.T) {
	recordsRead := func(query string) (records int64) {
		synctest.Test(t, func(t *testing.T) {
			store, _ := crowded(t, 10, 700)
			s := inBubble(t, new(http.Server), open(mercure.WithStore(tinyCacheStore{store}))...)
			synctest.Wait() // for the index
			store.records.Store(0)
			stream := testkit.Read(t, s.query("topic=/end&"+query))
			s.say("/end", "end")
			readUntil(stream, "end")
			records = store.records.Load()
		})
		return records
	}
	alone := recordsRead("topic=/users/{n}/inbox&lastEventID=earliest")
	for name, mode := range map[string]func(int) string{
		"all":       func(int) string { return "all" },
		"intervals": func(i int) string { return fmt.Sprint("latest:", i%7+1) },
	} {
		members := repeat(100, func(i int) string { return "mercure_sub=1+" + mode(i) + "+earliest" })
		if bundled := recordsRead("topic=/users/{n}/inbox&mercure_sub=0+all&" + members); bundled != alone || alone == 0 {
			t.Errorf("%s: the bundle read %d records, and one subscription %d", name, bundled, alone)
		}
	}
	if got := recordsRead("topic=/users/{n}/inbox&mercure_sub=0+all+earliest&mercure_sub=1+all"); got != 0 {
		t.Errorf("an old cursor on a quiet topic made a bundle read %d records of its busy one", got)
	}
}

// A tinyCacheStore makes its hub read a page again if that is wanted again. It has no current values.
type tinyCacheStore struct{ *meteredStore }

func (tinyCacheStore) Sizes() tuning.Sizes {
	sizes := tuning.Default()
	sizes.CacheBytes = 64 << 10
	return sizes
}

func (tinyCacheStore) KeepsValues() error { return nil }

func (s tinyCacheStore) ReadValues(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	return s.Store.(mercure.ValueStore).ReadValues(ctx, r)
}

func TestABundlesCursorsCostABoundedNumberOfStoreCalls(t *testing.T) {
	ahead := newHub(t).Cursor() // of another log, which this node may have yet to follow
	for name, cursor := range map[string]func(int) string{
		"ids":     func(i int) string { return fmt.Sprint("unknown", i) },
		"cursors": func(int) string { return ahead },
	} {
		synctest.Test(t, func(t *testing.T) {
			store, _ := crowded(t, 10, 700)
			store.delay.Store(int64(time.Second)) // so that the index is not built yet
			var newReads atomic.Int64
			s := inBubble(t, new(http.Server), open(mercure.WithStore(readCounter{store, &newReads}))...)
			newReads.Store(0)
			s.query("topic=/quiet&" + repeat(1000, func(i int) string { return "mercure_sub=0+all+" + cursor(i) }))
			if finds, gaps := store.finds.Load(), s.hub.Stats().Gaps; finds > 4 || newReads.Load() > 10 || gaps != 1000 {
				t.Errorf("%s: %d lookups and %d reads gave %d gaps", name, finds, newReads.Load(), gaps)
			}
		})
	}
}

// A readCounter counts the reads at the head of the log.
type readCounter struct {
	mercure.Store
	reads *atomic.Int64
}

func (s readCounter) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	records, extent, err := s.Store.Read(ctx, r)
	if r.After >= extent.Head {
		s.reads.Add(1)
	}
	return records, extent, err
}

func TestAPatternCountsOncePerInterval(t *testing.T) {
	s := start(t, open()...)
	template := "topic=" + esc("/a"+strings.Repeat("{x}", 64)) + "&"
	for _, mode := range []string{"all", "latest:1"} {
		stream := testkit.Read(t, s.query(template+repeat(1000, func(int) string { return "mercure_sub=0+" + mode })))
		s.say("/a1", mode)
		if block := readUntil(stream, mode); strings.Count(block.Subs, ",") != 999 {
			t.Errorf("%s: the update was for %.50s", mode, block.Subs)
		}
	}
	all := repeat(66, func(i int) string {
		return fmt.Sprint("topic=", i, esc(strings.Repeat("{x}", 64)), "&mercure_sub=", i, "+all")
	})
	repeated := func(n int) string {
		return "?" + all + repeat(n, func(i int) string { return fmt.Sprint("mercure_sub=", i, "+latest:1") })
	}
	s.get(repeated(61)).Expect(t, 200, "")
	s.get(repeated(62)).Expect(t, 400, "Limits.Selectors")
}

func TestEachAllowanceForPatternsIsExactAndNamed(t *testing.T) {
	s := start(t, open()...)
	templates := func(variables int) string {
		return "?" + repeat(66, func(i int) string { return fmt.Sprint("topic=", i, esc(strings.Repeat("{x}", 64))) }) +
			"topic=" + esc(strings.Repeat("{x}", variables-66*64))
	}
	s.get(templates(4256)).Expect(t, 200, "")
	s.get(templates(4257)).Expect(t, 400, "more than 4256 variables")
	patterns := func(length int) string {
		return "?" + repeat(7, func(i int) string { return fmt.Sprintf("match_urlpattern=/%03999d", i) }) +
			"match_urlpattern=/" + strings.Repeat("x", length-7*4000-1)
	}
	s.get(patterns(30696)).Expect(t, 200, "")
	s.get(patterns(30697)).Expect(t, 400, "more than 30696 bytes")
	s.get("?match_urlpattern=/(((").Expect(t, 400, "check its parentheses")
}

func TestOverlappingSubscriptionsHaveFewDifferentIntervals(t *testing.T) {
	s := start(t, open()...)
	intervals := func(n int, selector func(int) string) string {
		return "?" + repeat(n, func(i int) string { return fmt.Sprintf("topic=%s&mercure_sub=%d+latest:%d", selector(i), i, i+1) })
	}
	for _, overlapping := range []func(int) string{
		func(int) string { return "*" }, func(int) string { return "/a" }, func(i int) string { return fmt.Sprint("/a/{x}/", i) },
	} {
		s.get(intervals(8, overlapping)).Expect(t, 200, "")
		s.get(intervals(9, overlapping)).Expect(t, 400, "different intervals")
		if got := s.hub.Explain(httptest.NewRequest(http.MethodGet, "/"+intervals(9, overlapping), nil), mercure.Update{Topic: "/a"}); !strings.Contains(got.String(), "refuses") {
			t.Errorf("Explain says: %s", got)
		}
	}
	s.get(intervals(1000, func(i int) string { return fmt.Sprint("/", i, "/{x}") })).Expect(t, 200, "")
}

func TestCostlyPatternsAreIndexedByTheirPrefixes(t *testing.T) {
	hub := newHub(t)
	for user := range 200 {
		prefix := fmt.Sprint("/users/", user)
		must(hub.Subscribe(t.Context(), mercure.Filter{
			Topics: []mercure.Selector{mercure.URLPattern(prefix + "/:box"), mercure.URLPattern(prefix + "/:box/:id")},
			Grant:  &mercure.Grant{Subscribe: []mercure.Selector{mercure.URLPattern(prefix + "/*")}},
		}))
	}
	var reached []int
	defer hub.Trace(func(_ mercure.Update, n, _ int) { reached = append(reached, n) })()
	for _, topic := range []string{"/users/199/inbox", "/users/1/inbox/7", "/other"} {
		must(hub.Publish(t.Context(), mercure.Update{Topic: topic, Private: true}))
	}
	if fmt.Sprint(reached) != "[1 1 0]" {
		t.Errorf("the updates reached %v", reached)
	}
}

func TestTheTotalLengthOfSelectorsIsLimited(t *testing.T) {
	selectors := func(last int) string {
		return "?" + repeat(64, func(i int) string { return fmt.Sprintf("topic=%04095d", i) }) + "topic=" + strings.Repeat("x", last)
	}
	s := start(t, open()...)
	s.get(selectors(64)).Expect(t, 200, "")
	s.get(selectors(65)).Expect(t, 400, "262144 bytes")
	start(t, open(mercure.WithLimits(mercure.Limits{Selectors: 2000}))...).get(selectors(65)).Expect(t, 200, "")
}

// A byteCounter counts what is written to a store.
type byteCounter struct {
	mercure.Store
	bytes *atomic.Int64
}

func (s byteCounter) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	for _, r := range records {
		s.bytes.Add(int64(len(r.Data)))
	}
	return s.Store.Append(ctx, records)
}

func TestThePresenceRecordsOfAConnectionAreLimited(t *testing.T) {
	escapedThrice := func(i int) string { return fmt.Sprint("topic=", i, strings.Repeat("%3C", 200)) }
	short := func(i int) string { return fmt.Sprint("topic=", i) }
	largePayload := bearer(sign(`{"mercure":{"payload":"` + strings.Repeat("x", 40_000) + `"}}`))
	for name, c := range map[string]struct {
		selector func(int) string
		headers  []string
	}{"long selectors": {escapedThrice, nil}, "large payload": {short, []string{largePayload}}} {
		synctest.Test(t, func(t *testing.T) {
			var written atomic.Int64
			s := inBubble(t, new(http.Server), open(mercure.WithPresence(), mercure.WithStore(byteCounter{mercure.NewMemoryStore(mercure.Retention{}), &written}))...)
			s.get("?"+repeat(1000, c.selector), c.headers...).Expect(t, 400, "presence records")
			synctest.Wait()
			if written.Load() != 0 {
				t.Errorf("%s: a refused request wrote %d bytes", name, written.Load())
			}
			largest := sort.Search(1000, func(n int) bool {
				return s.Do(http.MethodHead, "?"+repeat(n+1, c.selector), "", c.headers...).Status != 200
			})
			s.Listen("?"+repeat(largest, c.selector), c.headers...).Close()
			synctest.Wait()
			if n := written.Load(); n < 2<<20 || n > 3<<20+100<<10 {
				t.Errorf("%s: the largest request, of %d selectors, wrote %d bytes", name, largest, n)
			}
		})
	}
}

func TestAnOrdinaryPageWithAThousandSubscriptionsIsAccepted(t *testing.T) {
	token := bearer(sign(`{"sub":"ann","mercure":{"subscribe":["*"],"payload":"` + strings.Repeat("x", 1000) + `"}}`))
	const prefix = "https://shop.example.com/organizations/0b6f1c1e-6c56-4d0e-9d8b-1f6f0c3a7e11/projects/"
	for name, selector := range map[string]func(int) string{
		"exact":           func(i int) string { return fmt.Sprint(prefix, "7/rows/", i) },
		"own prefixes":    func(i int) string { return fmt.Sprint(prefix, "7/rows/", i, "{/part}") },
		"a shared prefix": func(i int) string { return fmt.Sprint(prefix, "{id}/rows/", i, "{/part}") },
	} {
		for _, mode := range []string{"all", "latest", "latest:5"} {
			t.Run(name+"/"+mode, func(t *testing.T) {
				s := start(t, open(mercure.WithPresence(), mercure.WithProtocol(mercure.Draft07))...)
				cursor := s.hub.Cursor()
				stream := testkit.Read(t, s.query(repeat(1000, func(i int) string {
					return fmt.Sprintf("topic=%s&mercure_sub=%d+%s+%s", esc(selector(i)), i, mode, cursor)
				}), token))
				s.send(mercure.Update{Topic: prefix + "7/rows/999", Data: "last", Private: true})
				if block := readUntil(stream, "last"); !strings.HasPrefix(block.Subs, "999 ") {
					t.Errorf("the update was for %s", block.Subs)
				}
			})
		}
	}
}
