package endpoint

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/testkit"
)

func writeError(ew *ErrorWriter, err error) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	ew.Write(w, httptest.NewRequest(http.MethodGet, "/hub?authorization=hidden", nil), err)
	return w
}

func TestTheCauseIsLoggedAndNotSent(t *testing.T) {
	var log testkit.Log
	ew := &ErrorWriter{Log: log.Logger()}
	err := fault.StoreFailed(errors.New("the disk is full"))
	err.RetryAfter = 1001 * time.Millisecond
	w := writeError(ew, err)
	if w.Code != http.StatusServiceUnavailable || strings.Contains(w.Body.String(), "disk") || w.Header().Get("Retry-After") != "2" {
		t.Errorf("the reply is %d %v %q", w.Code, w.Header(), w.Body)
	}
	if log.Count("the disk is full") != 1 || log.Count("hidden") != 0 || ew.Counts()["unavailable"] != 1 {
		t.Errorf("it counts %v, and logs %s", ew.Counts(), &log)
	}
}

func TestChallenges(t *testing.T) {
	for _, c := range []struct {
		class          fault.Class
		metadata, want string
	}{
		{fault.NoCredentials, "", `Bearer`},
		{fault.NoCredentials, "/m", `Bearer resource_metadata="/m"`},
		{fault.BadToken, "", `Bearer error="invalid_token"`},
		{fault.Forbidden, "/m", `Bearer error="insufficient_scope", resource_metadata="/m"`},
		{fault.CrossSite, "/m", ``},
	} {
		w := writeError(&ErrorWriter{Log: new(testkit.Log).Logger(), Metadata: c.metadata}, c.class.New("no"))
		if got := w.Header().Get("WWW-Authenticate"); got != c.want {
			t.Errorf("%s: got %s, want %s", c.class.Reason, got, c.want)
		}
	}
}
