package endpoint

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/internal/transport/draft"
)

var head = position.Position{Epoch: 1, Seq: 1}

// newHandler returns a handler that cannot open streams. It treats every request as anonymous, and fails
// its authentication with refusal if that is not nil.
func newHandler(t *testing.T, refusal error) *SubscribeHandler {
	log := slog.New(slog.DiscardHandler)
	base := testkit.Must(match.NewBase("https://example.com/hub"))
	f := feed.New(feed.Config{History: history.Config{Journal: journal.New(journal.Config{Log: log}), Base: base, Sizes: tuning.Default()}})
	e := record.New(record.Published, record.Update{Topic: "/a"}, "")
	e.Seq = head.Seq
	f.Restart(0, nil, position.Extent{Epoch: head.Epoch})
	f.Advance([]*record.Entry{e}, position.Extent{Epoch: head.Epoch, Head: head.Seq})
	t.Cleanup(func() { f.Close(false) })
	return &SubscribeHandler{
		Compiler: &match.Compiler{Base: base, MaxSelectors: 10, MaxBytes: 100}, MaxSelectorBytes: 1000, Feed: f, Errors: &ErrorWriter{Log: log},
		Authenticate: func(*http.Request) (*token.Rights, error) { return token.Anonymous, refusal },
	}
}

func TestAnOutageEndsANativeStreamWithSomethingToResumeFrom(t *testing.T) {
	needsSnapshot := head
	needsSnapshot.SnapshotFrom = 1
	for query, want := range map[string]string{"": head.Cursor(), "&latest=1": needsSnapshot.Cursor(), "&lastEventID=mine": ""} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/?topic=/a"+query, nil)
		h := newHandler(t, fault.StoreFailed(errors.New("down")))
		if err := h.Serve(w, r); !errors.Is(err, fault.ErrUnavailable) {
			t.Errorf("%q: a client that can retry by itself gets %v", query, err)
		}
		r.Header = http.Header{"Pragma": {"no-cache"}, "Accept": {"text/event-stream"}}
		testkit.Check(t, h.Serve(w, r))
		if got := lastID(w.Body.String()); got != want {
			t.Errorf("%q: the stream %q leaves it at %q, want %q", query, w.Body, got, want)
		}
	}
}

func lastID(stream string) (id string) {
	for line := range strings.Lines(stream) {
		if value, ok := strings.CutPrefix(line, "id:"); ok {
			id = strings.TrimSpace(value)
		}
	}
	return id
}

func TestAProbeGetsTheRightsAndNoStream(t *testing.T) {
	w := httptest.NewRecorder()
	testkit.Check(t, newHandler(t, nil).Serve(w, httptest.NewRequest(http.MethodGet, "/?mercure_probe", nil)))
	if w.Code != http.StatusNoContent || w.Header().Get(draft.RightsHeader) != token.Anonymous.ReadingDigest() {
		t.Errorf("got %d %v", w.Code, w.Header())
	}
}
