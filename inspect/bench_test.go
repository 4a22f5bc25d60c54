package inspect_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/inspect"
	"github.com/mercure/mercure/internal/testkit"
)

// One operation is the requests that an open page makes each second. The node has 10,000 streams,
// and receives 1,000 updates between operations.
func BenchmarkABusyNode(b *testing.B) {
	hub := testkit.Must(mercure.New(mercure.WithSecret(testkit.Secret)))
	defer hub.Close()
	server := testkit.ServePipes(b, &http.Server{Handler: hub})
	for n := range 10_000 {
		server.Listen(fmt.Sprintf("?topic=/users/%d/{box}&topic=/news", n), testkit.Bearer(testkit.Sign(fmt.Sprintf(`{"sub":"user%d"}`, n))))
	}
	page := inspect.Handler(hub, func(*http.Request) bool { return true })
	var size int
	for b.Loop() {
		b.StopTimer()
		for n := range 1000 {
			testkit.Must(hub.Publish(b.Context(), mercure.Update{Topic: fmt.Sprintf("/users/%d/inbox", n), Private: true}))
		}
		time.Sleep(500 * time.Millisecond) // so that the cached inspection expires
		b.StartTimer()
		size = 0
		for _, query := range []string{"get=streams", "get=updates", "get=store", "get=pick&update=1000&stream=1"} {
			size += request(page, "GET", query).Body.Len()
		}
	}
	b.ReportMetric(float64(size), "bytes/op")
}
