// Package web keeps pages up to date in the browser. It serves a JavaScript module, which
// reconnects, resumes each subscription from where it was, and reports gaps. [Source]
// renders an HTML element that uses the module, so a page needs no JavaScript of its own.
//
// Mount the module, and load it in the page with <script type="module" src="/mercure.js">:
//
//	mux.Handle("/mercure.js", web.Handler())
//
// A live region is a part of the page that the browser fetches again after each update:
//
//	live, err := web.Source{Topics: topics, Refresh: "main", Refetch: true}.HTML(hub)
//
// Alternatively, each update can carry HTML, which htmx or Turbo inserts into the page:
//
//	live, err := web.Source{Topics: topics, Target: "#orders", Swap: "beforeend"}.HTML(hub)
//
// The manual describes live regions in docs/live-regions.md, the element in
// docs/htmx-turbo.md, and the JavaScript API in docs/browser.md. This directory is also an
// npm package, with TypeScript types.
package web

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

//go:embed src/*.js
var sources embed.FS

// Handler serves the JavaScript module, and can be mounted at any path. Browsers cache the
// module, and revalidate it with its ETag.
func Handler() http.Handler {
	script := joinModules("index.js")
	var gzipped bytes.Buffer
	compressor, _ := gzip.NewWriterLevel(&gzipped, gzip.BestCompression) // the level is valid, and a buffer does not fail
	_, _ = compressor.Write(script)
	_ = compressor.Close()
	sum := sha256.Sum256(script)
	etag := fmt.Sprintf(`W/"%x"`, sum[:12]) // weak, since both encodings share it

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			h.Set("Allow", "GET, HEAD")
			http.Error(w, "the method must be GET or HEAD", http.StatusMethodNotAllowed)
			return
		}
		h.Set("Content-Type", "text/javascript; charset=utf-8")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-cache")
		h.Set("Access-Control-Allow-Origin", "*") // importing a module requires CORS
		h.Set("ETag", etag)
		h.Add("Vary", "Accept-Encoding")
		body := script
		// Middleware that has already set Content-Encoding will compress the body itself.
		if acceptsGzip(r) && h.Get("Content-Encoding") == "" {
			h.Set("Content-Encoding", "gzip")
			body = gzipped.Bytes()
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
	})
}

func acceptsGzip(r *http.Request) bool {
	for item := range strings.SplitSeq(strings.Join(r.Header.Values("Accept-Encoding"), ","), ",") {
		name, weight, _ := strings.Cut(strings.ToLower(strings.ReplaceAll(item, " ", "")), ";q=")
		if name == "gzip" {
			q, err := strconv.ParseFloat(weight, 64)
			return err != nil || q > 0
		}
	}
	return false
}

const banner = "// The browser client of github.com/mercure/mercure (MIT). Its sources, with comments, are in web/src.\n"

// The sources import and export in these forms only, and no two have a top-level name in common.
var (
	importOrReexport = regexp.MustCompile(`(?m)^(import|export) (\{.*\}) from "\./(\w+\.js)";\n`)
	exportKeyword    = regexp.MustCompile(`(?m)^export (async|function|class|const) `)
	// No string in the sources spans lines, or has two slashes between spaces.
	commentOrIndent = regexp.MustCompile(`(?m)(^ *)?/\*\*(?:[^*]|\*[^/])*\*/|(^| +)//( .*)?$|^ +`)
	blankLine       = regexp.MustCompile(`(?m)^\n`)
)

// joinModules joins a source file and everything that it imports into one module. Each file comes
// after the files that it imports. Comments and indentation are left out; names and line breaks stay, for stack traces.
func joinModules(entry string) []byte {
	var (
		module []byte
		done   []string
		add    func(name string)
	)
	add = func(name string) {
		if slices.Contains(done, name) {
			return
		}
		done = append(done, name)
		text, _ := fs.ReadFile(sources, "src/"+name) // cannot fail: the files are embedded, and tests read them
		var exports []byte
		for _, found := range importOrReexport.FindAllSubmatch(text, -1) {
			add(string(found[3]))
			if string(found[1]) == "export" {
				exports = fmt.Appendf(exports, "export %s;\n", found[2])
			}
		}
		text = importOrReexport.ReplaceAll(text, nil)
		text = blankLine.ReplaceAll(commentOrIndent.ReplaceAll(text, nil), nil)
		module = slices.Concat(module, exportKeyword.ReplaceAll(text, []byte("$1 ")), exports)
	}
	add(entry)
	return slices.Concat([]byte(banner), module)
}
