package stream

import (
	"net/http"
	"time"
)

// A sink is where a blocking writer sends its bytes.
type sink interface {
	// send writes and flushes.
	send(p []byte) error
	SetWriteDeadline(time.Time) error
}

// A responseSink writes through net/http, which chunks the body under HTTP/1.1.
type responseSink struct {
	*http.ResponseController
	w http.ResponseWriter
}

func (r *responseSink) send(p []byte) error {
	if _, err := r.w.Write(p); err != nil {
		return err
	}
	return r.Flush()
}
