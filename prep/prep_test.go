package prep_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/textproto"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
)

const (
	acceptDraft00    = "Accept-Events: PREP"
	acceptLaterDraft = `Accept-Events: "prep"`
	text             = "line\r\n--boundary\r\n--\r\n\r\n--end--\r\n"
)

func must[T any](value T, err error) T { return testkit.Must(value, err) }

// resource answers with the status in the request's Status header. A write's
// body is its delta.
func resource(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("ETag", `"v1"`)
	if r.Method == http.MethodPost {
		w.Header().Set("Location", "/books/2")
	}
	if r.Method != http.MethodGet {
		prep.SetDelta(r, "text/plain; charset=utf-8", must(io.ReadAll(r.Body)))
		prep.SetDelta(r, "application/json", []byte("{}"))
	}
	if status, _ := strconv.Atoi(r.Header.Get("Status")); status != 0 {
		w.WriteHeader(status)
		return
	}
	w.Header().Set("Content-Length", strconv.Itoa(len(text)))
	_, _ = io.WriteString(w, text)
}

type site struct {
	testkit.Client
	hub      *mercure.Hub
	notifier *prep.Notifier
}

// run runs a test on synctest's clock, where a reader that waits for bytes that
// never come is detected at once.
func run(t *testing.T, name string, test func(t *testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func start(t *testing.T, handler http.HandlerFunc, hubOptions []mercure.Option, options ...prep.Option) site {
	hub := must(mercure.New(append([]mercure.Option{mercure.WithSecret(testkit.Secret), mercure.WithAnonymous(), mercure.WithHeartbeat(0)}, hubOptions...)...))
	t.Cleanup(func() { _ = hub.Close() })
	n, mux := prep.New(hub, options...), http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	mux.Handle("/", n.Middleware(handler))
	return site{testkit.ServePipes(t, &http.Server{Handler: mux}), hub, n}
}

func (s site) notify(method string) string {
	return must(s.notifier.Notify(s.T.Context(), prep.Notification{Resource: "/a", Method: method}))
}

// A listener reads a stream with mime/multipart.
type listener struct {
	t              testing.TB
	header, part   http.Header
	representation string
	outer, inner   *multipart.Reader
}

func (s site) listen(path string, headers ...string) *listener {
	resp := must(s.Try(http.MethodGet, path, "", headers...))
	s.T.Cleanup(func() { _ = resp.Body.Close() })
	l := &listener{t: s.T, header: resp.Header}
	mediaType, params, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	l.inner = multipart.NewReader(resp.Body, params["boundary"])
	if mediaType == "multipart/mixed" {
		l.outer = l.inner
		first := must(l.outer.NextPart())
		l.part, l.representation = http.Header(first.Header), string(must(io.ReadAll(first)))
		second := must(l.outer.NextPart())
		mediaType, params, _ = mime.ParseMediaType(second.Header.Get("Content-Type"))
		l.inner = multipart.NewReader(second, params["boundary"])
	}
	if mediaType != "multipart/digest" || resp.StatusCode != 200 {
		s.T.Fatalf("got %d %v", resp.StatusCode, resp.Header)
	}
	return l
}

func (l *listener) raw() string {
	l.t.Helper()
	begin := time.Now()
	content := string(must(io.ReadAll(must(l.inner.NextPart()))))
	if content != "" && time.Since(begin) > 0 {
		l.t.Errorf("a notification was held back for %v", time.Since(begin))
	}
	return content
}

func (l *listener) next() (http.Header, string) {
	l.t.Helper()
	r := bufio.NewReader(strings.NewReader(l.raw()))
	return http.Header(must(textproto.NewReader(r).ReadMIMEHeader())), string(must(io.ReadAll(r)))
}

func (l *listener) expect(ids ...string) {
	l.t.Helper()
	for _, id := range ids {
		h, _ := l.next()
		equal(l.t, h.Get("Event-ID"), id)
	}
}

// expectEnd checks that both multiparts are closed, with no further notification.
func (l *listener) expectEnd() {
	l.t.Helper()
	for _, r := range []*multipart.Reader{l.inner, l.outer} {
		for r != nil {
			part, err := r.NextPart()
			if err == io.EOF { // a wrapped EOF is a multipart that was not closed
				break
			}
			testkit.Check(l.t, err)
			equal(l.t, string(must(io.ReadAll(part))), "")
		}
	}
}

func equal(t testing.TB, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestWithoutNotificationsTheReplyIsTheHandlers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, resource, nil)
		for _, asked := range []string{"", "other", `"prep";q=0`, `"prep`, `"prep";`, `"prep",`, `"prep" x`, `("prep")`, `"prep";accept=((((a))))`, "PREP;a=" + strings.Repeat("x", 5000)} {
			reply := s.Do("GET", "/a", "", "Accept-Events: "+asked).Expect(t, 200, text)
			equal(t, reply.Header.Get("Events")+reply.Header.Get("Vary"), "Accept-Events")
		}
		head := s.Do("HEAD", "/a", "", acceptDraft00).Header
		equal(t, head.Get("Events")+head.Get("Accept-Events"), `PREP;accept=message/rfc822, "prep";accept="message/rfc822"`)
		for _, method := range []string{"PUT", "OPTIONS"} {
			h := s.Do(method, "/a", "", acceptDraft00).Expect(t, 200, text).Header
			equal(t, h.Get("Events")+h.Get("Accept-Events"), "")
		}
	})
}

