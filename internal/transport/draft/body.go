package draft

import (
	"io"
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/fault"
)

// ReadForm returns the text of a request's form body.
func ReadForm(r *http.Request, limit int) (string, error) {
	contentType := r.Header.Get("Content-Type")
	mediaType, params, _ := strings.Cut(contentType, ";")
	encoding := r.Header.Get("Content-Encoding")
	switch {
	case contentType == "" && r.Method != http.MethodPost:
		return "", fault.Invalid.New("the request needs Content-Type: " + form.MediaType)
	case !strings.EqualFold(strings.TrimSpace(mediaType), form.MediaType):
		return "", fault.MediaType.New("the body must be " + form.MediaType + ", not " + fault.Quote(contentType))
	case encoding != "" && !strings.EqualFold(encoding, "identity"):
		return "", fault.MediaType.New("the body must not be compressed, and its Content-Encoding is " + fault.Quote(encoding))
	case r.ContentLength > int64(limit):
		return "", fault.TooLarge.Exceeds("the body's size", limit, "UpdateBytes")
	case r.Body == nil:
		return "", nil
	}
	body, err := readAll(io.LimitReader(r.Body, int64(limit)+1), r.ContentLength)
	switch {
	case err != nil:
		return "", fault.Invalid.Wrap("the body could not be read to its end", err)
	case len(body) > limit:
		return "", fault.TooLarge.Exceeds("the body's size", limit, "UpdateBytes")
	case len(body) == 0 && (r.ContentLength > 0 || len(r.PostForm) > 0):
		// PostForm is no substitute: it drops the fields that it cannot parse, and one of those may be
		// what restricts the update.
		return "", fault.Internal.New("middleware has read the body, as ParseForm and FormValue do; mount the hub outside it")
	}
	// A byte-order mark would hide the first field, which may be "private".
	text := strings.TrimPrefix(string(body), "\ufeff")
	return text, checkCharset(text, params)
}

// checkCharset refuses a form that declares a charset other than UTF-8 and also has a value that is not
// valid UTF-8. Many clients declare a charset that they do not use, so the declaration alone proves
// nothing.
func checkCharset(text, params string) error {
	_, charset, _ := strings.Cut(strings.ToLower(params), "charset=")
	if charset == "" || strings.Contains(charset, "utf-8") {
		return nil
	}
	for _, value := range form.Fields(text) {
		if !utf8.ValidString(value) {
			return fault.Invalid.New("the form must be in UTF-8, and its charset is " + fault.Quote(charset))
		}
	}
	return nil
}

// readAll reads a body. It trusts a small declared length, which saves growing a buffer.
func readAll(r io.Reader, length int64) ([]byte, error) {
	if length <= 0 || length > 16<<10 {
		return io.ReadAll(r)
	}
	body := make([]byte, length)
	n, err := io.ReadFull(r, body)
	if n == 0 && err == io.EOF {
		return nil, nil
	}
	return body, err
}
