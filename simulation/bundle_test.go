package simulation

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

// A bundle is a page with several subscriptions on one stream, which adds more as it reconnects. The
// checker takes each for a client of its own.
type bundle struct {
	*client           // has the grant, and decides when to pause and to disconnect
	origin  string    // the cursor that the page was rendered with
	members []*member // only run uses them, until it returns
}

type member struct {
	*client
	cursor string
}

func newBundle(r *round) *bundle {
	b := &bundle{client: newClient(r, r.random), origin: r.nodes[0].hub.Load().Cursor()}
	for range 1 + r.random.IntN(3) {
		b.addMember(r.random)
	}
	return b
}

func (b *bundle) addMember(random *rand.Rand) {
	c := newClient(b.round, random)
	c.grant, c.subject, c.bundled = b.grant, b.subject, true
	if !c.latest {
		c.start = pick(random, c.start, b.origin)
	}
	b.members = append(b.members, &member{c, c.start})
}

func (b *bundle) run(ctx context.Context) {
	for ctx.Err() == nil {
		if len(b.members) < 5 && !b.round.settling.Load() && b.random.IntN(3) == 0 {
			b.addMember(b.random)
		}
		b.connect(ctx)
		b.pauseBeforeReconnecting(ctx)
	}
}

// grantKey is the context key under which a request carries its grant.
type grantKey struct{}

func authorize(r *http.Request) (mercure.Grant, error) {
	return r.Context().Value(grantKey{}).(mercure.Grant), nil
}

func (b *bundle) connect(ctx context.Context) {
	ctx, disconnect := b.connection(ctx)
	defer disconnect()
	ctx = context.WithValue(ctx, grantKey{}, mercure.Grant{Subject: b.subject, Subscribe: selectors(b.grant)})
	w := &bundleResponse{bundle: b, ctx: ctx, header: http.Header{}, seenThrough: b.round.seenByAllNodes()}
	pick(b.random, b.round.nodes...).hub.Load().ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodGet, mercure.Path+"?"+b.query(), nil))
}

func (b *bundle) query() string {
	var (
		fields []string
		count  int // of the selectors so far
	)
	for _, m := range b.members {
		var numbers []string
		for _, selector := range selectors(m.interest) {
			kind, text, _ := strings.Cut(string(testkit.Must(selector.MarshalText())), ":")
			name := map[string]string{"exact": "match", "urlpattern": "match_urlpattern"}[kind]
			fields = append(fields, cmp.Or(name, "topic")+"="+url.QueryEscape(text))
			numbers = append(numbers, strconv.Itoa(count))
			count++
		}
		mode := "all"
		if m.latest {
			mode = fmt.Sprint("latest:", m.interval.Milliseconds())
		}
		fields = append(fields, "mercure_sub="+strings.Join(numbers, ",")+"+"+mode+"+"+m.cursor)
	}
	return strings.Join(fields, "&")
}

// A bundleResponse reads a stream as the hub writes it, so the hub's writer stalls whenever the client
// pauses. Once ctx has ended, the rest of a write is lost.
type bundleResponse struct {
	*bundle
	ctx         context.Context
	header      http.Header
	status      int
	unread      string
	seenThrough int
}

func (w *bundleResponse) Header() http.Header              { return w.header }
func (w *bundleResponse) WriteHeader(status int)           { w.status = status }
func (w *bundleResponse) Flush()                           {}
func (w *bundleResponse) SetWriteDeadline(time.Time) error { return nil }

func (w *bundleResponse) Write(p []byte) (int, error) {
	if w.status != 0 {
		if w.status != http.StatusServiceUnavailable {
			w.round.t.Errorf("a bundle was refused with %d: %s", w.status, p)
		}
		return len(p), nil
	}
	w.unread += string(p)
	for w.ctx.Err() == nil {
		block, rest, complete := strings.Cut(w.unread, "\n\n")
		if !complete {
			return len(p), nil
		}
		w.unread = rest
		w.readBlock(block)
		w.maybePause(w.ctx, 5)
	}
	return 0, w.ctx.Err()
}

func (w *bundleResponse) readBlock(block string) {
	fields := map[string][]string{}
	for line := range strings.SplitSeq(block, "\n") {
		name, value, _ := strings.Cut(line, ": ")
		fields[name] = append(fields[name], value)
	}
	id, data := strings.Join(fields["id"], ""), strings.Join(fields["data"], "")
	for _, field := range fields["subs"] {
		numbers, cursor, _ := strings.Cut(field, " ")
		for number := range strings.SplitSeq(numbers, ",") {
			m := w.members[testkit.Must(strconv.Atoi(number))]
			switch {
			case id != "", data == `{"type":"gap"}`:
				m.record(id, m.cursor, w.seenThrough)
			case data == `{"type":"ready"}`:
				m.readies = append(m.readies, ready{events: len(m.events), seenThrough: w.seenThrough})
			case strings.Contains(data, `"open"`):
				m.recordConnection()
			}
			m.cursor = cursor
		}
	}
}
