package prep_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
)

func TestACachedResourceIsStillStreamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", `"v1"`)
			w.Header().Set("Vary", "Accept")
			w.Header().Set("CDN-Cache-Control", "max-age=60")
			http.ServeContent(w, r, "", time.Unix(1, 0), strings.NewReader(text))
		}, nil)
		for _, condition := range []string{`If-None-Match: "v1"`, "If-Modified-Since: " + time.Now().UTC().Format(http.TimeFormat)} {
			equal(t, strings.Join(s.Do("GET", "/a", "", condition).Expect(t, 304, "").Header["Vary"], ", "), "Accept, Accept-Events")
			l := s.listen("/a", acceptLaterDraft, condition)
			equal(t, l.representation+l.header.Get("CDN-Cache-Control"), text)
			l.expect(s.notify("PUT"))
		}
	})
}

func TestARepresentationThatNeverEndsIsEndedAtTheExpiry(t *testing.T) {
	for name, keepWriting := range map[string]func(r *http.Request, err error) bool{
		"by its context": func(r *http.Request, _ error) bool { return r.Context().Err() == nil },
		"by an error":    func(_ *http.Request, err error) bool { return err == nil },
	} {
		run(t, name, func(t *testing.T) {
			s := start(t, func(w http.ResponseWriter, r *http.Request) {
				for err := error(nil); keepWriting(r, err); time.Sleep(70 * time.Millisecond) {
					_, err = io.WriteString(w, "more")
					w.(http.Flusher).Flush()
				}
			}, nil, prep.WithExpiry(time.Minute))
			begin := time.Now()
			if body := s.Do("GET", "/a", "", acceptDraft00).Body; !strings.HasSuffix(body, "more") {
				t.Errorf("it passes for whole: %s", body[len(body)-100:])
			}
			equal(t, time.Since(begin).Truncate(time.Second).String(), "1m0s")

			s.listenWithoutReading("/a")
			time.Sleep(time.Minute + 2*time.Second)
			equal(t, strconv.Itoa(s.hub.Stats().Streams), "0")
		})
	}
}

func (s site) listenWithoutReading(path string) {
	resp := must(s.Try("GET", path, "", acceptDraft00))
	s.T.Cleanup(func() { _ = resp.Body.Close() })
}

func TestAReplyOfAnySizeEndsBeforeItsNotificationIsPublished(t *testing.T) {
	for _, major := range []int{1, 2} {
		run(t, "HTTP/"+strconv.Itoa(major), func(t *testing.T) {
			answered, publishing := make(chan struct{}), make(chan time.Time, 1)
			hub := must(mercure.New(mercure.WithObserver(mercure.Observer{Publish: func(context.Context) func(string, error) {
				publishing <- time.Now()
				<-answered
				return nil
			}})))
			defer hub.Close()
			live := prep.New(hub).Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = w.Write(must(io.ReadAll(r.Body))) }))
			c := serveVersion(t, major, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				live.ServeHTTP(w, r)
				time.Sleep(100 * time.Millisecond) // as middleware that finishes the reply
			}))
			for _, size := range []int{0, 10, 3000, 100_000} {
				c.Do("PUT", "/a", strings.Repeat("x", size)).Expect(t, 200, "")
				if ended := time.Now(); (<-publishing).Before(ended) {
					t.Errorf("a reply of %d bytes was notified before its end", size)
				}
				answered <- struct{}{}
			}
			testkit.Check(t, hub.Shutdown(t.Context()))
		})
	}
}

func TestAWriteThatStreamsItsReplyDoesNotDelayOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		finish := make(chan struct{})
		s := start(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				w.(http.Flusher).Flush()
				<-finish
			}
		}, nil)
		l, begin := s.listen("/a", acceptDraft00), time.Now()
		defer must(s.Try("POST", "/a", "")).Body.Close()
		s.Do("PUT", "/a", "")
		first, _ := l.next()
		close(finish)
		second, _ := l.next()
		equal(t, first.Get("Method")+second.Get("Method")+time.Since(begin).String(), "PUTPOST0s")
	})
}

func TestAWriteIsNotifiedIfItSucceededBeforeAPanic(t *testing.T) {
	hub := must(mercure.New())
	defer hub.Close()
	handler := recovering(prep.New(hub).Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			w.WriteHeader(http.StatusNoContent)
		}
		panic("the handler's")
	})))
	for _, method := range []string{"PATCH", "PUT", "DELETE"} {
		handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), method, "/a", nil))
	}
	if published := hub.Stats().Published; published != 1 {
		t.Errorf("%d were notified", published)
	}
}

func TestShutdownWaitsForTheLastWritesNotification(t *testing.T) {
	hub := must(mercure.New())
	server := httptest.NewServer(prep.New(hub).Middleware(http.HandlerFunc(resource)))
	defer server.Close()
	testkit.Client{T: t, HTTP: server.Client(), URL: server.URL}.Do("PUT", "/a", "")
	testkit.Check(t, errors.Join(server.Config.Shutdown(t.Context()), hub.Shutdown(t.Context())))
	if published := hub.Stats().Published; published != 1 {
		t.Errorf("%d were notified", published)
	}
}