func TestEventsHeaderSaysWhyThereIsNoStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, resource, []mercure.Option{mercure.WithLimits(mercure.Limits{Streams: 1})})
		expect := func(status int, events string, headers ...string) {
			t.Helper()
			equal(t, s.Do("GET", "/a", "", headers...).Expect(t, status, "").Header.Get("Events"), events)
			synctest.Wait()
		}
		expect(404, "protocol=PREP, status=412", acceptDraft00, "Status: 404")
		expect(304, `protocol="prep", status=412`, acceptLaterDraft, "Status: 304")
		expect(403, `protocol="prep", status=412`, acceptLaterDraft, "Status: 403", "Last-Event-ID: *")
		expect(200, "protocol=PREP, status=406", acceptDraft00+"; accept=text/html")
		expect(200, `protocol="prep", status=406`, acceptLaterDraft+`; accept=("*/*" "message/rfc822";q=0)`)
		expect(200, "protocol=PREP, status=400", acceptDraft00+"; accept=1")
		expect(200, "protocol=PREP, status=400", acceptDraft00+"; q=2")
		s.listen("/a", acceptDraft00)
		expect(200, "protocol=PREP, status=429", acceptDraft00)
		_ = s.hub.Close()
		expect(200, "protocol=PREP, status=503", acceptDraft00)
	})
}

func TestCompositeResponse(t *testing.T) {
	for asked, protocol := range map[string]string{acceptDraft00: "PREP", `Accept-Events: "PREP";unknown=:YQ==:`: "PREP", acceptLaterDraft: `"prep"`, `Accept-Events: x, PREP;q=0.5, prep`: `"prep"`} {
		run(t, asked, func(t *testing.T) {
			s := start(t, resource, nil)
			l := s.listen("/a", asked)
			equal(t, l.representation, text)
			equal(t, l.part.Get("Content-Type"), "text/plain; charset=utf-8")
			equal(t, l.header.Get("Events"), "protocol="+protocol+", status=200, expires=3600")
			equal(t, l.header.Get("ETag")+l.header.Get("Vary")+l.header.Get("Content-Length"), `"v1"Accept-Events`)
			now := time.Now().UTC().Format(http.TimeFormat)
			equal(t, l.header.Get("Date"), now)

			s.Do("PUT", "/other", "")
			s.Do("PUT", "/a?query", "")
			s.Do("PUT", "/%61", "delta")
			h, body := l.next()
			equal(t, fmt.Sprint(h.Get("Method"), h.Get("Date"), h.Get("ETag"), h.Get("Event-ID")[:4], body), "PUT"+now+`"v1"urn:`)
			s.Do("POST", "/a", "", "Status: 201")
			h, _ = l.next()
			equal(t, h.Get("Method")+h.Get("Content-Location")+h.Get("ETag"), "POST/books/2")
			s.Do("DELETE", "/a", "", "Status: 204")
			h, _ = l.next()
			equal(t, h.Get("Method"), "DELETE")
			l.expectEnd()
		})
	}
}

