package client

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"mime"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"regexp"
	"strconv"
	"strings"
)

// A Message is part of a Per Resource Events stream.
type Message struct {
	// Representation says that this is the resource itself, which replaces all
	// that came before. Otherwise it is a notification, whose header has Method,
	// Date and Event-ID, and whose body is a delta or empty.
	Representation bool
	Header         http.Header
	Body           []byte
}

// Watch yields a resource and then its notifications, by Per Resource Events. It
// reconnects and resumes by itself; where it cannot resume, the representation
// comes again. It ends after a DELETE, or with an error that is the last.
func (c *Client) Watch(ctx context.Context, request Request) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		w := &watcher{Client: c, yield: yield, header: request.header()}
		params := ""
		if len(request.Deltas) > 0 {
			params = `; accept=("message/rfc822"; delta=` + strconv.QuoteToASCII(strings.Join(request.Deltas, ",")) + `)`
		}
		w.header.Set("Accept-Events", `"prep"`+params+", PREP"+params+"; q=0.5")
		w.lastID = w.header.Get("Last-Event-ID")
		w.header.Del("Last-Event-ID")
		if err := c.persist(ctx, &w.session, func() error { return w.connect(ctx, request.URL) }); err != nil {
			yield(Message{}, err)
		}
	}
}

type watcher struct {
	*Client
	session
	header http.Header
	yield  func(Message, error) bool
}

var eventsStatus = regexp.MustCompile(`(?:^|[ ,])status=(\d{3})`)

func (w *watcher) connect(ctx context.Context, address string) error {
	header := w.header.Clone()
	if w.lastID != "" {
		header.Set("Last-Event-ID", w.lastID)
	}
	resp, err := w.do(ctx, http.MethodGet, address, "", header, true)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	found := eventsStatus.FindStringSubmatch(resp.Header.Get("Events"))
	if found == nil {
		return invalid("the resource does not offer Per Resource Events")
	}
	if status, _ := strconv.Atoi(found[1]); status != http.StatusOK {
		return &Error{Status: status, Message: "the resource sends no notifications"}
	}
	parts, err := multiparts(resp.Header.Get("Content-Type"), resp.Body)
	if err == nil && mediaType(resp.Header.Get("Content-Type")) == "multipart/mixed" {
		parts, err = w.representation(parts, resp.Header)
	}
	for err == nil {
		err = w.notification(parts)
	}
	return err
}

func multiparts(contentType string, body io.Reader) (*multipart.Reader, error) {
	_, params, _ := mime.ParseMediaType(contentType)
	if params["boundary"] == "" {
		return nil, invalid("the stream is not multipart")
	}
	return multipart.NewReader(body, params["boundary"]), nil
}

func (w *watcher) part(parts *multipart.Reader) (http.Header, []byte, error) {
	part, err := parts.NextRawPart()
	if err != nil {
		return nil, nil, err
	}
	body, err := w.readAll(part)
	return http.Header(part.Header), body, err
}

// representation yields the first part, and returns the reader of the second.
func (w *watcher) representation(outer *multipart.Reader, reply http.Header) (*multipart.Reader, error) {
	header, body, err := w.part(outer)
	if err != nil {
		return nil, err
	}
	// To a client that resumes, an empty first part says "carry on".
	if w.lastID == "" || len(body) > 0 || header.Get("Content-Length") == "0" {
		for _, name := range []string{"Etag", "Last-Modified"} {
			if header[name] == nil && reply[name] != nil {
				header[name] = reply[name]
			}
		}
		if w.lastID = ""; !w.yield(Message{true, header, body}, nil) {
			return nil, errDone
		}
	}
	second, err := outer.NextRawPart()
	if err != nil {
		return nil, err
	}
	return multiparts(second.Header.Get("Content-Type"), second)
}

func (w *watcher) notification(parts *multipart.Reader) error {
	_, content, err := w.part(parts)
	if err != nil || len(bytes.TrimSpace(content)) == 0 { // an empty part is a heartbeat
		return err
	}
	r := bufio.NewReader(bytes.NewReader(content))
	header, err := textproto.NewReader(r).ReadMIMEHeader()
	if err != nil && !errors.Is(err, io.EOF) {
		return invalid("a notification is not a valid message")
	}
	body, _ := io.ReadAll(r)
	if w.lastID = header.Get("Event-ID"); !w.yield(Message{false, http.Header(header), body}, nil) || header.Get("Method") == http.MethodDelete {
		return errDone
	}
	return nil
}
