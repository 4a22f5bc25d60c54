// Package testkit is what the project's tests share: a plain client that shows
// every block of a stream, hand-made tokens, and real servers on loopback.
package testkit

import (
	"bufio"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"
)

// Patience is the timeout of every wait, so that a failing test does not hang.
const Patience = 60 * time.Second

// Must panics on an error in a test's set-up.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually polls until done returns true, for conditions that have no signal to wait on.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Since(start) > Patience {
			t.Fatal("timed out waiting until", what)
		}
	}
}

// Secret is the HS256 key of [Sign].
var Secret = []byte("a secret for tests, of 32 bytes!")

// Encode is base64url.
func Encode(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }

// SignWith makes a token with an HMAC-SHA256 signature, whatever its header says.
func SignWith(secret []byte, header, claims string) string {
	input := Encode(header) + "." + Encode(claims)
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte(input))
	return input + "." + Encode(string(mac.Sum(nil)))
}

// Sign makes an HS256 token without the code under test.
func Sign(claims string) string { return SignWith(Secret, `{"alg":"HS256"}`, claims) }

// Bearer returns a header line for [Client.Do].
func Bearer(token string) string { return "Authorization: Bearer " + token }

// A Client sends requests to a URL.
type Client struct {
	T    testing.TB
	HTTP *http.Client
	URL  string
}

// Try sends a request to the URL plus suffix. A body is a form unless a header
// line ("Name: value") says otherwise; empty lines are ignored.
func (c Client) Try(method, suffix, body string, headers ...string) (*http.Response, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*Patience)
	c.T.Cleanup(cancel)
	req := Must(http.NewRequestWithContext(ctx, method, c.URL+suffix, strings.NewReader(body)))
	for _, line := range headers {
		if name, value, ok := strings.Cut(line, ": "); ok {
			req.Header.Add(name, value)
		}
	}
	if body != "" && req.Header["Content-Type"] == nil {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	return c.HTTP.Do(req)
}

// A Reply is a response with its body read, unless that is an event stream.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

// Do is Try for a request that must get an answer.
func (c Client) Do(method, suffix, body string, headers ...string) Reply {
	c.T.Helper()
	resp, err := c.Try(method, suffix, body, headers...)
	Check(c.T, err)
	defer resp.Body.Close()
	r := Reply{Status: resp.StatusCode, Header: resp.Header}
	if resp.Header.Get("Content-Type") != "text/event-stream" {
		r.Body = string(Must(io.ReadAll(resp.Body)))
	}
	return r
}

// Expect checks the status, and that the body holds some text.
func (r Reply) Expect(t testing.TB, status int, text string) Reply {
	t.Helper()
	if r.Status != status || !strings.Contains(r.Body, text) {
		t.Errorf("got %d %.200q, want %d with %q", r.Status, r.Body, status, text)
	}
	return r
}

// A Stream is an open event stream.
type Stream struct {
	*http.Response
	t     testing.TB
	lines *bufio.Reader
	// Retry is the last retry field, which need not be in a block.
	Retry string
}

// Listen opens a stream, which must succeed.
func (c Client) Listen(suffix string, headers ...string) *Stream {
	c.T.Helper()
	resp, err := c.Try(http.MethodGet, suffix, "", headers...)
	Check(c.T, err)
	return Read(c.T, resp)
}

// Read reads the events of a response, which must be a 200.
func Read(t testing.TB, resp *http.Response) *Stream {
	t.Helper()
	t.Cleanup(func() { _ = resp.Body.Close() })
	if resp.StatusCode != http.StatusOK {
		t.Fatalf("subscribing: %d %s", resp.StatusCode, Must(io.ReadAll(resp.Body)))
	}
	return &Stream{Response: resp, t: t, lines: bufio.NewReader(resp.Body)}
}

// A Block is an event, or a cursor in either of its forms.
type Block struct {
	ID, Type, Data string
	Cursor         bool
	// Topics and Subs are the values of those fields, each followed by a semicolon.
	Topics, Subs string
}

// Line returns the next line, with its end.
func (s *Stream) Line() (string, error) {
	watchdog := time.AfterFunc(Patience, s.Close)
	defer watchdog.Stop()
	return s.lines.ReadString('\n')
}

// Block returns the next block. A clean end is io.EOF.
func (s *Stream) Block() (b Block, err error) {
	var data []string
	for {
		line, err := s.Line()
		if err != nil {
			return b, err
		}
		switch name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": "); name {
		case "id":
			b.ID = value
		case "event":
			b.Type = value
		case "topics":
			b.Topics += value + ";"
		case "subs":
			b.Subs += value + ";"
		case "retry":
			s.Retry = value
		case "data":
			data = append(data, value)
		case "":
			b.Data, b.Cursor = strings.Join(data, "\n"), data == nil || b.Type == "mercure-cursor"
			return b, nil
		}
	}
}

// Next returns the next event.
func (s *Stream) Next() Block {
	s.t.Helper()
	for {
		b, err := s.Block()
		Check(s.t, err)
		if !b.Cursor {
			return b
		}
	}
}

// Expect checks the data of the next events.
func (s *Stream) Expect(data ...string) {
	s.t.Helper()
	for _, want := range data {
		if got := s.Next().Data; got != want {
			s.t.Fatalf("got the event %.80q, want %.80q", got, want)
		}
	}
}

// ExpectEnd checks that the stream ends cleanly with no further event, and
// returns the last cursor on the way.
func (s *Stream) ExpectEnd() (cursor string) {
	s.t.Helper()
	for {
		b, err := s.Block()
		if errors.Is(err, io.EOF) {
			return cursor
		}
		Check(s.t, err)
		if !b.Cursor {
			s.t.Fatalf("got the event %.80q, want the end", b.Data)
		}
		cursor = b.ID
	}
}

// Close closes the stream from the client's side.
func (s *Stream) Close() { _ = s.Body.Close() }
