package respwriter_test

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/transport/respwriter"
)

type bare struct{ http.ResponseWriter }

type hijacking struct{ bare }

func (hijacking) Hijack() (net.Conn, *bufio.ReadWriter, error) { return nil, nil, nil }

func TestAWrapperOffersWhatItsModelDoes(t *testing.T) {
	recorder := httptest.NewRecorder()
	both := struct {
		hijacking
		http.Flusher
	}{hijacking{bare{recorder}}, recorder}
	offers := func(w http.ResponseWriter) [2]bool {
		_, flushes := w.(http.Flusher)
		_, hijacks := w.(http.Hijacker)
		return [2]bool{flushes, hijacks}
	}
	for _, model := range []http.ResponseWriter{recorder, bare{recorder}, both.hijacking, both} {
		if got := offers((&respwriter.Writer{ResponseWriter: model}).WithInterfacesOf(model)); got != offers(model) {
			t.Errorf("for %T: %v", model, got)
		}
	}
}

func TestBeforeIsCalledUntilTheHeaderIsCommitted(t *testing.T) {
	var calls []int
	w := &respwriter.Writer{ResponseWriter: bare{httptest.NewRecorder()}, BeforeCommit: func(status int) { calls = append(calls, status) }}
	if w.FlushError() == nil {
		t.Error("it flushed what cannot be flushed")
	}
	_, _ = w.ReadFrom(strings.NewReader(""))
	w.WriteHeader(http.StatusNotFound)
	_, _ = io.WriteString(w, "body")
	w.HandlerReturned()
	if !slices.Equal(calls, []int{200, 404}) || w.Status != 404 || w.Written != 4 {
		t.Errorf("the calls were %v, and the writer is %+v", calls, w)
	}
}
