package doclinks

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"maps"
	"net/url"
	"regexp"
	"strings"
)

const (
	atomNamespace  = "http://www.w3.org/2005/Atom"
	xhtmlNamespace = "http://www.w3.org/1999/xhtml"
	xmlNamespace   = "http://www.w3.org/XML/1998/namespace"

	// ianaRelationPrefix starts the long name that Atom allows for each registered relation.
	ianaRelationPrefix = "http://www.iana.org/assignments/relation/"
)

var (
	declaration = regexp.MustCompile(`^\s*<\?xml[^>]*\sencoding\s*=\s*["']([^"']+)`)
	entity      = regexp.MustCompile(`<!ENTITY\s+([\w.-]+)\s+(?:"([^"]*)"|'([^']*)')`)
)

// decodeXML picks the encoding from the byte order mark, then the label, then the declaration (RFC 7303).
func decodeXML(document []byte, label string) []byte {
	switch text := string(document[:min(len(document), 3)]); {
	case text == "\ufeff":
		label = "utf-8"
	case strings.HasPrefix(text, "\xff\xfe"), strings.HasPrefix(text, "<\x00"):
		label = "utf-16le"
	case strings.HasPrefix(text, "\xfe\xff"), strings.HasPrefix(text, "\x00<"):
		label = "utf-16be"
	case label == "":
		if found := declaration.FindSubmatch(document); found != nil {
			label = string(found[1])
		}
	}
	return decode(document, label)
}

// xmlLinks returns a document's links, and reports whether the part that can hold them is well formed.
func xmlLinks(address *url.URL, document []byte) (links []Link, wellFormed bool) {
	decoder := xml.NewDecoder(bytes.NewReader(document))
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	decoder.Entity = maps.Clone(xml.HTMLEntity)
	bases := []*url.URL{address} // followed by the base URL of each open element
	references := bytes.Count(document, []byte("&"))
	var isXHTML bool // false for a feed
	for expansion := 0; expansion <= MaxExpansion; {
		token, err := decoder.Token()
		if err != nil {
			return links, errors.Is(err, io.EOF)
		}
		switch token := token.(type) {
		case xml.Directive:
			declareEntities(decoder.Entity, token, references)
		case xml.EndElement:
			bases = bases[:len(bases)-1]
		case xml.StartElement:
			base, attributes := readAttributes(token, bases[len(bases)-1])
			if base != bases[len(bases)-1] {
				expansion += len(base.String())
			}
			name, root := token.Name, len(bases) == 1
			if root {
				isXHTML = name.Local == "html"
			}
			switch {
			case isXHTML && name.Local == "body":
				return links, true
			case root, isXHTML && name.Local == "head", !isXHTML && name.Local == "channel":
				bases = append(bases, base)
				continue
			case name.Local == "link" && (name.Space == atomNamespace || isXHTML && (name.Space == xhtmlNamespace || name.Space == "")):
				attributes["rel"] = strings.TrimPrefix(attributes["rel"], ianaRelationPrefix)
				links = append(links, newLink(base, attributes))
			case isXHTML && name.Local == "base" && attributes["href"] != "" && bases[0] == address:
				bases[0] = rebase(address, attributes["href"])
				bases[len(bases)-1] = bases[0]
				for i := range links {
					links[i].Base = bases[0]
				}
			}
			if err := decoder.Skip(); err != nil {
				return links, false
			}
		}
	}
	return links, true
}

// readAttributes returns an element's base URL, and its attributes that have no namespace.
func readAttributes(element xml.StartElement, base *url.URL) (*url.URL, map[string]string) {
	attributes := map[string]string{}
	for _, a := range element.Attr {
		switch {
		case a.Name == xml.Name{Space: xmlNamespace, Local: "base"}:
			base = rebase(base, a.Value)
		case a.Name.Space == "" && a.Name.Local != "xmlns":
			attributes[a.Name.Local] = a.Value
		}
	}
	return base, attributes
}

// declareEntities adds a DOCTYPE's plain-text entities. It skips one that could add more than
// MaxExpansion bytes, given the document's number of references. No entity is ever fetched.
func declareEntities(entities map[string]string, doctype []byte, references int) {
	for _, found := range entity.FindAllSubmatch(doctype, -1) {
		if text := string(found[2]) + string(found[3]); len(text) <= MaxExpansion/max(references, 1) {
			entities[string(found[1])] = text
		}
	}
}
