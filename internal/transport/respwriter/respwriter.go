// Package respwriter lets middleware act just before a reply's header is committed, after which the header
// can no longer change. It alters nothing else about the reply: every call is passed on at once, as it was
// made.
//
// The package also has [BypassGzipHandler], which every kind of stream calls before it sends its header.
package respwriter

import (
	"bufio"
	"io"
	"net"
	"net/http"
)

// Serve calls next, and calls amend just before the header is committed, when next can no longer replace
// what amend adds. See [Writer.BeforeCommit].
func Serve(w http.ResponseWriter, r *http.Request, next http.Handler, amend func(status int)) {
	reply := &Writer{ResponseWriter: w, BeforeCommit: amend}
	next.ServeHTTP(reply.WithInterfacesOf(w), r)
	reply.HandlerReturned()
}

// A Writer wraps a ResponseWriter and observes the reply. Give a handler the result of [Writer.WithInterfacesOf].
type Writer struct {
	http.ResponseWriter
	// BeforeCommit is called before any call that may commit the header, with the status that the reply would
	// then have. It is called again if the header was not committed after all.
	BeforeCommit func(status int)
	// Flushed, if set, is called after each flush that succeeds.
	Flushed func()

	// Status is the reply's status code, or zero until the header is committed.
	Status int
	// Written counts the bytes of the body.
	Written int64
	// Hijacked says that the handler has taken the connection.
	Hijacked bool
}

// A Wrapper is a result of [Writer.WithInterfacesOf]. It can flush only if what it wraps can.
type Wrapper interface {
	http.ResponseWriter
	Unwrap() http.ResponseWriter
	prepareCommit()
}

// WithInterfacesOf returns w as a writer that is an [http.Flusher] and an [http.Hijacker] only if model is, since
// handlers check for those interfaces to choose what to do.
func (w *Writer) WithInterfacesOf(model http.ResponseWriter) Wrapper {
	_, flushes := model.(http.Flusher)
	_, hijacks := model.(http.Hijacker)
	switch {
	case flushes && hijacks:
		return flushingHijacker{hijacker{w}}
	case flushes:
		return flusher{w}
	case hijacks:
		return hijacker{w}
	}
	return w
}

// HandlerReturned must be called when the handler has returned. The server then commits the header if the handler
// has not.
func (w *Writer) HandlerReturned() {
	w.prepareCommit()
	w.markCommitted()
}

// prepareCommit precedes a call that, if it succeeds, commits the header with the default status.
func (w *Writer) prepareCommit() {
	if w.Status == 0 {
		w.BeforeCommit(http.StatusOK)
	}
}

// markCommitted records that the header is committed, with the default status if it had none.
func (w *Writer) markCommitted() {
	if w.Status == 0 {
		w.Status = http.StatusOK
	}
}

// Unwrap returns the wrapped writer, for [http.ResponseController].
func (w *Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// WriteHeader implements [http.ResponseWriter].
func (w *Writer) WriteHeader(status int) {
	if w.Status == 0 && IsFinalStatus(status) {
		w.BeforeCommit(status)
		w.Status = status
	}
	w.ResponseWriter.WriteHeader(status)
}

// IsFinalStatus reports whether a status is the final one of a reply, and not an informational one.
func IsFinalStatus(status int) bool {
	return status >= http.StatusOK || status == http.StatusSwitchingProtocols
}

// Write implements [http.ResponseWriter].
func (w *Writer) Write(p []byte) (int, error) {
	w.prepareCommit()
	w.markCommitted()
	n, err := w.ResponseWriter.Write(p)
	w.Written += int64(n)
	return n, err
}

// WriteString uses the server's own WriteString, which avoids a copy and buffers in its own way.
func (w *Writer) WriteString(text string) (int, error) {
	w.prepareCommit()
	w.markCommitted()
	n, err := io.WriteString(w.ResponseWriter, text)
	w.Written += int64(n)
	return n, err
}

// ReadFrom uses the server's own ReadFrom, which can send a file without copying it.
func (w *Writer) ReadFrom(r io.Reader) (int64, error) {
	readerFrom, ok := w.ResponseWriter.(io.ReaderFrom)
	if !ok {
		return io.Copy(struct{ io.Writer }{w}, r)
	}
	w.prepareCommit()
	n, err := readerFrom.ReadFrom(r)
	if n > 0 {
		w.markCommitted()
	}
	w.Written += n
	return n, err
}

// FlushError flushes the wrapped writer, for [http.ResponseController].
func (w *Writer) FlushError() error {
	w.prepareCommit()
	if err := http.NewResponseController(w.ResponseWriter).Flush(); err != nil {
		return err
	}
	w.markCommitted()
	if w.Flushed != nil {
		w.Flushed()
	}
	return nil
}

// Push implements [http.Pusher].
func (w *Writer) Push(target string, options *http.PushOptions) error {
	if pusher, ok := w.ResponseWriter.(http.Pusher); ok {
		return pusher.Push(target, options)
	}
	return http.ErrNotSupported
}

// CloseNotify exists for frameworks that call it without checking that the writer has it.
func (w *Writer) CloseNotify() <-chan bool {
	if notifier, ok := w.ResponseWriter.(interface{ CloseNotify() <-chan bool }); ok {
		return notifier.CloseNotify()
	}
	return nil
}

type (
	flusher          struct{ *Writer }
	hijacker         struct{ *Writer }
	flushingHijacker struct{ hijacker }
)

func (w flusher) Flush()          { _ = w.FlushError() }
func (w flushingHijacker) Flush() { _ = w.FlushError() }

func (w hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil {
		w.Hijacked = true
	}
	return conn, buffers, err
}
