package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"mime"
	"net/http"
	"strconv"
	"strings"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/client/internal/multipart"
	"github.com/mercure/mercure/internal/codec/sfv"
)

// A Message is one part of a Per Resource Events stream: the resource itself, or a
// notification.
type Message struct {
	// Representation is true if the message is the resource itself, which replaces all
	// earlier messages. Otherwise the message is a notification. Its Header then has
	// Method, Date and Event-ID, and its Body is a delta or is empty. If a notification's
	// format is not message/rfc822, the Content-Type header names the format, and Body
	// holds the whole notification.
	Representation bool
	Header         http.Header
	Body           []byte
}

// Watch returns an iterator that yields a resource and then notifications of its changes,
// using Per Resource Events. It reconnects and resumes automatically. If it cannot resume,
// it yields the whole resource again. The iteration ends after a DELETE notification, or
// after it yields an error.
func (c *Client) Watch(ctx context.Context, request Request) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		w := &watcher{Client: c, yield: yield, header: request.header()}
		params := ""
		if len(request.Deltas) > 0 {
			// Without the second choice, express-prep refuses where it has no such delta.
			params = `; accept=("message/rfc822"; delta=` + strconv.QuoteToASCII(strings.Join(request.Deltas, ",")) + ` "message/rfc822"; q=0.5)`
		}
		if w.header["Accept-Events"] == nil {
			w.header.Set("Accept-Events", `"prep"`+params+", PREP"+params+"; q=0.5")
		}
		w.lastID = w.header.Get("Last-Event-ID")
		w.header.Del("Last-Event-ID")
		if err := c.reconnectLoop(ctx, &w.session, func() error { return w.connect(ctx, request.URL) }); err != nil {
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
	if err := checkEvents(resp.Header); err != nil {
		return err
	}
	switch err := w.read(resp); {
	case errors.Is(err, multipart.ErrTooLarge):
		return w.tooLarge()
	case errors.Is(err, multipart.ErrMalformed):
		return invalid(err.Error())
	default:
		return err
	}
}

func eventFields(h http.Header) map[string]sfv.Item {
	members, _ := sfv.ParseDictionary(strings.Join(h["Events"], ","))
	return members
}

// checkEvents refuses a reply that has no notifications, or those of another protocol.
func checkEvents(h http.Header) error {
	if h["Events"] == nil {
		return invalid("the resource does not offer Per Resource Events")
	}
	events := eventFields(h)
	status, err := strconv.Atoi(events["status"].Text)
	switch {
	case !strings.EqualFold(events["protocol"].Text, "prep"), err != nil:
		return invalid(fmt.Sprintf("the Events header %.200q is not one of Per Resource Events", h.Get("Events")))
	case status != http.StatusOK:
		return &Error{Status: status, Message: "the resource sends no notifications"}
	}
	return nil
}

func boundaryOf(contentType string) (string, error) {
	kind, params, _ := mime.ParseMediaType(contentType)
	if !strings.HasPrefix(kind, "multipart/") || params["boundary"] == "" {
		return "", invalid(fmt.Sprintf("the stream is %q, not multipart", contentType))
	}
	return params["boundary"], nil
}

// read reads one reply to its end. It always returns an error.
func (w *watcher) read(resp *http.Response) error {
	boundary, err := boundaryOf(resp.Header.Get("Content-Type"))
	if err != nil {
		return err
	}
	composite := mediaType(resp.Header.Get("Content-Type")) == "multipart/mixed"
	if !composite && w.opened && w.lastID == "" {
		return fmt.Errorf("%w: %w", invalid("the server neither resumes nor sends the representation again"), mercure.ErrGap)
	}
	w.markAccepted()
	resuming := w.lastID != ""
	if w.lastID == "*" {
		w.lastID = "" // it means "from now", so a later connection would skip what came between
	}
	stream := multipart.NewReader(resp.Body, boundary, w.maxBytes)
	if composite {
		err = w.readRepresentation(stream, resp.Header, resuming)
	}
	for err == nil {
		err = w.readNotification(stream)
	}
	return err
}

// readRepresentation yields the first part, and enters the multipart of notifications in the second.
func (w *watcher) readRepresentation(stream *multipart.Reader, reply http.Header, resuming bool) error {
	header, body, err := stream.Next()
	if err != nil {
		return err
	}
	// When the client is resuming, an empty first part means that the representation was left out.
	if !resuming || len(body) > 0 || header.Get("Content-Length") == "0" {
		for _, name := range []string{"Etag", "Last-Modified"} {
			if header[name] == nil && reply[name] != nil {
				header[name] = reply[name]
			}
		}
		w.lastID = ""
		if !w.yield(Message{true, http.Header(header), body}, nil) {
			return errDone
		}
	}
	header, err = stream.Header()
	if err != nil {
		return err
	}
	boundary, err := boundaryOf(header.Get("Content-Type"))
	stream.Enter(boundary)
	return err
}

func (w *watcher) readNotification(stream *multipart.Reader) error {
	header, body, err := stream.Next()
	if err != nil || len(bytes.TrimSpace(body)) == 0 { // an empty part is a heartbeat
		return err
	}
	if kind := mediaType(header.Get("Content-Type")); kind == "" || kind == "message/rfc822" {
		header, body, err = multipart.Split(body)
	}
	if err != nil {
		return invalid("a notification is not a valid message")
	}
	w.lastID = header.Get("Event-ID")
	if !w.yield(Message{false, http.Header(header), body}, nil) || header.Get("Method") == http.MethodDelete {
		return errDone
	}
	return nil
}
