package prep

import (
	"net/http"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/codec/form"
)

// maxParts ends a stream in the later drafts' form well before prep-fetch
// overflows its stack. The client resumes with its last Event-ID.
const maxParts = 1000

// A framer writes the multipart/digest of notifications.
//
// Every write ends with a delimiter and the next part's header, because readers return a part only
// once they have seen what follows it. So a stream always has an open part. A heartbeat leaves that
// part empty, and so does closing the stream without a notification.
type framer struct {
	negotiation
	resource                  string
	start, separator, closing string
	parts                     int // the number of parts written
	closed                    bool
	onDeltas                  func(resource string) // if set, it is called for each notification that has deltas
}

func newFramer(neg negotiation, resource, outer, inner string) *framer {
	header := "\r\n"
	if neg.format.encode != nil {
		header = "Content-Type: " + neg.format.mediaType + "\r\n\r\n"
	}
	f := &framer{negotiation: neg, resource: resource, start: "--" + inner + "\r\n" + header, closing: "\r\n--" + inner + "--\r\n"}
	f.separator = "\r\n" + f.start
	if outer != "" {
		f.start = "\r\n--" + outer + "\r\nContent-Type: multipart/digest; boundary=" + inner + "\r\n\r\n" + f.start
		f.closing += "--" + outer + "--\r\n"
	}
	return f
}

func (f *framer) framing() mercure.Framing {
	return mercure.Framing{
		Start:     []byte(f.start),
		Update:    f.update,
		Heartbeat: func() ([]byte, bool) { return f.part(nil, false) },
		End: func() []byte {
			if f.closed {
				return nil
			}
			return []byte(f.closing)
		},
	}
}

func (f *framer) part(content []byte, last bool) ([]byte, bool) {
	f.parts++
	f.closed = last || !f.draft00 && f.parts >= maxParts
	if f.closed {
		return append(content, f.closing...), true
	}
	return append(content, f.separator...), false
}

func (f *framer) update(u mercure.Update) ([]byte, bool) {
	change, ok := decode(u, f.resource)
	if !ok {
		return nil, false
	}
	if change.Deltas != nil && f.onDeltas != nil {
		f.onDeltas(f.resource)
	}
	change.Deltas = f.pickDelta(change.Deltas)
	encode := f.format.encode
	if encode == nil {
		encode = encodeMessage
	}
	content := encode(change)
	return f.part(content[:len(content):len(content)], change.Method == http.MethodDelete) // the encoder may share its bytes
}

// encodeMessage encodes a notification as message/rfc822.
func encodeMessage(change Notification) (b []byte) {
	field := func(name, value string) {
		if value != "" {
			b = append(b, name+": "+form.Escape(value, func(c byte) bool { return c >= ' ' && c <= '~' })+"\r\n"...)
		}
	}
	field("Method", change.Method)
	field("Date", change.Date.UTC().Format(http.TimeFormat))
	field("Event-ID", change.ID)
	field("ETag", change.ETag)
	field("Content-Location", change.ContentLocation)
	var body []byte
	for mediaType, delta := range change.Deltas {
		field("Content-Type", mediaType)
		body = delta
	}
	return append(append(b, "\r\n"...), body...)
}
