package web_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"html/template"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/html"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/web"
)

func fetch(method string, header http.Header) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, "/any/path.js", nil)
	r.Header = header
	web.Handler().ServeHTTP(w, r)
	return w
}

func TestTheModuleIsOneSmallFile(t *testing.T) {
	plain, gzipped := fetch("GET", nil), fetch("GET", http.Header{"Accept-Encoding": {"br, gzip;q=0.5"}})
	if size := gzipped.Body.Len(); size >= 24_000 {
		t.Errorf("it has %d bytes gzipped", size)
	}
	if decompressed := testkit.Must(io.ReadAll(testkit.Must(gzip.NewReader(gzipped.Body)))); !bytes.Equal(decompressed, plain.Body.Bytes()) {
		t.Error("the two encodings differ")
	}
	var importsAndExports []string
	for line := range strings.Lines(plain.Body.String()) {
		if strings.HasPrefix(line, "import") || strings.HasPrefix(line, "export") {
			importsAndExports = append(importsAndExports, line)
		}
	}
	if strings.Join(importsAndExports, "") != "export { cursorOf };\nexport { connect };\n" {
		t.Errorf("its imports and exports are %q", importsAndExports)
	}
	if got := fetch("GET", http.Header{"Accept-Encoding": {"gzip; q=0"}}).Header().Get("Content-Encoding"); got != "" {
		t.Errorf("a client that refuses gzip got %s", got)
	}
}

func TestTheModuleIsCachedByETag(t *testing.T) {
	etag := fetch("HEAD", nil).Header().Get("ETag")
	for sent, want := range map[string]int{etag: 304, `"other"`: 200} {
		if got := fetch("GET", http.Header{"If-None-Match": {sent}}).Code; got != want {
			t.Errorf("If-None-Match: %s got %d, want %d", sent, got, want)
		}
	}
	if got := fetch("POST", nil).Code; got != 405 {
		t.Errorf("POST got %d", got)
	}
}

func newHub(t *testing.T) *mercure.Hub {
	hub := testkit.Must(mercure.New())
	t.Cleanup(func() { _ = hub.Close() })
	return hub
}

// attributes renders a source in a page, checks that the page holds nothing else, and returns the
// element's attributes.
func attributes(t *testing.T, hub *mercure.Hub, s web.Source) map[string]string {
	var page strings.Builder
	testkit.Check(t, template.Must(template.New("").Parse("{{.}}")).Execute(&page, testkit.Must(s.HTML(hub))))
	body := testkit.Must(html.Parse(strings.NewReader(page.String()))).FirstChild.LastChild
	element, all := body.FirstChild, map[string]string{}
	if element.Data != "mercure-source" || element.NextSibling != nil || element.FirstChild != nil {
		t.Fatalf("it is rendered as %s", &page)
	}
	for _, a := range element.Attr {
		all[a.Key] = a.Val
	}
	return all
}

func TestASourceKeepsTextAsText(t *testing.T) {
	const text = `"'><script>alert(1)</script>&amp;{x}`
	hub := newHub(t)
	got := attributes(t, hub, web.Source{Topics: []mercure.Selector{mercure.Exact(text)}, Type: text, Target: text, Refresh: text})
	query := testkit.Must(url.Parse(got["src"])).Query()
	if len(got) != 4 || got["type"]+got["target"]+got["refresh"] != text+text+text || query.Get("topic") != text || query.Get("Last-Event-ID") != hub.Cursor() {
		t.Errorf("its attributes are %q", got)
	}
}

func TestASourceOfCurrentValuesHasNoCursor(t *testing.T) {
	got := attributes(t, newHub(t), web.Source{Topics: []mercure.Selector{mercure.Exact("/{a}")}, Interval: time.Second})["src"]
	if want := mercure.Path + "?latest=1&latest_interval=1000&match=%2F%7Ba%7D"; got != want {
		t.Errorf("its src is %s, want %s", got, want)
	}
}

func TestABadSourceIsAnError(t *testing.T) {
	topics := []mercure.Selector{mercure.All()}
	for want, s := range map[string]web.Source{
		"no topic":           {},
		"must be one of":     {Topics: topics, Target: "#a", Swap: "beforeend scroll:bottom"},
		"needs a Target":     {Topics: topics, Swap: "beforeend"},
		"needs Refresh":      {Topics: topics, Refetch: true},
		"cannot be combined": {Topics: topics, Refetch: true, Refresh: "main", Target: "#a"},
		"Interval":           {Topics: topics, Interval: 250},
	} {
		if _, err := s.HTML(newHub(t)); !errors.Is(err, mercure.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
