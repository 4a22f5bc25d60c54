package load

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/bench/internal/server"
	"github.com/mercure/mercure/internal/testkit"
)

// A crowd is subscribers, each of which checks that it gets its updates whole,
// once and in order.
type crowd struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	wg     sync.WaitGroup

	warm, received, goal atomic.Int64
	reached              chan struct{}
	delays               [][]time.Duration // by subscriber, if they are kept
}

func (c *crowd) close() {
	c.cancel(nil)
	c.wg.Wait()
}

// accessToken is a draft -08 token, which both hubs take.
func accessToken(action, matchType, match string) string {
	return testkit.SignWith([]byte(server.Secret), `{"alg":"HS256","typ":"at+jwt"}`, fmt.Sprintf(
		`{"iss":%[1]q,"aud":%[1]q,"sub":%[4]q,"exp":%[2]d,"authorization_details":[{"type":"https://mercure.rocks/authorization-detail","actions":[%[3]q],"topics":[{"match":%[4]q,"match_type":%[5]q}]}]}`,
		server.Audience, time.Now().Add(time.Hour).Unix(), action, match, matchType))
}

// request returns the query and the token with which this server is asked for a
// topic, or with pattern, for all that have one more segment.
func (p *Process) request(topic string, pattern bool) (query, token string) {
	switch {
	case p.Name == server.Reference && pattern:
		return "match_urlpattern=" + url.QueryEscape(topic+"/:id"), accessToken("subscribe", "urlpattern", topic+"/:id")
	case pattern:
		claims := fmt.Sprintf(`{"sub":%q,"exp":%d,"mercure":{"subscribe":[%q]}}`, topic, time.Now().Add(time.Hour).Unix(), topic+"/{id}")
		return "topic=" + url.QueryEscape(topic+"/{id}"), testkit.SignWith([]byte(server.Secret), `{"alg":"HS256"}`, claims)
	case p.Name == server.Hub || p.Name == server.Detached || p.Name == server.Release || p.Name == server.Reference:
		query = "match=" + topic
	case p.Name == server.Centrifuge:
		query = "cf_connect=" + url.QueryEscape(`{"id":1,"connect":{}}`) + "&topic=" + topic
	default:
		query = "topic=" + topic
	}
	return query, accessToken("subscribe", "exact", topic)
}

type audience struct {
	size                int
	topic               func(i int) string
	pattern, h2, delays bool
}

// subscribe connects the audience, each on a connection of its own.
func (p *Process) subscribe(a audience) error {
	c := &crowd{reached: make(chan struct{}, 1)}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	if p.crowd = c; a.delays {
		c.delays = make([][]time.Duration, a.size)
	}
	var (
		dialers sync.WaitGroup
		next    atomic.Int64
	)
	for range 16 {
		dialers.Go(func() {
			for i := int(next.Add(1) - 1); i < a.size && c.ctx.Err() == nil; i = int(next.Add(1) - 1) {
				body, err := p.connect(a, i)
				if err != nil {
					c.cancel(err)
					return
				}
				c.wg.Go(func() { c.cancel(fmt.Errorf("subscriber %d: %w", i, c.read(i, body))) })
			}
		})
	}
	dialers.Wait()
	return context.Cause(c.ctx)
}

func (p *Process) connect(a audience, i int) (io.Reader, error) {
	query, token := p.request(a.topic(i), a.pattern)
	r := testkit.Must(http.NewRequestWithContext(p.crowd.ctx, http.MethodGet, "http://"+p.Addr+server.Path+"?"+query, nil))
	r.Header = http.Header{"Authorization": {"Bearer " + token}, "Accept": {"text/event-stream"}}
	var (
		resp *http.Response
		err  error
	)
	if a.h2 {
		r.URL.Scheme, r.URL.Host = "https", p.tlsAddr
		if resp, err = (&http.Transport{TLSClientConfig: p.tls.Clone(), ForceAttemptHTTP2: true}).RoundTrip(r); err == nil && resp.ProtoMajor != 2 {
			err = errors.New("the server did not speak HTTP/2")
		}
	} else {
		resp, err = p.roundTrip(r)
	}
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		return nil, errors.New("subscribing: " + resp.Status)
	}
	return resp.Body, nil
}

// roundTrip spares the generator the two goroutines of a Transport's connection.
func (p *Process) roundTrip(r *http.Request) (*http.Response, error) {
	conn, err := net.Dial("tcp", p.Addr)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(r.Context(), func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	defer func() { _ = conn.SetDeadline(time.Time{}) }()
	if err := r.Write(conn); err != nil {
		return nil, err
	}
	return http.ReadResponse(bufio.NewReaderSize(conn, 16<<10), r)
}

func (c *crowd) read(i int, body io.Reader) error {
	lines := bufio.NewReaderSize(body, 16<<10)
	for last, warm := int64(0), false; ; {
		line, err := lines.ReadSlice('\n')
		if err != nil {
			return err
		}
		_, payload, ok := bytes.Cut(line, []byte(`"@`))
		if !ok {
			continue
		}
		digits, rest, _ := bytes.Cut(payload, []byte("@"))
		number, _ := strconv.ParseInt(string(digits), 10, 64)
		switch {
		case number == 0 && !warm:
			warm = true
			c.warm.Add(1)
			continue
		case number == 0:
			continue
		case number != last+1 || bytes.IndexByte(payload, '"') != 197:
			return fmt.Errorf("after update %d came %q", last, line)
		}
		if last = number; c.delays != nil {
			digits, _, _ = bytes.Cut(rest, []byte("@"))
			sent, _ := strconv.ParseInt(string(digits), 10, 64)
			c.delays[i] = append(c.delays[i], time.Since(time.Unix(0, sent)))
		}
		if c.received.Add(1) == c.goal.Load() {
			c.reached <- struct{}{}
		}
	}
}

// expect runs publish, and waits for the deliveries that it must cause.
func (c *crowd) expect(deliveries int, publish func() error) error {
	c.goal.Add(int64(deliveries))
	if err := publish(); err != nil {
		return err
	}
	return c.wait()
}

// wait returns when the deliveries have reached the goal.
func (c *crowd) wait() error {
	select {
	case <-c.reached:
		return nil
	case <-c.ctx.Done():
	case <-time.After(time.Minute):
	}
	return cmp.Or(context.Cause(c.ctx), fmt.Errorf("%d deliveries are missing", c.goal.Load()-c.received.Load()))
}