func TestTriggers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, resource, nil)
		for method, want := range map[string]string{"PUT": "200 204 ", "PATCH": "200 204 ", "DELETE": "200 204 ", "POST": "200 201 204 205 ", "OPTIONS": "", "GET": ""} {
			got := ""
			for _, status := range []int{200, 201, 202, 204, 205, 303, 400, 500} {
				before := s.hub.Stats().Published
				s.HTTP.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
				s.Do(method, "/a", "", "Status: "+strconv.Itoa(status)).Expect(t, status, "")
				synctest.Wait()
				if s.hub.Stats().Published > before {
					got += strconv.Itoa(status) + " "
				}
			}
			equal(t, got, want)
		}
		for _, status := range []string{"204", "206", "226"} {
			equal(t, s.listen("/a", acceptDraft00, "Status: "+status).part.Get("Content-Length"), "0")
		}
	})
}

func TestWriterHasItsWholeReplyBeforeTheNotificationIsPublished(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answered := make(chan struct{})
		s := start(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>saved") },
			[]mercure.Option{mercure.WithObserver(mercure.Observer{Publish: func(context.Context) func(string, error) { <-answered; return nil }})})
		l := s.listen("/a", acceptDraft00)
		equal(t, s.Do("PUT", "/a", "").Expect(t, 200, "saved").Header.Get("Content-Type"), "text/html; charset=utf-8")
		close(answered)
		l.next()
	})
}

func TestAClientsWritesAreNotifiedInItsOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var publishes atomic.Int64
		s := start(t, resource, []mercure.Option{mercure.WithObserver(mercure.Observer{Publish: func(context.Context) func(string, error) {
			if publishes.Add(1) == 1 {
				time.Sleep(time.Second)
			}
			return nil
		}})})
		l := s.listen("/a", acceptDraft00)
		s.Do("PUT", "/a", "", "Connection: close")
		s.Do("PATCH", "/a", "")
		time.Sleep(2 * time.Second)
		first, _ := l.next()
		second, _ := l.next()
		equal(t, first.Get("Method")+second.Get("Method"), "PUTPATCH")
	})
}

func TestLastEventID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, resource, []mercure.Option{mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 3}))})
		evicted, newestEvicted := s.notify("PUT"), s.notify("PUT")
		foreign := must(s.notifier.Notify(t.Context(), prep.Notification{Resource: "/other", Method: "PUT"}))
		older, current := s.notify("PUT"), s.notify("PUT")
		for _, asked := range []string{acceptDraft00, acceptLaterDraft} {
			for last, want := range map[string]string{"*": "", current: "", older: "", newestEvicted: "", evicted: text, foreign: text, "earliest": text, s.hub.Cursor(): text} {
				l := s.listen("/a", asked, "Last-Event-ID: "+last)
				equal(t, l.representation, want)
				equal(t, strings.Join(l.header["Vary"], ", "), "Accept-Events, Last-Event-ID")
				if digestOnly := l.outer == nil; digestOnly != (asked == acceptDraft00 && want == "") {
					t.Errorf("%s after %s: the reply is %s", asked, last, l.header.Get("Content-Type"))
				}
				if last == newestEvicted {
					l.expect(older)
				}
				if last == older || last == newestEvicted {
					l.expect(current)
				}
				defer l.expectEnd()
			}
		}
		go func() { _ = s.hub.Shutdown(t.Context()) }()
	})
}

