package resumable_test

import (
	"encoding/json"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure"
)

// No envelope may cause a panic or a hang, or change what a reader on the writer's node gets.
func FuzzEnvelope(f *testing.F) {
	f.Add(`{"from":"x","beat":true,"frames":[{"stream":"ID","request":{"to":"NODE","have":-5,"number":1}}]}`)
	f.Add(`{"from":"NODE","frames":[{"stream":"ID","chunk":{"offset":2,"data":"YWJj","size":9,"end":"complete","answers":{"x":1},"behind":["x"]}}]}`)
	f.Fuzz(func(t *testing.T, envelope string) {
		inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
			a, b := c.start(), c.start()
			w := must(a.Create(t.Context(), "s"))
			write(t, w, "half")
			local, remote := must(a.Open(t.Context(), "s", 0)), must(b.Open(t.Context(), "s", 0))
			defer remote.Close()
			var marker struct{ ID, Node string }
			check(t, json.Unmarshal([]byte(kept(t, a.hub, mercure.Filter{After: mercure.Earliest})[0].Data), &marker))
			data := strings.NewReplacer("ID", marker.ID, "NODE", marker.Node).Replace(envelope)
			_, _ = a.hub.Publish(t.Context(), mercure.Update{Topic: "urn:mercure:resumable:1:envelopes", Data: data, Private: true, Ephemeral: true})
			time.Sleep(time.Second)
			_ = w.Close()
			if got, _ := io.ReadAll(local); string(got) != "half" {
				t.Errorf("got %q", got)
			}
			_, _ = io.ReadAll(remote)
		})
	})
}
