package mercure_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// A costlyRequest is close to a limit of one kind. Each also subscribes to /sync, as its last selector.
type costlyRequest struct {
	name, query string
	grant       []mercure.Selector
	presence    bool
}

// probeTopic has 50 bytes. The patterns below fail on it only at its last character, if at all.
var probeTopic = "/" + strings.Repeat("a", 48) + "/"

func costlyRequests() []costlyRequest {
	variables := func(i int) string {
		return "topic=" + esc(fmt.Sprintf("/%s{?v%d}", strings.Repeat("{x}", 63), i))
	}
	member := func(selector int, mode string) string { return fmt.Sprintf("mercure_sub=%d+%s", selector, mode) }
	interval := func(i int) string { return fmt.Sprint("latest:", i%7+1) }
	sync := func(selector int) string { return "topic=/sync&" + member(selector, "all") }
	var largeGrant []mercure.Selector
	for i := range 1000 {
		largeGrant = append(largeGrant, mercure.Template(fmt.Sprintf("/{a}{b}{c}{?v%d}", i)))
	}
	return []costlyRequest{
		{name: "one topic", query: "topic=/sync"},
		{name: "ordinary page", query: repeat(999, func(i int) string { return fmt.Sprintf("topic=/rows/%d/{part}&%s", i, member(i, "all")) }) + sync(999)},
		{name: "template variables", query: repeat(66, variables) + "topic=/sync"},
		{name: "template length", query: repeat(63, func(i int) string {
			return "topic=" + esc(fmt.Sprintf("/{x}{?%s%d}", strings.Repeat("a", 4080), i))
		}) + "topic=/sync"},
		{name: "URL Patterns", query: repeat(100, func(i int) string {
			return "match_urlpattern=" + esc(fmt.Sprintf("/%s/%d", strings.Repeat("(a*)", 6), i))
		}) + "topic=/sync"},
		{name: "grant", query: repeat(999, func(i int) string { return fmt.Sprintf("topic=/{x}/{?v%d}", i) }) + "topic=/sync", grant: largeGrant},
		{name: "members", query: variables(0) + "&" + repeat(999, func(int) string { return member(0, "all+earliest") }) + sync(1)},
		{name: "cursors", grant: largeGrant, query: repeat(999, func(i int) string {
			return fmt.Sprintf("topic=/old/%d/{x}&%s", i, member(i, fmt.Sprint("all+unknown", i)))
		}) + sync(999)},
		{name: "intervals", query: "topic=*&" + repeat(999, func(i int) string { return member(0, interval(i)) }) + sync(1)},
		{name: "separate intervals", query: repeat(999, func(i int) string {
			return fmt.Sprintf("topic=/%d/{x}&%s", i, member(i, fmt.Sprint("latest:", i+1)))
		}) + sync(999)},
		{name: "patterns with intervals", query: repeat(66, variables) + repeat(66, func(i int) string { return member(i, "all") }) +
			repeat(61, func(i int) string { return member(i, interval(i)) }) + sync(66)},
		{name: "presence", presence: true, query: repeat(370, func(i int) string { return fmt.Sprint("topic=", i, strings.Repeat("%3C", 200)) }) + "topic=/sync"},
	}
}

// BenchmarkWorstRequest measures one connection of each kind, on a hub that has dropped many topics:
//
//   - open-ms: until it has caught up;
//   - KiB: the heap that it then holds;
//   - publish-µs: a Publish under its prefixes;
//   - update-µs: from that Publish until the connection has examined the update, and sent a later one.
//
// The client's own work is included, since it is in the same process.
func BenchmarkWorstRequest(b *testing.B) {
	for _, request := range costlyRequests() {
		b.Run(request.name, func(b *testing.B) {
			options := []mercure.Option{keep(100), mercure.WithAuthorizer(func(*http.Request) (mercure.Grant, error) {
				return mercure.Grant{Subscribe: request.grant}, nil
			})}
			if request.presence {
				options = append(options, mercure.WithPresence())
			}
			s := &site{hub: newHub(b, options...)}
			s.Client = testkit.ServePipes(b, &http.Server{Handler: s.hub})
			for i := range 5000 {
				s.send(mercure.Update{Topic: fmt.Sprintf("/old/%d/x", i), Private: i%2 == 0})
			}

			before, began := heap(), time.Now()
			resp := s.query(request.query)
			if resp.StatusCode != http.StatusOK {
				b.Fatal(resp.Status, string(must(io.ReadAll(resp.Body))))
			}
			stream := testkit.Read(b, resp)
			synchronize := func(n int) {
				s.say("/sync", fmt.Sprint("sync", n))
				readUntil(stream, fmt.Sprint("sync", n))
			}
			synchronize(-1)
			opening, held := time.Since(began), heap()-before

			var publishing time.Duration
			for n := 0; b.Loop(); n++ {
				began := time.Now()
				s.send(mercure.Update{Topic: probeTopic, Data: "x", Private: request.grant != nil})
				publishing += time.Since(began)
				synchronize(n)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(opening.Seconds()*1e3, "open-ms")
			b.ReportMetric(held/1024, "KiB")
			b.ReportMetric(publishing.Seconds()*1e6/float64(b.N), "publish-µs")
			b.ReportMetric(b.Elapsed().Seconds()*1e6/float64(b.N), "update-µs")
		})
	}
}

// BenchmarkStalledConnectionMemory measures what each of ten clients holds after it has stopped reading.
func BenchmarkStalledConnectionMemory(b *testing.B) {
	const clients = 10
	large := strings.Repeat("x", 128<<10)
	measure := func(b *testing.B, fill func(*site), query string, between func(*site)) {
		for b.Loop() {
			s := &site{hub: newHub(b, open(mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Bytes: 150 << 20})))...)}
			s.Client = testkit.ServePipes(b, &http.Server{Handler: s.hub})
			fill(s)
			var responses []*http.Response
			for range clients {
				responses = append(responses, s.query(query))
				time.Sleep(100 * time.Millisecond) // until it has stalled
				between(s)
			}
			stalled := heap()
			for _, resp := range responses {
				check(b, resp.Body.Close())
			}
			responses = nil
			s.awaitStreams(0)
			time.Sleep(100 * time.Millisecond) // until the handlers have returned
			b.ReportMetric((stalled-heap())/clients/1024, "KiB/client")
			b.ReportMetric(0, "ns/op")
			check(b, s.hub.Close())
		}
	}
	b.Run("bundle", func(b *testing.B) {
		measure(b, func(s *site) {
			for i := range 1200 {
				s.say(fmt.Sprint("/", i%600), large)
			}
		}, repeat(600, func(i int) string { return fmt.Sprintf("topic=/%d&mercure_sub=%d+all+earliest", i, i) }), func(*site) {})
	})
	b.Run("current values", func(b *testing.B) {
		republish := func(s *site) {
			for i := range 64 {
				s.send(mercure.Update{Topic: fmt.Sprint("/", i), Data: large, Retain: true})
			}
			for range 1200 { // so that the history does not hold the replaced values
				s.say("other", large)
			}
		}
		measure(b, republish, "topic=/{n}&latest=1", republish)
	})
}
