package prep

import (
	"crypto/rand"
	"errors"
	"io"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mercure/mercure"
)

func (n *Notifier) serveStream(w http.ResponseWriter, r *http.Request, next http.Handler, resource string, t terms) {
	out := &readReply{ResponseWriter: w, terms: t, hasCursor: r.Header["Last-Event-Id"] != nil}
	if t.status == http.StatusOK {
		// The stream's place in the log is taken before the handler reads the
		// resource, so a change in between is notified.
		var err error
		if out.stream, out.resumed, err = n.open(w, r, resource); err != nil {
			out.terms.status = statusOf(err)
		} else {
			defer out.stream.Close()
			out.encoded = w.Header()["Content-Encoding"] != nil
			r = r.Clone(r.Context())
			r.Header.Del("Accept-Encoding") // a client decodes a reply, and not a part of one
		}
	}
	next.ServeHTTP(out, r)
	// A representation that is cut short gets no delimiter, so it cannot pass for whole.
	if out.begin(nil); out.streaming && (out.resumed || out.owed <= 0) {
		out.stream.Serve(newFramer(t, resource, out.outer, out.inner).framing())
	}
}

// open reports whether the client goes on from where it was, and so needs no
// representation.
func (n *Notifier) open(w http.ResponseWriter, r *http.Request, resource string) (s *mercure.Stream, resumed bool, err error) {
	topic := n.topic(resource)
	topics := []mercure.Selector{mercure.Exact(topic)}
	f := mercure.Filter{Topics: topics, Grant: &mercure.Grant{Subscribe: topics, Expires: time.Now().Add(n.expiry)}}
	if n.subject != nil {
		f.Grant.Subject = n.subject(r)
	}
	last := r.Header.Get("Last-Event-ID")
	if strings.HasSuffix(last, idSuffix(topic)) {
		f.After = last
		if s, err = n.hub.OpenStream(w, r, f); err != nil || !s.Missed() {
			return s, true, err
		}
		s.Close()
		f.After = ""
	}
	s, err = n.hub.OpenStream(w, r, f)
	return s, last == "*", err
}

func statusOf(err error) int {
	switch {
	case errors.Is(err, mercure.ErrTooMany):
		return http.StatusTooManyRequests
	case errors.Is(err, mercure.ErrUnavailable), errors.Is(err, mercure.ErrClosed):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

// readReply turns the handler's reply into the first part of a stream, or
// passes it on with an Events header that says why not.
type readReply struct {
	http.ResponseWriter
	terms              terms
	stream             *mercure.Stream
	hasCursor, resumed bool
	encoded            bool // by middleware outside ours, so the whole reply is

	status           int
	owed             int64 // of the length that the handler declared
	begun, streaming bool
	outer, inner     string // boundaries; there is no outer one around notifications alone
}

func (w *readReply) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *readReply) WriteHeader(status int) {
	if status < 200 {
		w.ResponseWriter.WriteHeader(status)
	} else if w.status == 0 {
		w.status = status
	}
}

func (w *readReply) Write(p []byte) (int, error) {
	if len(p) == 0 {
		w.WriteHeader(http.StatusOK)
		return 0, nil
	}
	if w.begin(p); w.streaming && w.resumed {
		return len(p), nil
	}
	w.owed -= int64(len(p))
	return w.ResponseWriter.Write(p)
}

func (w *readReply) Flush() {
	w.begin([]byte{})
	_ = http.NewResponseController(w.ResponseWriter).Flush()
}

// begin sends the headers, once. body is the start of the body, or nil if there is none.
func (w *readReply) begin(body []byte) {
	if w.begun {
		return
	}
	w.begun = true
	w.WriteHeader(http.StatusOK)
	h, status := w.Header(), w.terms.status
	addVary(h, "Accept-Events")
	if w.hasCursor {
		addVary(h, "Last-Event-ID")
	}
	if !slices.Contains([]int{http.StatusOK, http.StatusNoContent, http.StatusPartialContent, http.StatusIMUsed}, w.status) {
		status = http.StatusPreconditionFailed
	}
	if w.streaming = status == http.StatusOK; !w.streaming {
		h.Set("Events", w.terms.events(status))
		w.ResponseWriter.WriteHeader(w.status)
		return
	}

	part := w.takePartHeader(body)
	if w.inner = rand.Text(); w.resumed && w.terms.draft00 {
		h.Set("Content-Type", "multipart/digest; boundary="+w.inner)
	} else {
		w.outer = rand.Text()
		h.Set("Content-Type", "multipart/mixed; boundary="+w.outer)
	}
	expires := int(math.Ceil(max(time.Until(w.stream.Deadline()).Seconds(), 0)))
	h.Set("Events", w.terms.events(status)+", expires="+strconv.Itoa(expires))
	h.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	h.Set("Cache-Control", "no-store, no-transform")
	h.Set("X-Accel-Buffering", "no")
	// Always 200: a 204 can have no body, and clients refuse the other two.
	w.ResponseWriter.WriteHeader(http.StatusOK)
	if w.outer != "" {
		_, _ = io.WriteString(w.ResponseWriter, "--"+w.outer+"\r\n")
		_ = part.Write(w.ResponseWriter)
		_, _ = io.WriteString(w.ResponseWriter, "\r\n")
	}
}

// takePartHeader moves what describes the representation out of the reply's header.
func (w *readReply) takePartHeader(body []byte) http.Header {
	h, part := w.Header(), http.Header{}
	names := []string{"Content-Type", "Content-Language", "Content-Range", "Content-Disposition", "Content-Digest", "Im"}
	if !w.encoded {
		names = append(names, "Content-Encoding")
	}
	for _, name := range names {
		if h[name] != nil {
			part[name] = h[name]
		}
		delete(h, name)
	}
	if part["Content-Type"] == nil && len(body) > 0 {
		part.Set("Content-Type", http.DetectContentType(body))
	}
	w.owed, _ = strconv.ParseInt(h.Get("Content-Length"), 10, 64)
	if delete(h, "Content-Length"); body == nil && !w.resumed {
		part.Set("Content-Length", "0") // which tells an empty representation from none
	}
	return part
}

// addVary is needed although the middleware has set Vary, since a handler may replace it.
func addVary(h http.Header, name string) {
	if !strings.Contains(strings.ToLower(strings.Join(h["Vary"], ",")), strings.ToLower(name)) {
		h.Add("Vary", name)
	}
}
