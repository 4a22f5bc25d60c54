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
// Every write ends with a delimiter and the next part's header, because readers
// give a part up only once they have seen what follows it. So a stream always
// has a part begun, and a heartbeat, or an end that no notification brings,
// leaves that part empty.
type framer struct {
	terms
	resource           string
	start, next, close string
	parts              int
	closed             bool
	onDeltas           func(resource string) // if set, is called for each notification that has any
}

func newFramer(t terms, resource, outer, inner string) *framer {
	header := "\r\n"
	if t.format.encode != nil {
		header = "Content-Type: " + t.format.mediaType + "\r\n\r\n"
	}
	f := &framer{terms: t, resource: resource, start: "--" + inner + "\r\n" + header, close: "\r\n--" + inner + "--\r\n"}
	f.next = "\r\n" + f.start
	if outer != "" {
		f.start = "\r\n--" + outer + "\r\nContent-Type: multipart/digest; boundary=" + inner + "\r\n\r\n" + f.start
		f.close += "--" + outer + "--\r\n"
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
			return []byte(f.close)
		},
	}
}

func (f *framer) part(content []byte, last bool) ([]byte, bool) {
	f.parts++
	if f.closed = last || !f.draft00 && f.parts >= maxParts; f.closed {
		return append(content, f.close...), true
	}
	return append(content, f.next...), false
}

func (f *framer) update(u mercure.Update) ([]byte, bool) {
	change, ok := decode(u, f.resource)
	if !ok {
		return nil, false
	}
	if change.Deltas != nil && f.onDeltas != nil {
		f.onDeltas(f.resource)
	}
	change.Deltas = f.pick(change.Deltas)
	encode := f.format.encode
	if encode == nil {
		encode = message
	}
	content := encode(change)
	return f.part(content[:len(content):len(content)], change.Method == http.MethodDelete) // the encoder may share its bytes
}

// message writes message/rfc822.
func message(change Notification) (b []byte) {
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
