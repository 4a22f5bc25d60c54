// Package inspect serves a debugging page for a hub. The page shows this node's streams,
// its updates with the number of subscribers that each reached, the current values, and the
// state of the store. If you choose an update and a stream, it explains why the update does
// or does not reach that stream.
//
//	mux.Handle("/debug/mercure", inspect.Handler(hub, isAdmin))
//
// The page is read-only, and adds no overhead while nobody has it open.
package inspect

import (
	"crypto/rand"
	"embed"
	"encoding/json"
	"io"
	"net/http"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/theme"
)

//go:embed page
var files embed.FS

// Handler serves the page, and can be mounted at any path. It responds with 403 unless
// allow returns true, and always does if allow is nil. Allow only administrators, because
// the page shows every subject and topic, and on request the data of private updates.
func Handler(hub *mercure.Hub, allow func(*http.Request) bool) http.Handler {
	return &handler{allow: allow, node: &node{hub: hub, id: rand.Text()}}
}

type handler struct {
	allow func(*http.Request) bool
	node  *node
}

const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

// assets maps the value of the "get" query parameter to the name and media type of a file.
var assets = map[string]struct{ name, mediaType string }{
	"":       {"page/index.html", "text/html"},
	"script": {"page/inspect.js", "text/javascript"},
	"style":  {"page/inspect.css", "text/css"},
}

// ServeHTTP routes by the query alone, so that it needs no knowledge of where it is mounted.
func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("Content-Security-Policy", contentSecurityPolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	if h.allow == nil || !h.allow(r) {
		http.Error(w, "the inspector is closed to this request", http.StatusForbidden)
		return
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "the inspector only reads", http.StatusMethodNotAllowed)
		return
	}
	query := r.URL.Query()
	if asset, ok := assets[query.Get("get")]; ok {
		content, _ := files.ReadFile(asset.name) // cannot fail: the files are embedded, and tests read them
		header.Set("Content-Type", asset.mediaType+"; charset=utf-8")
		if asset.mediaType == "text/css" {
			_, _ = io.WriteString(w, theme.CSS)
		}
		_, _ = w.Write(content)
		return
	}

	h.node.keepTracing()
	header.Set("Inspector-Node", h.node.id)
	switch query.Get("get") {
	case "streams":
		reply(w, h.node.streams(query))
	case "updates":
		reply(w, h.node.updates(query))
	case "values":
		reply(w, h.node.values(r.Context(), query))
	case "store":
		reply(w, h.node.store(r.Context()))
	case "pick":
		reply(w, h.node.pick(query))
	default:
		http.NotFound(w, r)
	}
}

func reply[View streamsView | updatesView | storeView | pickView](w http.ResponseWriter, view View) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(view)
}
