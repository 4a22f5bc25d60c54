package resumable_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/resumable"
)

func serve(t *testing.T, n *node, protocols *http.Protocols) testkit.Client {
	mux := http.NewServeMux()
	mux.HandleFunc("/events/{name}", func(w http.ResponseWriter, r *http.Request) { _ = n.ServeEvents(w, r, r.PathValue("name")) })
	mux.HandleFunc("/bytes/{name}", func(w http.ResponseWriter, r *http.Request) { _ = n.ServeBytes(w, r, r.PathValue("name"), nil) })
	mux.HandleFunc("/polite/{name}", func(w http.ResponseWriter, r *http.Request) {
		_ = n.ServeBytes(w, r, r.PathValue("name"), func(err error) []byte { return []byte(" [" + err.Error() + "]") })
	})
	return testkit.ServePipes(t, &http.Server{Handler: mux, Protocols: protocols, ReadTimeout: time.Second, WriteTimeout: time.Second})
}

func TestEventsResumeByOffset(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a := c.start()
		here, there := serve(t, a, nil), serve(t, c.start(), nil)
		w := must(a.Create(t.Context(), "s"))
		write(t, w, "a\r\n\ndata: b\xc3")
		stream := here.Listen("/events/s")
		first := stream.Next()
		if first.Data != `"a\r\n\ndata: b"` || !strings.HasPrefix(first.ID, "11-") {
			t.Errorf("got %+v", first)
		}
		resumed := there.Listen("/events/s?offset=1", "Last-Event-ID: "+first.ID)
		time.Sleep(20 * time.Second)
		write(t, w, "\xa9")
		check(t, w.CloseWithError(errors.New("confidential")))
		stream.Expect(`"é"`, `"failed"`)
		resumed.Expect(`"é"`)
		last := resumed.Next()
		there.Do("GET", "/events/s", "", "Last-Event-ID: "+last.ID).Expect(t, 204, "")
		there.Listen("/events/other").Expect(`"not found"`)
		there.Do("GET", "/events/s?offset=99", "").Expect(t, 400, "past the end")
		there.Do("GET", "/events/s?offset=x", "").Expect(t, 400, "not a number")

		a.isCut.Store(true)
		here.Listen("/events/other").ExpectEnd() // with no last event, so that the client tries again
	})
}

func TestBytesThatAreCutShortNeverLookWhole(t *testing.T) {
	var http2 http.Protocols
	http2.SetUnencryptedHTTP2(true)
	for _, protocols := range []*http.Protocols{nil, &http2} {
		inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
			a := c.start()
			client := serve(t, c.start(), protocols)
			whole, cut := must(a.Create(t.Context(), "whole")), must(a.Create(t.Context(), "cut"))
			write(t, whole, "\x00\xffwhole")
			check(t, whole.Close())
			write(t, cut, "half")
			resp := must(client.Try("GET", "/bytes/cut", ""))
			defer resp.Body.Close()
			expectNext(t, resp.Body, "half")
			time.Sleep(40 * time.Second)
			write(t, cut, "way")
			check(t, cut.CloseWithError(errors.New("broken")))
			if rest, err := io.ReadAll(resp.Body); string(rest) != "way" || err == nil {
				t.Errorf("got %q, %v", rest, err)
			}
			client.Do("GET", "/bytes/whole?offset=1", "").Expect(t, 200, "\xffwhole")
			client.Do("GET", "/polite/cut", "").Expect(t, 200, "halfway [broken]")
			client.Do("GET", "/bytes/other", "").Expect(t, 204, "")
		})
	}
}

func TestEventsDoNotResumeIntoAnotherStreamWithTheSameName(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(), c.start()
		client := serve(t, b, nil)
		write(t, must(a.Create(t.Context(), "s")), "Do not ")
		page := client.Listen("/events/s")
		first := page.Next()
		page.Close() // the phone goes offline
		a.kill()
		time.Sleep(17 * time.Second)
		w := must(b.Create(t.Context(), "s")) // the job is retried
		write(t, w, "Please take the pill")
		check(t, w.Close())
		page = client.Listen("/events/s", "Last-Event-ID: "+first.ID)
		if second := page.Next(); second.Type != "end" {
			t.Errorf("the page shows %s + %s, then %s", first.Data, second.Data, page.Next().Data)
		}
	})
}

func TestTheRestOfALostStreamIsAnError(t *testing.T) {
	inCluster(t, mercure.Retention{}, func(t *testing.T, c *cluster) {
		a, b := c.start(), c.start()
		write(t, must(a.Create(t.Context(), "s")), "half")
		a.kill()
		time.Sleep(17 * time.Second)
		resp := must(serve(t, b, nil).Try("GET", "/polite/s?offset=4", ""))
		defer resp.Body.Close()
		if body, err := io.ReadAll(resp.Body); resp.StatusCode < 300 && len(body) == 0 && err == nil {
			t.Errorf("status %d, and a clean empty body", resp.StatusCode)
		}
	})
}

func TestBytesThatAreCutShortDoNotLookWholeInHTTP10(t *testing.T) {
	hub := must(mercure.New())
	defer hub.Close()
	s := resumable.New(hub)
	w := must(s.Create(t.Context(), "s"))
	write(t, w, "half")
	_ = w.CloseWithError(errors.New("broken"))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _ = s.ServeBytes(w, r, "s", nil) }))
	defer server.Close()
	conn := must(net.Dial("tcp", server.Listener.Addr().String()))
	defer conn.Close()
	must(fmt.Fprint(conn, "GET / HTTP/1.0\r\n\r\n"))
	resp := must(http.ReadResponse(bufio.NewReader(conn), nil))
	if body, err := io.ReadAll(resp.Body); err == nil {
		t.Errorf("%d %q with no error", resp.StatusCode, body)
	}
}
