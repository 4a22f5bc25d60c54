// Package theme holds the style sheet that the inspector and the examples share.
package theme

import (
	_ "embed"
	"io"
	"net/http"
)

// CSS is the style sheet.
//
//go:embed theme.css
var CSS string

// Serve answers with the style sheet.
func Serve(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/css; charset=utf-8")
	_, _ = io.WriteString(w, CSS)
}
