package main

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/mercure/mercure"
)

const answerTopic = "/answer"

const fullAnswer = "Each word of this answer is an ordinary update, and every ten words the text so far is retained. " +
	"A page reads that text, and then resumes from its id, so it gets just the words that came after. " +
	"Reload half way and nothing is missing or doubled. Come back tomorrow, when the words have long left the history, " +
	"and the last retained text is the whole answer."

// A draft is the answer so far.
type draft struct {
	Text string `json:"text"`
	Done bool   `json:"done"`
}

// An answerer writes one answer at a time.
type answerer struct {
	hub   *mercure.Hub
	asked chan struct{} // is received from while no answer is being written
}

func newAnswerer(hub *mercure.Hub) *answerer { return &answerer{hub, make(chan struct{})} }

var errWritten = errors.New("the answer is written")

func (a *answerer) run(ctx context.Context) error {
	if err := a.retain(ctx, draft{Done: true}); err != nil {
		return err
	}
	for {
		select {
		case <-a.asked:
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := a.write(ctx); !errors.Is(err, errWritten) {
			return err
		}
	}
}

func (a *answerer) write(ctx context.Context) error {
	words := strings.SplitAfter(fullAnswer, " ")
	return every(ctx, 90*time.Millisecond, func(n int) error {
		soFar := draft{strings.Join(words[:n], ""), n == len(words)}
		if n%10 == 0 || soFar.Done {
			if err := a.retain(ctx, soFar); err != nil {
				return err
			}
		}
		if soFar.Done {
			return errWritten
		}
		_, err := a.hub.Publish(ctx, mercure.Update{Topic: answerTopic, Type: "word", Data: words[n]})
		return err
	})
}

func (a *answerer) retain(ctx context.Context, d draft) error {
	data, err := json.Marshal(d)
	if err == nil {
		_, err = a.hub.Publish(ctx, mercure.Update{Topic: answerTopic, Type: "draft", Data: string(data), Retain: true})
	}
	return err
}

func (a *answerer) serveAsk(w http.ResponseWriter, _ *http.Request) {
	select {
	case a.asked <- struct{}{}:
		w.WriteHeader(http.StatusAccepted)
	default:
		http.Error(w, "an answer is being written", http.StatusConflict)
	}
}

// serveSoFar gives the current draft, and the id to resume from.
func (a *answerer) serveSoFar(w http.ResponseWriter, r *http.Request) {
	sub, err := a.hub.Subscribe(r.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.Exact(answerTopic)}, Latest: true, HistoryOnly: true})
	if err != nil {
		http.Error(w, "the hub is not available", http.StatusServiceUnavailable)
		return
	}
	defer sub.Close()
	reply := struct {
		ID    string          `json:"id"`
		Draft json.RawMessage `json:"draft"`
	}{mercure.Earliest, json.RawMessage(`{"text":"","done":true}`)}
	for u, err := range sub.Updates() {
		if err == nil {
			reply.ID, reply.Draft = u.ID, json.RawMessage(u.Data)
		}
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(reply)
}
