// Package multipart reads multipart streams (RFC 2046) whose parts come one at a time.
//
// It gives up a part as soon as the delimiter after it has arrived. Package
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

// The errors of a stream that is at fault.
var (
	ErrTooLarge  = errors.New("a part is too large")
	ErrMalformed = errors.New("the multipart stream is malformed")
)

// maxOverhead is how much a part may be over the limit, for its header.
const maxOverhead = 64 << 10

// A Reader reads the parts of one multipart, and can go on into one that is nested in it.
type Reader struct {
	in    io.Reader
	limit int    // of a part's body
	held  []byte // read from in, and not yet used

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

// Enter takes what follows the last Header for a multipart, and reads that from now on.
func (r *Reader) Enter(boundary string) {
	r.delimiter, r.begun = []byte("\n--"+boundary), false
	r.held = slices.Insert(r.held, 0, '\n') // the first delimiter needs no line before it
}

// Next returns the next part, or io.EOF after the last. A stream that breaks off is
// io.ErrUnexpectedEOF.
func (r *Reader) Next() (textproto.MIMEHeader, []byte, error) {
	if err := r.open(); err != nil {
		return nil, nil, err
	}
	r.held = slices.Insert(r.held, 0, '\n') // the part may be nothing at all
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
	for len(r.held) < 2 && !bytes.HasPrefix(r.held, []byte("\n")) {
		if err := r.fill(); err != nil {
			return err
		}
	}
	if bytes.HasPrefix(r.held, []byte("--")) {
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

// untilDelimiter passes over a line that only starts like a delimiter, if that can be
// seen without waiting.
func (r *Reader) untilDelimiter() (content []byte, err error) {
	for len(content)-maxOverhead <= r.limit {
		text, err := r.until(r.delimiter)
		if err != nil {
			return nil, err
		}
		content = append(content, text...)
		if len(r.held) == 0 || strings.IndexByte("- \t\r\n", r.held[0]) >= 0 {
			return content, nil
		}
		content = append(content, r.delimiter...)
	}
	return nil, ErrTooLarge
}

// until uses up a mark, and returns what came before it. That is good until the next read.
func (r *Reader) until(mark []byte) ([]byte, error) {
	for searched := 0; ; {
		if i := bytes.Index(r.held[searched:], mark); i >= 0 {
			before := r.held[:searched+i]
			r.held = r.held[len(before)+len(mark):]
			return before, nil
		}
		if len(r.held)-maxOverhead > r.limit {
			return nil, ErrTooLarge
		}
		searched = max(len(r.held)-len(mark)+1, 0)
		if err := r.fill(); err != nil {
			return nil, err
		}
	}
}

func (r *Reader) fill() error {
	const step = 4096 // and no more, since Next moves all that is held
	r.held = slices.Grow(r.held, step)
	n, err := io.ReadAtLeast(r.in, r.held[len(r.held):][:step], 1)
	r.held = r.held[:len(r.held)+n]
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
