// Package multipart reads multipart streams (RFC 2046) whose parts come one at a time.
//
// It returns a part as soon as the delimiter after it has arrived. Package
// mime/multipart waits to see what follows the delimiter, and so stays one part behind a
// server that ends each write with it.
package multipart

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/textproto"
	"slices"
	"strings"
)

// The errors for an invalid stream.
var (
	ErrTooLarge  = errors.New("a part is too large")
	ErrMalformed = errors.New("the multipart stream is malformed")
)

// maxOverhead is how much a part may be over the limit, for its header.
const maxOverhead = 64 << 10

// A Reader reads the parts of one multipart, and can continue into a nested one.
type Reader struct {
	in    io.Reader
	limit int    // the size limit of a part's body
	buf   []byte // read from in, and not yet used

	delimiter []byte // a line feed, two hyphens and the boundary
	begun     bool   // the first delimiter has been read
	bareLF    bool   // the last delimiter's line ended with no carriage return
}

// NewReader returns a reader of parts whose bodies have up to limit bytes.
func NewReader(in io.Reader, boundary string, limit int) *Reader {
	r := &Reader{in: in, limit: limit}
	r.Enter(boundary)
	return r
}

// Enter starts reading a nested multipart, which is the body of the part that Header last returned.
func (r *Reader) Enter(boundary string) {
	r.delimiter, r.begun = []byte("\n--"+boundary), false
	r.buf = slices.Insert(r.buf, 0, '\n') // the first delimiter needs no line before it
}

// Next returns the next part, or io.EOF after the last. A stream that breaks off is
// io.ErrUnexpectedEOF.
func (r *Reader) Next() (textproto.MIMEHeader, []byte, error) {
	if err := r.open(); err != nil {
		return nil, nil, err
	}
	r.buf = slices.Insert(r.buf, 0, '\n') // the part may be completely empty
	content, err := r.untilDelimiter()
	if err != nil {
		return nil, nil, err
	}
	content = bytes.TrimPrefix(content, []byte("\n"))
	if !r.bareLF {
		content = bytes.TrimSuffix(content, []byte("\r"))
	}
	header, body, err := Split(content)
	if len(body) > r.limit {
		return nil, nil, ErrTooLarge
	}
	return header, body, err
}

// Header returns only the header of the next part. Call Enter after it.
func (r *Reader) Header() (textproto.MIMEHeader, error) {
	if err := r.open(); err != nil {
		return nil, err
	}
	var text []byte
	for len(text) <= maxOverhead {
		line, err := r.until([]byte("\n"))
		if err != nil {
			return nil, err
		}
		if len(bytes.TrimSpace(line)) == 0 {
			header, _, err := Split(text)
			return header, err
		}
		text = append(append(text, line...), '\n')
	}
	return nil, ErrTooLarge
}

// Split returns the header and the body of a part or a message. Either may be missing.
func Split(content []byte) (textproto.MIMEHeader, []byte, error) {
	in := bufio.NewReader(bytes.NewReader(content))
	header, err := textproto.NewReader(in).ReadMIMEHeader()
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, nil, ErrMalformed
	}
	body, err := io.ReadAll(in)
	return header, body, err
}

// open reads up to the start of the next part.
func (r *Reader) open() error {
	if !r.begun {
		if _, err := r.untilDelimiter(); err != nil { // the preamble
			return err
		}
		r.begun = true
	}
	for len(r.buf) < 2 && !bytes.HasPrefix(r.buf, []byte("\n")) {
		if err := r.fill(); err != nil {
			return err
		}
	}
	if bytes.HasPrefix(r.buf, []byte("--")) {
		return io.EOF
	}
	rest, err := r.until([]byte("\n"))
	if err != nil {
		return err
	}
	if len(bytes.TrimSpace(rest)) > 0 {
		return ErrMalformed
	}
	r.bareLF = !bytes.HasSuffix(rest, []byte("\r"))
	return nil
}

// untilDelimiter returns the content before the next delimiter. A line that only starts like a
// delimiter counts as content, if that can be seen without waiting for more input.
func (r *Reader) untilDelimiter() (content []byte, err error) {
	for len(content)-maxOverhead <= r.limit {
		text, err := r.until(r.delimiter)
		if err != nil {
			return nil, err
		}
		content = append(content, text...)
		if len(r.buf) == 0 || strings.IndexByte("- \t\r\n", r.buf[0]) >= 0 {
			return content, nil
		}
		content = append(content, r.delimiter...)
	}
	return nil, ErrTooLarge
}

// until consumes the input through the next separator, and returns what came before it. The result is
// valid until the next read.
func (r *Reader) until(separator []byte) ([]byte, error) {
	for searched := 0; ; {
		if i := bytes.Index(r.buf[searched:], separator); i >= 0 {
			before := r.buf[:searched+i]
			r.buf = r.buf[len(before)+len(separator):]
			return before, nil
		}
		if len(r.buf)-maxOverhead > r.limit {
			return nil, ErrTooLarge
		}
		searched = max(len(r.buf)-len(separator)+1, 0)
		if err := r.fill(); err != nil {
			return nil, err
		}
	}
}

func (r *Reader) fill() error {
	const readSize = 4096 // kept small, since Next moves the whole buffer
	r.buf = slices.Grow(r.buf, readSize)
	n, err := io.ReadAtLeast(r.in, r.buf[len(r.buf):][:readSize], 1)
	r.buf = r.buf[:len(r.buf)+n]
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