func TestChangeWhileTheRepresentationIsMadeIsNotified(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			s  site
			id string
		)
		s = start(t, func(http.ResponseWriter, *http.Request) { id = s.notify("PUT") }, nil)
		l := s.listen("/a", acceptDraft00)
		l.expect(id)
	})
}

func TestRepresentationThatIsCutShortDoesNotLookComplete(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "100")
			_, _ = io.WriteString(w, "half")
		}, nil)
		if body := s.Do("GET", "/a", "", acceptDraft00).Body; !strings.HasSuffix(body, "half") {
			t.Errorf("the reply is %q", body)
		}
	})
}

func TestUploadsLeaveNoFiles(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	synctest.Test(t, func(t *testing.T) {
		s := start(t, func(_ http.ResponseWriter, r *http.Request) { testkit.Check(t, r.ParseMultipartForm(0)) }, nil)
		s.Do("POST", "/a", "--b\r\nContent-Disposition: form-data; name=f; filename=f\r\n\r\ncontent\r\n--b--\r\n", "Content-Type: multipart/form-data; boundary=b")
		synctest.Wait()
		if len(must(os.ReadDir(dir))) > 0 {
			t.Error("the upload's file is still there")
		}
	})
}

func TestStreamEnds(t *testing.T) {
	run(t, "at its expiry, after heartbeats", func(t *testing.T) {
		s := start(t, resource, []mercure.Option{mercure.WithHeartbeat(20 * time.Second)}, prep.WithExpiry(time.Minute))
		l, begin := s.listen("/a", acceptLaterDraft), time.Now()
		equal(t, l.raw(), "")
		l.expect(s.notify("PUT"))
		l.expectEnd()
		equal(t, time.Since(begin).String(), "1m0s")
	})
	run(t, "when its subject is revoked", func(t *testing.T) {
		s := start(t, resource, nil, prep.WithSubject(func(*http.Request) string { return "ann" }))
		l := s.listen("/a", acceptDraft00)
		testkit.Check(t, s.hub.Revoke(t.Context(), "ann"))
		s.notify("PUT")
		l.expectEnd()
	})
	run(t, "before prep-fetch would overflow", func(t *testing.T) {
		s := start(t, resource, nil)
		l := s.listen("/a", acceptLaterDraft)
		var ids []string
		for range 1001 {
			ids = append(ids, s.notify("PUT"))
		}
		l.expect(ids[:1000]...)
		l.expectEnd()
		s.listen("/a", acceptLaterDraft, "Last-Event-ID: "+ids[999]).expect(ids[1000])
	})
	run(t, "when its client stops reading", func(t *testing.T) {
		s := start(t, resource, nil)
		s.listen("/a", acceptDraft00)
		s.notify("PUT")
		time.Sleep(31 * time.Second)
		if s.hub.Stats().Streams != 0 {
			t.Error("the stream is still open")
		}
	})
}

func TestDeltasAndFormats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, resource, nil, prep.WithFormat("text/x-short", func(n prep.Notification) []byte { return fmt.Append(nil, n.Method, n.Resource, len(n.Deltas)) }))
		for accept, want := range map[string]string{
			`message/rfc822`:                                                 "",
			`("message/rfc822"; delta="text/plain")`:                         "text/plain; charset=utf-8" + text,
			`"message/rfc822; delta=\"application/*\""`:                      "application/json{}",
			`("message/rfc822";delta=("text/plain";q=0.1 application/json))`: "application/json{}",
			`("message/rfc822"; delta="image/png")`:                          "",
		} {
			l := s.listen("/a", acceptLaterDraft+"; accept="+accept)
			s.Do("PATCH", "/a", text)
			h, body := l.next()
			equal(t, h.Get("Content-Type")+body, want)
		}
		short := s.listen("/a", acceptDraft00+`; accept=(message/rfc822;q=0.5 text/*)`)
		large := s.listen("/a", acceptDraft00+`; accept=(message/rfc822;delta)`)
		s.Do("PATCH", "/a", strings.Repeat("x", 1<<20))
		equal(t, short.raw(), "PATCH/a0")
		_, body := large.next()
		equal(t, body, "")
	})
}

