package doclinks

import (
	"bytes"
	"net/url"
	"slices"

	"golang.org/x/net/html"
	"golang.org/x/net/html/charset"
)

func decodeHTML(page []byte, contentType string) []byte {
	_, label, _ := charset.DetermineEncoding(page, contentType)
	return decode(page, label)
}

// A head is what has been read of a page.
type head struct {
	links     []Link
	base      *string // of the first base element that has one, which is for all links
	templates int     // how many are open; what they hold is no part of the page
	noscript  bool    // one is open; pages put images there, which do not end the head
	raw       bool    // an element is open that has text of its own, such as a title
	closed    bool    // its end tag has come; browsers still put some elements in it
}

func htmlLinks(address *url.URL, page []byte) []Link {
	var h head
	tokens := html.NewTokenizer(bytes.NewReader(page))
	for more := true; more; {
		switch tokens.Next() {
		case html.StartTagToken, html.SelfClosingTagToken:
			tag := tokens.Token()
			more = h.start(tag)
			if tag.Data == "noscript" {
				tokens.NextIsNotRawText()
			}
		case html.EndTagToken:
			more = h.end(tokens.Token().Data)
		case html.TextToken: // the body needs no start tag
			more = h.raw || h.noscript || h.templates > 0 || len(bytes.Trim(tokens.Text(), " \t\r\n\f\ufeff")) == 0
		case html.ErrorToken:
			more = false
		default:
		}
	}
	if h.base != nil {
		address = rebase(address, *h.base)
	}
	for i := range h.links {
		h.links[i].Base = address
	}
	return h.links
}

// start takes in a start tag, and reports whether the head goes on.
func (h *head) start(tag html.Token) bool {
	if tag.Data == "template" {
		h.templates++
	}
	if h.templates > 0 {
		return true
	}
	attributes := map[string]string{}
	for _, a := range slices.Backward(tag.Attr) { // the first of a name counts
		attributes[a.Key] = a.Val
	}
	switch tag.Data {
	case "link":
		h.links = append(h.links, newLink(nil, attributes))
	case "base":
		if href, ok := attributes["href"]; ok && h.base == nil {
			h.base = &href
		}
	case "noscript":
		h.noscript = true
		return !h.closed
	case "title", "style", "script", "noframes":
		h.raw = true
	case "html", "head", "meta", "basefont", "bgsound":
	case "body":
		return false
	default:
		return h.noscript
	}
	return true
}

// end takes in an end tag, and reports whether the head goes on.
func (h *head) end(name string) bool {
	h.raw = false
	if name == "template" {
		h.templates = max(h.templates-1, 0)
	}
	if h.templates > 0 {
		return true
	}
	switch name {
	case "noscript":
		h.noscript = false
	case "head":
		h.closed = true
	case "body", "html", "br":
		return false
	}
	return true
}
