package server

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// MaxLag is how long after its time in a schedule a publish may return without being late.
const MaxLag = 100 * time.Millisecond

type scheduledUpdate struct {
	number int64
	due    time.Time
}

// serveSchedule publishes an update for each line, "topic number time", at that time in
// Unix nanoseconds. It replies with the number that were late. Each topic has a goroutine,
// so that its updates stay in order and a slow publish does not hold up other topics.
func (s server) serveSchedule(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	byTopic := map[string][]scheduledUpdate{}
	for line := range strings.Lines(string(body)) {
		topic, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		numberText, dueText, _ := strings.Cut(rest, " ")
		number, _ := strconv.ParseInt(numberText, 10, 64)
		due, _ := strconv.ParseInt(dueText, 10, 64)
		byTopic[topic] = append(byTopic[topic], scheduledUpdate{number, time.Unix(0, due)})
	}
	var (
		wg   sync.WaitGroup
		late atomic.Int64
	)
	failures := make(chan error, len(byTopic))
	for topic, updates := range byTopic {
		wg.Go(func() {
			for _, u := range updates {
				time.Sleep(time.Until(u.due))
				if err := s.publish(topic, Payload(u.number, time.Now().UnixNano()), false); err != nil {
					failures <- err
					return
				}
				if time.Since(u.due) > MaxLag {
					late.Add(1)
				}
			}
		})
	}
	wg.Wait()
	select {
	case err := <-failures:
		http.Error(w, err.Error(), http.StatusInternalServerError)
	default:
		_, _ = fmt.Fprint(w, late.Load())
	}
}
