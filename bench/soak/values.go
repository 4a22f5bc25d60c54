package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

const viewers, gauges = 50, 20

// lastSet is what every gauge has been set to.
var lastSet atomic.Int64

// setGauges also retains as many topics that are new, so that values are evicted all the time.
func setGauges(hub *mercure.Hub, n int) {
	var updates []mercure.Update
	for gauge := range gauges {
		updates = append(updates,
			mercure.Update{Topic: fmt.Sprintf("/gauges/%d", gauge), Data: strconv.Itoa(n), Retain: true},
			mercure.Update{Topic: fmt.Sprintf("/jobs/%d/%d", gauge, n), Data: strings.Repeat("x", 500), Retain: true})
	}
	testkit.Must(hub.PublishAll(context.Background(), updates...))
	lastSet.Store(int64(n))
}

// A viewer has the browser module's kind of stream. Subscription 0 has the current value of
// every gauge, and subscription 1 every update of the first gauge.
type viewer struct {
	number  int
	cursors [2]string
	values  map[string]int // by topic
	last    int            // of subscription 1, or -1 if any may come next
}

// view connects again and again, and mostly resumes.
func view(ctx context.Context, hub *mercure.Hub, address string, number int) {
	var v *viewer
	for ctx.Err() == nil {
		if v == nil || rand.N(10) == 0 {
			v = &viewer{number: number, values: map[string]int{}, last: -1}
		}
		mode := []string{"latest", "latest:250"}[rand.N(2)]
		query := url.Values{"topic": {"/gauges/{n}", "/gauges/0"}, "topic_fields": {"1"}, "mercure_sub": {"0 " + mode + " " + v.cursors[0], "1 all " + v.cursors[1]}}
		r := testkit.Must(http.NewRequestWithContext(ctx, http.MethodGet, address+"?"+query.Encode(), nil))
		r.Header.Set("Authorization", "Bearer "+testkit.Must(hub.Token(mercure.Grant{})))
		connections.Add(1)
		atLeast := int(lastSet.Load())
		resp, err := http.DefaultClient.Do(r)
		if ctx.Err() != nil {
			return
		} else if err != nil || resp.StatusCode != http.StatusOK {
			log.Fatalf("viewer %d cannot connect: %v %v", number, resp, err)
		}
		v.read(bufio.NewReader(resp.Body), rand.N(400), atLeast)
		_ = resp.Body.Close()
		if rand.N(20) == 0 { // stay away, at times for longer than the history reaches
			select {
			case <-time.After(rand.N(15 * time.Second)):
			case <-ctx.Done():
			}
		}
	}
}

// read takes so many blocks. Once it has the values, none may be older than atLeast.
func (v *viewer) read(lines *bufio.Reader, blocks, atLeast int) {
	for range blocks {
		fields := url.Values{}
		for {
			line, err := lines.ReadString('\n')
			if err != nil {
				return
			}
			if line == "\n" {
				break
			}
			name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": ")
			fields.Add(name, value)
		}
		for _, place := range fields["subs"] {
			numbers, cursor, _ := strings.Cut(place, " ")
			for number := range strings.SplitSeq(numbers, ",") {
				sub := testkit.Must(strconv.Atoi(number))
				v.cursors[sub] = cursor
				v.check(sub, fields.Get("topics"), fields.Get("data"), atLeast)
			}
		}
	}
}

func (v *viewer) check(sub int, topic, data string, atLeast int) {
	n, err := strconv.Atoi(data)
	switch {
	case data == `{"type":"gap"}`:
		gaps.Add(1)
		if sub == 0 {
			clear(v.values)
		} else {
			v.last = -1
		}
	case data == `{"type":"ready"}`:
		for gauge := range gauges {
			if n, ok := v.values["/gauges/"+strconv.Itoa(gauge)]; !ok || n < atLeast {
				log.Fatalf("viewer %d is ready with %v, though all were set to %d", v.number, v.values, atLeast)
			}
		}
	case err != nil: // it only moves the cursor
	case sub == 0:
		if had, ok := v.values[topic]; ok && n <= had {
			log.Fatalf("viewer %d got %d after %d for %s", v.number, n, had, topic)
		}
		v.values[topic] = n
		deliveries.Add(1)
	default:
		if v.last >= 0 && n != v.last+1 {
			log.Fatalf("viewer %d got update %d after %d, with no gap", v.number, n, v.last)
		}
		v.last = n
		deliveries.Add(1)
	}
}
