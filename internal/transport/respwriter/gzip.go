package respwriter

import (
	"net/http"
	"reflect"
	"strings"
)

// BypassGzipHandler keeps NYTimes/gziphandler from holding a stream back. That middleware ignores Flush until it has
// 1,400 bytes, unless the reply names its own encoding.
func BypassGzipHandler(w http.ResponseWriter) {
	header := w.Header()
	for {
		if strings.Contains(reflect.TypeOf(w).String(), "gziphandler.") && header.Get("Content-Encoding") == "" {
			header.Set("Content-Encoding", "identity")
		}
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return
		}
		w = wrapper.Unwrap()
	}
}
