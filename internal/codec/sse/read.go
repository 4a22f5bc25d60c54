package sse

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
	"time"
)

// ErrTooLarge says that an event is over a Reader's limit.
var ErrTooLarge = errors.New("an event is too large")

// A Reader reads an event stream as the HTML standard says.
type Reader struct {
	// LastID and Retry are the stream's last event id and reconnection time. They
	// outlive a connection, so the caller may set them before reading.
	LastID string
	Retry  time.Duration
	// Topics has the topic fields of the last event, each followed by a line feed.
	Topics []byte

	in      *bufio.Reader
	limit   int
	line    []byte
	started bool // the first line, which may have a byte-order mark, has been read
	afterCR bool // the last line ended with a CR, so an LF that follows is skipped
}

// NewReader returns a reader of events of up to limit bytes.
func NewReader(r io.Reader, limit int) *Reader { return &Reader{in: bufio.NewReader(r), limit: limit} }

// Next returns the next event. If the stream ends in the middle of an event, that event and its id are
// dropped.
func (r *Reader) Next() (Event, error) {
	var data []byte
	e := Event{ID: r.LastID}
	r.Topics = r.Topics[:0]
	for {
		line, err := r.readLine()
		if err != nil {
			return Event{}, err
		}
		if line == "" {
			r.LastID = e.ID
			if data != nil {
				e.Data = string(data[:len(data)-1])
				return e, nil
			}
			e.Type, r.Topics = "", r.Topics[:0]
			continue
		}
		name, value, _ := strings.Cut(line, ":")
		value = strings.TrimPrefix(value, " ")
		switch name {
		case "event":
			e.Type = value
		case "data":
			data = append(append(data, value...), '\n')
			if len(data)-1 > r.limit {
				return Event{}, ErrTooLarge
			}
		case TopicField:
			r.Topics = append(append(r.Topics, value...), '\n')
			if len(r.Topics)-1 > r.limit {
				return Event{}, ErrTooLarge
			}
		case "id":
			if !strings.Contains(value, "\x00") {
				e.ID = value
			}
		case "retry":
			if retry, ok := ParseRetry(value); ok {
				r.Retry = retry
			}
		}
	}
}

// readLine ends a line at a CR without waiting to see whether an LF follows.
func (r *Reader) readLine() (string, error) {
	r.line = r.line[:0]
	for {
		if _, err := r.in.Peek(1); err != nil {
			return "", err
		}
		chunk, _ := r.in.Peek(r.in.Buffered())
		skip := r.afterCR && chunk[0] == '\n'
		r.afterCR = false
		if skip {
			_, _ = r.in.Discard(1)
			continue
		}
		end := bytes.IndexAny(chunk, "\r\n")
		if end >= 0 {
			chunk, r.afterCR = chunk[:end], chunk[end] == '\r'
		}
		r.line = append(r.line, chunk...)
		if len(r.line)-len("\ufeffdata: ") > r.limit {
			return "", ErrTooLarge
		}
		_, _ = r.in.Discard(len(chunk))
		if end < 0 {
			continue
		}
		_, _ = r.in.Discard(1)
		line := strings.ToValidUTF8(string(r.line), "\ufffd")
		if !r.started {
			line, r.started = strings.TrimPrefix(line, "\ufeff"), true
		}
		return line, nil
	}
}
