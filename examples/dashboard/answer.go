package main

import (
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/mercure/mercure/resumable"
)

const fullAnswer = "Each word of this answer is a write to a resumable stream, which a page reads with a plain EventSource. " +
	"Reload half way, or open another tab, and nothing is missing or doubled. The words take no room in the history, " +
	"and for a minute after the end a reader still gets the whole answer."

// handleAnswers serves streamed answers, under names that the page chooses.
func handleAnswers(mux *http.ServeMux, streams *resumable.Streams) {
	mux.HandleFunc("POST /answers/{name}", func(w http.ResponseWriter, r *http.Request) {
		answer, err := streams.Create(r.Context(), r.PathValue("name"))
		if err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
			return
		}
		go func() { _ = answer.CloseWithError(writeWords(answer)) }()
	})
	mux.HandleFunc("GET /answers/{name}", func(w http.ResponseWriter, r *http.Request) {
		_ = streams.ServeEvents(w, r, r.PathValue("name"))
	})
}

// writeWords stands in for a model.
func writeWords(w io.Writer) error {
	for word := range strings.SplitAfterSeq(fullAnswer, " ") {
		time.Sleep(90 * time.Millisecond)
		if _, err := io.WriteString(w, word); err != nil {
			return err
		}
	}
	return nil
}