func TestDeltasOfAPrivateResourceAreWarnedOfOnce(t *testing.T) {
	for name, c := range map[string]struct {
		private  string // the method whose reply is marked private
		options  []prep.Option
		warnings int
	}{
		"read":         {"GET", nil, 1},
		"written":      {"PUT", nil, 1},
		"public":       {"", nil, 0},
		"WithResource": {"GET", []prep.Option{prep.WithResource(func(*http.Request) string { return "ann" })}, 0},
	} {
		run(t, name, func(t *testing.T) {
			var log testkit.Log
			s := start(t, func(w http.ResponseWriter, r *http.Request) {
				if r.Method == c.private {
					w.Header().Set("Cache-Control", "max-age=0, Private")
				}
				resource(w, r)
			}, nil, append(c.options, prep.WithLogger(log.Logger()))...)
			l := s.listen("/me", acceptDraft00+"; accept=(message/rfc822;delta=text/plain)")
			for range 2 {
				s.Do("PUT", "/me", "delta")
				_, body := l.next()
				equal(t, body, "delta")
			}
			if log.Count("WithResource") != c.warnings {
				t.Errorf("the log is %q", log.String())
			}
		})
	}
}

func TestAcceptEventsIsReadAsAStructuredField(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, resource, nil)
		s.listen("/a", acceptLaterDraft+`;note=%"caf%c3%a9";at=@1`)
		equal(t, s.Do("GET", "/a", "", acceptDraft00+", 1..4").Header.Get("Events"), "")
	})
}

type slowStore struct{ mercure.Store }

func (s slowStore) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	time.Sleep(50 * time.Millisecond)
	return s.Store.Append(ctx, records)
}

func TestWritesKeepTheirOrderHoweverSlowTheStoreButNotBehindASlowHandler(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", r.Header.Get("Version"))
			w.WriteHeader(http.StatusNoContent)
			if r.Method == http.MethodPatch {
				w.(http.Flusher).Flush()
				time.Sleep(time.Minute)
			}
		}, []mercure.Option{mercure.WithWriteTimeout(time.Hour), mercure.WithStore(slowStore{mercure.NewMemoryStore(mercure.Retention{})})})
		l := s.listen("/a", acceptDraft00)
		s.Do("PATCH", "/a", "", "Version: 300", "Connection: close")
		for i := range 300 {
			s.Do("PUT", "/a", "", "Version: "+strconv.Itoa(i))
		}
		time.Sleep(2 * time.Minute)
		for i := range 301 {
			h, _ := l.next()
			equal(t, h.Get("ETag"), strconv.Itoa(i))
		}
	})
}

func TestPOSTNotifiesItsETagOnlyIfThatDescribesTheResource(t *testing.T) {
	for _, test := range []struct {
		target                    string
		status                    int
		location, contentLocation string
		hasETag                   bool
	}{
		{"/a/foo", 200, "", "", true},
		{"/a/foo", 200, "", "/a/foo", true},
		{"/a/foo", 200, "", "foo", true},
		{"/a/foo", 200, "", "../a/./foo", true},
		{"/a/foo", 200, "", "/a/%66o%6f", true},
		{"/a/%66oo", 200, "", "/a/foo", true},
		{"/a/caf%c3%a9?q=%c3%a9", 200, "", "café?q=é", true},
		{"/a/x%2fy", 200, "", "x%2Fy", true},
		{"/a/foo?v=1", 200, "", "?v=%31", true},
		{"/a/foo", 200, "", "http://example.com/a/foo", true},
		{"/a/foo", 200, "", "HTTP://EXAMPLE.com:80/a/foo", true},
		{"/a/foo", 200, "", "https://example.com:443/a/foo", true},
		{"/a/foo", 200, "", "//example.com/a/foo", true},
		{"/a/foo", 201, "/a/foo#new", "", true},
		{"/a/foo", 201, "/a/foo", "/receipts/1", true},
		{"/a/foo", 200, "/a/bar", "/a/foo", true},

		{"/a/foo", 201, "/a/bar", "/a/foo", false},
		{"/a/foo", 200, "/a/bar", "", false},
		{"/a/foo", 200, "", "/a/bar", false},
		{"/a/foo", 200, "", "/foo", false}, // the path that the handler sees is not the client's
		{"/a/foo", 200, "", "/a/foo/", false},
		{"/a/foo", 200, "", "/a/FOO", false},
		{"/a/foo", 200, "", "/a%2Ffoo", false},
		{"/a/foo", 200, "", "/a/foo?v=1", false},
		{"/a/foo?v=1", 200, "", "/a/foo", false},
		{"/a/foo", 200, "", "http://other.example/a/foo", false},
		{"/a/foo", 200, "", "http://example.com:8080/a/foo", false},
		{"/a/foo", 200, "", "ftp://example.com/a/foo", false},
		{"/a/foo", 200, "", "urn:foo", false},
		{"/a/foo", 200, "", "/a/%zz", false},
	} {
		hub := must(mercure.New(mercure.WithAnonymous()))
		var got prep.Notification
		notifier := prep.New(hub, prep.WithUpdates(func(change prep.Notification) (mercure.Update, bool) {
			got = change
			return mercure.Update{}, false
		}))
		handler := http.StripPrefix("/a", notifier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("ETag", `"v2"`)
			w.Header().Set("Location", test.location)
			w.Header().Set("Content-Location", test.contentLocation)
			w.WriteHeader(test.status)
		})))
		handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodPost, test.target, nil))
		if got.Method != http.MethodPost || (got.ETag == `"v2"`) != test.hasETag {
			t.Errorf("%+v gave %+v", test, got)
		}
		testkit.Check(t, hub.Close())
	}
}

func TestListenerGetsTheETagOfAPOSTToTheResourceItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("ETag", `"v2"`)
			w.Header().Set("Content-Location", "/foo")
		}, nil)
		l := s.listen("/foo", acceptDraft00)
		s.Do("POST", "/foo", "")
		h, _ := l.next()
		equal(t, h.Get("ETag")+h.Get("Content-Location"), `"v2"/foo`)
	})
}
