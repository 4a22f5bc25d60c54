// Package sse writes and reads the text/event-stream format.
package sse

import (
	"iter"
	"strconv"
	"strings"
	"time"
)

// MediaType is the content type of an event stream.
const MediaType = "text/event-stream"

// Comment is a line that clients ignore. No blank line follows it, since some
// clients would report an empty event.
const Comment = ":\n"

// An Event is one block of a stream. To be written, ID and Type must hold no
// line break.
type Event struct {
	ID, Type, Data string
	Retry          time.Duration
}

// Append appends the event. CR, LF and CRLF in the data all start a new line,
// so data can never be read as another field.
func (e Event) Append(b []byte) []byte {
	if e.Type != "" {
		b = appendField(b, "event: ", e.Type)
	}
	if e.Retry > 0 {
		b = AppendRetry(b, e.Retry)
	}
	b = appendField(b, "id: ", e.ID)
	data := e.Data
	if strings.Contains(data, "\r") {
		data = strings.ReplaceAll(strings.ReplaceAll(data, "\r\n", "\n"), "\r", "\n")
	}
	for line := range strings.SplitSeq(data, "\n") {
		b = appendField(b, "data: ", line)
	}
	return append(b, '\n')
}

// AppendCursor appends a block that sets the client's last event id and
// dispatches no event.
func AppendCursor(b []byte, cursor string) []byte {
	return append(appendField(b, "id: ", cursor), '\n')
}

// TopicField is the field that names one of an event's topics.
const TopicField = "topics"

var lineBreaks = strings.NewReplacer("\r", "%0D", "\n", "%0A")

// AppendTopics appends a field for each topic, with line breaks escaped as in a URL.
func AppendTopics(b []byte, topics iter.Seq[string]) []byte {
	for topic := range topics {
		b = appendField(b, TopicField+": ", lineBreaks.Replace(topic))
	}
	return b
}

// AppendRetry appends a retry field, which takes effect without a blank line.
func AppendRetry(b []byte, d time.Duration) []byte {
	return appendField(b, "retry: ", strconv.FormatInt(max(d.Milliseconds(), 1), 10))
}

// ParseRetry reads a number of milliseconds written in ASCII digits.
func ParseRetry(s string) (time.Duration, bool) {
	ms, err := strconv.ParseUint(s, 10, 43) // more bits would overflow a Duration
	return time.Duration(ms) * time.Millisecond, err == nil
}

func appendField(b []byte, prefix, value string) []byte {
	return append(append(append(b, prefix...), value...), '\n')
}
