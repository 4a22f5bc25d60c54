package interop

import (
	"context"
	"net/http"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure/client"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
)

func TestPrepFetchFollowsTheRESTExample(t *testing.T) {
	t.Parallel()
	url := testkit.StartServer(t, exec.Command(testkit.Build(t, "github.com/mercure/mercure/examples/rest")))
	if got := run(t, "node", "prep.js", url+"/notes/1", "5000"); got != "5000 notifications in 6 responses" {
		t.Error(got)
	}
}

// Each change is made only once the last has arrived, so a client that stays one behind hangs.
func TestWatchFollowsExpressPREP(t *testing.T) {
	needModules(t)
	url := testkit.StartServer(t, exec.Command(testkit.Need(t, "node"), "testdata/express.js")) + "/note"
	ctx, cancel := context.WithTimeout(t.Context(), testkit.Patience)
	defer cancel()
	writer, changes := testkit.Client{T: t, HTTP: http.DefaultClient, URL: url}, []string{"PUT", "PATCH", "DELETE"}
	var got []string
	for m, err := range must(client.New("")).Watch(ctx, client.Request{URL: url, Deltas: []string{"text/plain"}}) {
		check(t, err)
		got = append(got, m.Header.Get("Method")+":"+string(m.Body))
		if len(changes) > 0 {
			writer.Do(changes[0], "", strconv.Itoa(len(got)), "Content-Type: text/plain").Expect(t, 204, "")
			changes = changes[1:]
		}
	}
	if text := strings.Join(got, " "); text != ":Buy milk PUT:1 PATCH:2 DELETE:" {
		t.Errorf("got %q", text)
	}
}

func TestPrepFetchStreamsWhatTheBrowserHasCached(t *testing.T) {
	needModules(t)
	// The package's own bundle hangs.
	bundle := must(exec.Command("node_modules/.bin/esbuild", "node_modules/prep-fetch/src/index.js", "--bundle", "--format=esm", "--log-level=error").Output())
	var conditional atomic.Int64
	live, mux := prep.New(newHub(t, false)), http.NewServeMux()
	note := live.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		w.Header().Set("Vary", "Accept")
		w.Header().Set("Cache-Control", r.PathValue("caching"))
		http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader("Buy milk"))
	}))
	mux.Handle("/", blank)
	mux.HandleFunc("/prep-fetch.js", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/javascript")
		_, _ = w.Write(bundle)
	})
	mux.HandleFunc("/follow.js", func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, "testdata/follow.js") })
	mux.HandleFunc("/notes/{caching}", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Accept-Events") != "" && r.Header.Get("If-None-Match") != "" {
			conditional.Add(1)
		}
		note.ServeHTTP(w, r)
	})
	p := openPage(t, browser(t), serve(t, mux).URL)
	for _, caching := range []string{"no-cache", "max-age=3600"} {
		got, err := p.eval(`import("/follow.js").then(m => m.follow("/notes/` + caching + `"))`)
		if err != nil || got != "Buy milk,Buy milk,Buy milk,PUT" {
			t.Errorf("with %s: %q, %v", caching, got, err)
		}
	}
	if conditional.Load() == 0 {
		t.Error("the browser never offered its cached copy")
	}
}
