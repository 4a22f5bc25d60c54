// Package respwriter lets middleware act just before a reply's header is fixed, and changes
// nothing else about the reply: every call goes through at once, as it was made.
package respwriter

import (
	"bufio"
	"io"
	"net"
	"net/http"
)

// Serve lets next answer, and calls amend last thing before the header is fixed, when
// next can no longer replace what it adds. See [Writer.Before].
func Serve(w http.ResponseWriter, r *http.Request, next http.Handler, amend func(status int)) {
	reply := &Writer{ResponseWriter: w, Before: amend}
	next.ServeHTTP(reply.Like(w), r)
	reply.Returned()
}

// A Writer watches a reply. Give a handler the result of [Writer.Like].
type Writer struct {
	http.ResponseWriter
	// Before is called before anything that may fix the header, with the status that the
	// reply would then have. It is called again if the header was not fixed after all.
	Before func(status int)
	// Flushed, if set, is called after each flush that succeeds.
	Flushed func()

	// Status is the reply's, or zero until the header is fixed.
	Status int
	// Written counts the bytes of the body.
	Written int64
	// Hijacked says that the handler has taken the connection.
	Hijacked bool
}

// A Wrapper is a result of [Writer.Like]. It can flush only if what it wraps can.
type Wrapper interface {
	http.ResponseWriter
	Unwrap() http.ResponseWriter
	prepare()
}

// Like returns w as a writer that is an [http.Flusher] and an [http.Hijacker] only if
// model is, since handlers choose what to do by that.
func (w *Writer) Like(model http.ResponseWriter) Wrapper {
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

// Returned is to be called when the handler has returned, after which the server fixes
// the header if the handler has not.
func (w *Writer) Returned() {
	w.prepare()
	w.fix()
}

// prepare precedes a call that fixes the header with the default status, if it succeeds.
func (w *Writer) prepare() {
	if w.Status == 0 {
		w.Before(http.StatusOK)
	}
}

// fix follows such a call.
func (w *Writer) fix() {
	if w.Status == 0 {
		w.Status = http.StatusOK
	}
}

// Unwrap serves [http.ResponseController].
func (w *Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// WriteHeader implements [http.ResponseWriter].
func (w *Writer) WriteHeader(status int) {
	if w.Status == 0 && Final(status) {
		w.Before(status)
		w.Status = status
	}
	w.ResponseWriter.WriteHeader(status)
}

// Final reports whether a status is the reply's own, and not an informational one.
func Final(status int) bool {
	return status >= http.StatusOK || status == http.StatusSwitchingProtocols
}

// Write implements [http.ResponseWriter].
func (w *Writer) Write(p []byte) (int, error) {
	w.prepare()
	w.fix()
	n, err := w.ResponseWriter.Write(p)
	w.Written += int64(n)
	return n, err
}

// WriteString keeps the server's own, which does not copy and buffers in its own way.
func (w *Writer) WriteString(text string) (int, error) {
	w.prepare()
	w.fix()
	n, err := io.WriteString(w.ResponseWriter, text)
	w.Written += int64(n)
	return n, err
}

// ReadFrom keeps the server's own, which can send a file without copying it.
func (w *Writer) ReadFrom(r io.Reader) (int64, error) {
	fast, ok := w.ResponseWriter.(io.ReaderFrom)
	if !ok {
		return io.Copy(struct{ io.Writer }{w}, r)
	}
	w.prepare()
	n, err := fast.ReadFrom(r)
	if n > 0 {
		w.fix()
	}
	w.Written += n
	return n, err
}

// FlushError serves [http.ResponseController].
func (w *Writer) FlushError() error {
	w.prepare()
	if err := http.NewResponseController(w.ResponseWriter).Flush(); err != nil {
		return err
	}
	w.fix()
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

// CloseNotify is here for frameworks that call it without asking whether it is.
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
