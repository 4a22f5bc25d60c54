package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/client"
	"github.com/mercure/mercure/encrypt"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/prep"
)

// These tests cover other implementations, and servers that turn out not to be hubs.

// respondWith replies with a status, a body, and alternating header names and values.
func respondWith(status int, body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// watch describes the first messages that Watch yields, up to limit.
func watch(t *testing.T, c *client.Client, limit int, header http.Header) string {
	var got []string
	for m, err := range c.Watch(t.Context(), client.Request{URL: "http://app.test/a", Header: header}) {
		if err != nil {
			m.Body = []byte(err.Error())
		}
		got = append(got, m.Header.Get("Method")+string(m.Body))
		if len(got) == limit {
			break
		}
	}
	return strings.Join(got, " | ")
}

func contains(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) {
		t.Errorf("got %q, want %q in it", got, want)
	}
}

const (
	accepted = `protocol="prep", status=200, expires="Sun, 20 Dec 2026 10:00:00 GMT"`
	digest   = "multipart/digest; boundary=D"
)

func TestWatchNeedsNothingAfterADelimiter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const stream = "--M\r\n\r\nstate\r\n--M\r\nContent-Type: " + digest + "\r\n\r\n--D\r\n\r\nMethod: PUT\r\n\r\n\r\n--D"
		c, begin := connect(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			respondWith(200, stream, "Events", accepted, "Content-Type", "multipart/mixed; boundary=M")(w, r)
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		})), time.Now()
		contains(t, watch(t, c, 2, nil)+" in "+time.Since(begin).String(), "state | PUT in 0s")
	})
}

func TestWatchRefusesWhatItDoesNotUnderstand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for events, want := range map[string]string{
			`protocol="other", status=200`:       "not one of Per Resource Events",
			`status=200`:                         "not one of Per Resource Events",
			`protocol=PREP, x="a, status=200"`:   "not one of Per Resource Events",
			`protocol=PREP, status=200, broken;`: "not one of Per Resource Events",
			`status=406, protocol=PREP`:          "406",
			accepted:                             "PUT | client: the server neither resumes",
		} {
			c := connect(t, respondWith(200, "--D\r\n\r\nMethod: PUT\r\n\r\n--D--", "Events", events, "Content-Type", digest))
			contains(t, watch(t, c, 2, nil), want)
		}
		_, err := connect(t, respondWith(200, "", "Events", accepted)).Discover(t.Context(), client.Request{URL: "http://app.test/"})
		contains(t, fmt.Sprint(err), "Vary")
	})
}

func TestWatchFromNowMissesNothingBetweenConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		live := prep.New(newHub(t), prep.WithExpiry(time.Minute), prep.WithFormat("text/x-short", func(n prep.Notification) []byte { return []byte("short " + n.Method) }))
		c := connect(t, live.Middleware(respondWith(200, "state")))
		change := func() { must(live.Notify(t.Context(), prep.Notification{Resource: "/a", Method: "PUT"})) }
		for _, protocol := range []string{"PREP", `"prep"`} {
			time.AfterFunc(time.Minute+time.Millisecond, change)
			time.AfterFunc(time.Minute+10*time.Second, change)
			contains(t, watch(t, c, 2, http.Header{"Last-Event-ID": {"*"}, "accept-events": {protocol + ";accept=text/x-short"}}), "state | short PUT")
		}
	})
}

func TestEarliestIsNothingToResumeFrom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := connect(t, respondWith(200, ":\n", "Content-Type", "text/event-stream", "Last-Event-ID", "earliest"))
		eventChecker(t, c.Subscribe(t.Context(), client.Filter{Topics: all, After: mercure.Earliest}))("may have been missed")
	})
}

func TestTheLastEventIDIsInTheQueryToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			q := r.URL.Query()
			respondWith(200, fmt.Sprintf("data: %s,%s,%s,%s\n\n", r.Header.Get("Last-Event-ID"), q.Get("Last-Event-ID"), q.Get("lastEventID"), q.Get("last_event_id")), "Content-Type", "text/event-stream")(w, r)
		})
		f := client.Filter{Topics: all, After: "a&b"}
		eventChecker(t, connect(t, echo).Subscribe(t.Context(), f))("a&b,a&b,a&b,")
		for p, want := range map[mercure.Protocol]string{mercure.Draft05: "a&b,a&b,,", mercure.Draft07: "a&b,,a&b,", mercure.Draft08: "a&b,,,a&b"} {
			eventChecker(t, connect(t, echo, client.WithProtocol(p)).Subscribe(t.Context(), f))(want)
		}
	})
}

func TestInlineKeySetsAreUsedAndNeverQuoted(t *testing.T) {
	secret := testkit.Encode(string(testkit.Secret))
	set := `{"keys":[{"kty":"oct","kid":"1","k":"` + secret + `"}]}`
	ciphertext := must(must(encrypt.NewKeyring(encrypt.Key{ID: "1", Secret: testkit.Secret})).Encrypt("plain"))
	for value, want := range map[string]string{
		set: "plain", strconv.Quote(set): "plain",
		strconv.Quote(set[:len(set)-2]): "not a valid JWK set", `"data:,` + secret + `"`: "neither a JWK set", secret: "404",
	} {
		synctest.Test(t, func(t *testing.T) {
			mux := http.NewServeMux()
			mux.Handle("/page", respondWith(200, "", "Link", "</hub>; key-set="+value+"; rel=mercure"))
			mux.Handle("/hub", respondWith(200, "data: "+ciphertext+"\n\n", "Content-Type", "text/event-stream"))
			mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { respondWith(404, r.URL.Path)(w, r) })
			c := connect(t, mux)
			for e, err := range c.Subscribe(t.Context(), must(c.Discover(t.Context(), client.Request{URL: "http://app.test/page"})).Hubs[0].Filter) {
				if got := fmt.Sprint(e.Data, err); !strings.Contains(got, want) || strings.Contains(got, secret) {
					t.Errorf("got %s, want %s", got, want)
				}
				break
			}
		})
	}
}

func TestOnlyAnIDIsASuccess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for body, id := range map[string]string{
			"": "", "OK": "", "<html>Sign in</html>": "", `{"ok":true}`: "", "[]": "", "Please sign in": "",
			"urn:uuid:1\n": "urn:uuid:1", "42": "42", "my <id>": "my <id>",
		} {
			got, err := connect(t, respondWith(200, body)).Publish(t.Context(), mercure.Update{Topic: "a", ID: "my <id>"})
			if got != id || errors.Is(err, mercure.ErrInvalid) != (id == "") {
				t.Errorf("%q gave %q, %v", body, got, err)
			}
		}
		eventChecker(t, connect(t, respondWith(204, "")).Subscribe(t.Context(), topic))("204")
	})
}

func TestErrorsNameTheirCause(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	eventChecker(t, must(client.New(server.URL)).Subscribe(t.Context(), topic))("certificate")

	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		c := connect(t, respondWith(502, "no upstream"), client.WithProtocol(mercure.Draft08))
		eventChecker(t, c.Subscribe(ctx, client.Filter{Topics: []mercure.Selector{mercure.Template("/books/{id}")}}))("/books/{id}")
		eventChecker(t, c.Subscribe(ctx, topic))("deadline exceeded, with the stream down: client: the server answered 502")
	})
}
