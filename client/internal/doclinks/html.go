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

// A headParser holds the state of reading a page's head.
type headParser struct {
	links         []Link
	base          *string // the href of the first base element that has one; it applies to all links
	openTemplates int     // the number of open template elements, whose content is not part of the page
	inNoscript    bool    // a noscript element is open; pages put images there, which do not end the head
	inRawText     bool    // an element that holds raw text, such as title, is open
	closed        bool    // the head's end tag was read; browsers still move some later elements into the head
}

func htmlLinks(address *url.URL, page []byte) []Link {
	var h headParser
	tokens := html.NewTokenizer(bytes.NewReader(page))
	for more := true; more; {
		switch tokens.Next() {
		case html.StartTagToken, html.SelfClosingTagToken:
			tag := tokens.Token()
			more = h.startTag(tag)
			if tag.Data == "noscript" {
				tokens.NextIsNotRawText()
			}
		case html.EndTagToken:
			more = h.endTag(tokens.Token().Data)
		case html.TextToken: // text starts the body, even without a body tag
			more = h.inRawText || h.inNoscript || h.openTemplates > 0 || len(bytes.Trim(tokens.Text(), " \t\r\n\f\ufeff")) == 0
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

// startTag handles a start tag, and reports whether the head continues.
func (h *headParser) startTag(tag html.Token) bool {
	if tag.Data == "template" {
		h.openTemplates++
	}
	if h.openTemplates > 0 {
		return true
	}
	attributes := map[string]string{}
	for _, a := range slices.Backward(tag.Attr) { // the first attribute with a name wins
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
		h.inNoscript = true
		return !h.closed
	case "title", "style", "script", "noframes":
		h.inRawText = true
	case "html", "head", "meta", "basefont", "bgsound":
	case "body":
		return false
	default:
		return h.inNoscript
	}
	return true
}

// endTag handles an end tag, and reports whether the head continues.
func (h *headParser) endTag(name string) bool {
	h.inRawText = false
	if name == "template" {
		h.openTemplates = max(h.openTemplates-1, 0)
	}
	if h.openTemplates > 0 {
		return true
	}
	switch name {
	case "noscript":
		h.inNoscript = false
	case "head":
		h.closed = true
	case "body", "html", "br":
		return false
	}
	return true
}