func TestNotificationsAreKeptFromMercureClients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, resource, nil, prep.WithUpdates(func(n prep.Notification) (mercure.Update, bool) {
			return mercure.Update{Topic: n.Resource, Data: n.Method}, n.Method == "PATCH"
		}))
		l, anonymous := s.listen("/a", acceptDraft00), s.Listen(mercure.Path+"?topic=*")
		const format1 = `{"v":1,"method":"PUT","date":"2026-01-02T03:04:05Z","etag":"a\r\nX: é"}`
		s.Do("POST", mercure.Path, "topic=urn:prep:/a&data="+format1, testkit.Bearer(testkit.Sign(`{"mercure":{"publish":[]}}`))).Expect(t, 200, "")
		l.expect(s.notify("PUT"), s.notify("PATCH"))
		anonymous.Expect(format1, "PATCH")

		// The same as a private update is what a store holds.
		must(s.hub.Publish(t.Context(), mercure.Update{Topic: "urn:prep:/a", ID: "1", Data: format1, Private: true}))
		equal(t, l.raw(), "Method: PUT\r\nDate: Fri, 02 Jan 2026 03:04:05 GMT\r\nEvent-ID: 1\r\nETag: a%0D%0AX: %C3%A9\r\n\r\n")
		if _, err := s.notifier.Notify(t.Context(), prep.Notification{Resource: "/a"}); !errors.Is(err, mercure.ErrInvalid) {
			t.Errorf("without a method: %v", err)
		}
	})
}

func TestResourcesThatDifferByUserAndWorkAcrossNodes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := []mercure.Option{mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{}))}
		perUser := prep.WithResource(func(r *http.Request) string { return r.Header.Get("User") })
		a, b := start(t, resource, store, perUser), start(t, resource, store, perUser)
		ann := "User: *{+x}" + strings.Repeat("é", 5000)
		l := b.listen("/me", acceptDraft00, ann)
		a.Do("PUT", "/me", "", "User: bob")
		a.Do("PATCH", "/me", "", ann)
		time.Sleep(time.Second)
		h, _ := l.next()
		equal(t, h.Get("Method"), "PATCH")
		nobody := b.Do("GET", "/me", "", acceptDraft00).Expect(t, 200, text).Header
		equal(t, nobody.Get("Events")+nobody.Get("Accept-Events"), "")
	})
}

func FuzzAcceptEvents(f *testing.F) {
	f.Add(`"prep"; accept=("message/rfc822"; delta="text/plain"); q=0.5, PREP;accept="a/b;q=1, */*"`)
	hub := must(mercure.New())
	_ = hub.Close() // so that nothing streams
	handler := prep.New(hub).Middleware(http.HandlerFunc(resource))
	f.Fuzz(func(t *testing.T, field string) {
		w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "/", nil)
		r.Header.Set("Accept-Events", field)
		handler.ServeHTTP(w, r)
		equal(t, w.Body.String(), text)
		if events := w.Header().Get("Events"); events != "" && !strings.Contains(strings.ToLower(field), "prep") {
			t.Errorf("answered %s", events)
		}
	})
}

// The cost of the middleware is the difference between the two.
func BenchmarkPlainGET(b *testing.B) {
	bare := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Type", "text/plain") })
	for name, handler := range map[string]http.Handler{"bare": bare, "wrapped": prep.New(nil).Middleware(bare)} {
		b.Run(name, func(b *testing.B) {
			w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "/books/1", nil)
			b.ReportAllocs()
			for b.Loop() {
				clear(w.Header())
				handler.ServeHTTP(w, r)
			}
		})
	}
}
