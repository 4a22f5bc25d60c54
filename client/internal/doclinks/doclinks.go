// Package doclinks finds the links that a document has about itself: those in the head
// of an HTML or XHTML page, and at the top of an Atom or RSS feed. It goes no further,
// since a page's body and a feed's entries may hold other people's markup.
package doclinks

import (
	"bytes"
	"mime"
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/html/charset"
	"golang.org/x/text/encoding/charmap"
)

// MaxExpansion limits the bytes that a document's entities may add to it, and separately the bytes
// that its base URLs may add. Reading stops at the limit.
const MaxExpansion = 16 << 20

// A Link is a link element.
type Link struct {
	Href       string            // as written, without the white space that browsers ignore
	Base       *url.URL          // the URL that Href is relative to
	Attributes map[string]string // the attributes other than href
}

// Links returns the links of the document at a URL, in order.
func Links(address *url.URL, contentType string, document []byte) []Link {
	if contentType == "" {
		contentType, _, _ = strings.Cut(http.DetectContentType(document), ";")
	}
	kind, _, _ := strings.Cut(strings.ToLower(contentType), ";")
	kind = strings.TrimSpace(kind)
	switch {
	case kind == "text/html":
		return htmlLinks(address, decodeHTML(document, contentType))
	case strings.HasSuffix(kind, "xml"):
		_, params, _ := mime.ParseMediaType(contentType)
		links, wellFormed := xmlLinks(address, decodeXML(document, params["charset"]))
		if !wellFormed && kind == "application/xhtml+xml" {
			return htmlLinks(address, decodeHTML(document, contentType))
		}
		return links
	}
	return nil
}

func newLink(base *url.URL, attributes map[string]string) Link {
	href := cleanURL(attributes["href"])
	delete(attributes, "href")
	return Link{href, base, attributes}
}

var lineBreaks = strings.NewReplacer("\t", "", "\n", "", "\r", "")

// cleanURL removes the white space that browsers remove from a URL.
func cleanURL(text string) string { return lineBreaks.Replace(strings.TrimSpace(text)) }

// rebase resolves a reference against base. It returns base if the reference is invalid.
func rebase(base *url.URL, reference string) *url.URL {
	if u, err := base.Parse(cleanURL(reference)); err == nil {
		return u
	}
	return base
}

// decode returns a document in UTF-8, with no byte order mark.
func decode(document []byte, label string) []byte {
	encoding, name := charset.Lookup(label)
	if name == "windows-1252" {
		return decodeWindows1252(document)
	}
	if encoding != nil {
		if text, err := encoding.NewDecoder().Bytes(document); err == nil {
			document = text
		}
	}
	return bytes.ToValidUTF8(bytes.TrimPrefix(document, []byte("\ufeff")), []byte("\ufffd"))
}

// decodeWindows1252 decodes only the bytes that are not valid UTF-8. Documents are labelled Latin-1 by
// default or by mistake, and true Latin-1 text is hardly ever valid UTF-8.
func decodeWindows1252(document []byte) []byte {
	text := make([]byte, 0, len(document))
	for len(document) > 0 {
		r, size := utf8.DecodeRune(document)
		if size == 1 {
			r = charmap.Windows1252.DecodeByte(document[0])
		}
		text, document = utf8.AppendRune(text, r), document[size:]
	}
	return text
}
