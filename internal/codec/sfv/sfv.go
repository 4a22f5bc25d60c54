// Package sfv reads the Structured Fields (RFC 9651) of Per Resource Events. That
// draft adds one thing, which libraries refuse: a parameter's value may be an inner list.
package sfv

import (
	"net/url"
	"regexp"
	"strings"
	"unicode/utf8"
)

// An Item is an item or an inner list. The zero Item is an absent one.
type Item struct {
	Kind   Kind
	Text   string // set for the kinds Text and Other
	List   []Item // set for the kind List
	Params map[string]Item
}

// A Kind is the type of an Item, as far as callers tell types apart.
type Kind uint8

// The kinds of Item.
const (
	Absent Kind = iota
	Text        // a string or a token
	List        // an inner list
	Other       // a number, boolean, date, byte sequence or display string, as written
)

// True is the Text of a parameter that has no value.
const True = "?1"

const (
	lower      = "abcdefghijklmnopqrstuvwxyz"
	letters    = lower + "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	digits     = "0123456789"
	tokenChars = letters + digits + "!#$%&'*+-.^_`|~:/"

	maxBytes = 4096 // the length limit of a field
	maxDepth = 3    // the nesting limit of lists in the parameters of lists
)

// otherItem matches an item of kind Other at the start of the text. The unmatched rest of a malformed
// item, such as the ".4" of "1..4", is not a delimiter, so the field fails to parse.
var otherItem = regexp.MustCompile(`^(?:` +
	`-?\d{1,12}\.\d{1,3}|@?-?\d{1,15}|\?[01]` +
	`|:(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}={0,2}|[A-Za-z0-9+/]{3}=?)?:` +
	`|%"(?:[ !#$&-~]|%[0-9a-f]{2})*")`)

// ParseList parses a list. If any part is invalid, it returns no items and false.
func ParseList(field string) (items []Item, ok bool) {
	return (&parser{}).list(field)
}

// ParseAccept reads what an Accept header would hold. That is much like a list, but
// allows values such as 1.0.2, and blanks before a parameter.
func ParseAccept(field string) (items []Item, ok bool) {
	return (&parser{acceptSyntax: true}).list(field)
}

// ParseDictionary parses a dictionary. If any part is invalid, it returns no members and false.
func ParseDictionary(field string) (members map[string]Item, ok bool) {
	p := &parser{}
	members = map[string]Item{}
	p.members(field, func() {
		key := p.key()
		if p.consume("=") {
			members[key] = p.item(0)
		} else {
			members[key] = Item{Kind: Other, Text: True, Params: p.params(0)}
		}
	})
	if p.failed {
		return nil, false
	}
	return members, true
}

type parser struct {
	rest         string // what is still to be read
	acceptSyntax bool   // allow the looser syntax of ParseAccept
	failed       bool   // once set, it stays set
}

func (p *parser) list(field string) (items []Item, ok bool) {
	p.members(field, func() { items = append(items, p.item(0)) })
	if p.failed {
		return nil, false
	}
	return items, true
}

// members calls read at the start of each member of the field.
func (p *parser) members(field string, read func()) {
	p.rest = strings.Trim(field, " \t")
	p.require(len(field) <= maxBytes)
	for !p.failed {
		read()
		p.consumeRun(" \t")
		if p.rest == "" {
			return
		}
		p.require(p.consume(","))
		p.consumeRun(" \t")
	}
}

func (p *parser) require(ok bool) {
	if !ok {
		p.failed = true
	}
}

func (p *parser) consume(prefix string) (ok bool) {
	p.rest, ok = strings.CutPrefix(p.rest, prefix)
	return ok
}

func (p *parser) startsWith(set string) bool {
	return p.rest != "" && strings.IndexByte(set, p.rest[0]) >= 0
}

// consumeRun consumes and returns the longest run of characters from the set.
func (p *parser) consumeRun(set string) string {
	before := p.rest
	p.rest = strings.TrimLeft(p.rest, set)
	return before[:len(before)-len(p.rest)]
}

func (p *parser) key() string {
	p.require(p.startsWith(lower + "*"))
	return p.consumeRun(lower + digits + "_-.*")
}

func (p *parser) item(depth int) Item {
	it := p.value(depth)
	if p.acceptSyntax {
		p.consumeRun(" \t")
	}
	it.Params = p.params(depth)
	return it
}

func (p *parser) params(depth int) (params map[string]Item) {
	for !p.failed && p.consume(";") {
		p.consumeRun(" ")
		key, value := p.key(), Item{Kind: Other, Text: True}
		if p.consume("=") {
			value = p.value(depth)
		}
		if params == nil {
			params = map[string]Item{}
		}
		params[key] = value
	}
	return params
}

func (p *parser) value(depth int) Item {
	switch {
	case depth < maxDepth && p.consume("("):
		return p.innerList(depth)
	case p.consume(`"`):
		return Item{Kind: Text, Text: p.quoted()}
	case p.startsWith(letters + "*"):
		return Item{Kind: Text, Text: p.consumeRun(tokenChars)}
	case p.acceptSyntax && p.startsWith(tokenChars):
		return Item{Kind: Other, Text: p.consumeRun(tokenChars)}
	}
	text := otherItem.FindString(p.rest)
	p.require(text != "")
	p.consume(text)
	if display, ok := strings.CutPrefix(text, "%"); ok {
		decoded, err := url.PathUnescape(display)
		p.require(err == nil && utf8.ValidString(decoded))
	}
	return Item{Kind: Other, Text: text}
}

// innerList reads what follows an opening parenthesis.
func (p *parser) innerList(depth int) Item {
	list := Item{Kind: List}
	p.consumeRun(" ")
	for !p.failed && !p.consume(")") {
		p.require(!p.startsWith("("))
		list.List = append(list.List, p.item(depth+1))
		p.require(p.startsWith(" )"))
		p.consumeRun(" ")
	}
	return list
}

// quoted reads what follows an opening quote.
func (p *parser) quoted() string {
	var b strings.Builder
	for !p.consume(`"`) {
		if p.consume(`\`) {
			p.require(p.startsWith(`"\`))
		}
		p.require(p.rest != "" && p.rest[0] >= ' ' && p.rest[0] <= '~')
		if p.failed {
			break
		}
		b.WriteByte(p.rest[0])
		p.rest = p.rest[1:]
	}
	return b.String()
}
