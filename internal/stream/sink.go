package stream

import (
	"io"
	"net"
	"net/http"
	"time"
)

// A sink is where a blocking writer sends its bytes.
type sink interface {
	// send writes and flushes.
	send(p []byte) error
	SetWriteDeadline(time.Time) error
}

type responseSink struct {
	*http.ResponseController
	w    http.ResponseWriter
	conn net.Conn // set if writing to w comes to the same
}

// goDirect lets shared bytes go to the socket with no copy into net/http's two
// buffers, where nothing in between would change them.
//
// It turns chunking off, as the HTML standard advises for event streams. ReadFrom,
// the way in for sendfile, then offers its source the connection itself, unless
// some wrapper wants to see the bytes.
func (r *responseSink) goDirect(req *http.Request, timeout time.Duration) {
	from, ok := r.w.(io.ReaderFrom)
	if _, tcp := req.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); !ok || !tcp || req.ProtoMajor != 1 || req.TLS != nil {
		return
	}
	r.w.Header().Set("Transfer-Encoding", "identity") // which net/http obeys, and does not send
	r.w.WriteHeader(http.StatusOK)
	if r.Flush() != nil || r.w.Header().Get("Content-Encoding") != "" {
		return
	}
	var source probe
	if _, err := from.ReadFrom(&source); err == nil && source.conn != nil {
		r.conn = source.conn
		limitSilence(r.conn, timeout)
	}
}

// A probe is an empty source that notes where it would be copied to.
type probe struct{ conn net.Conn }

func (*probe) Read([]byte) (int, error) { return 0, io.EOF }

func (p *probe) WriteTo(w io.Writer) (int64, error) {
	p.conn, _ = w.(net.Conn)
	return 0, nil
}

func (r *responseSink) send(p []byte) error {
	if r.conn != nil {
		_, err := r.conn.Write(p)
		return err
	}
	if _, err := r.w.Write(p); err != nil {
		return err
	}
	return r.Flush()
}
