package prep

import "strings"

// An item is a Structured Fields item or inner list, with one extension that
// PREP makes and libraries refuse: a parameter's value may be an inner list.
type item struct {
	kind   kind
	text   string
	list   []item
	params map[string]item
}

type kind uint8

const (
	kindAbsent kind = iota
	kindText        // a string or a token
	kindList
	kindOther // a number, boolean, date or byte sequence, as written
)

const (
	lower    = "abcdefghijklmnopqrstuvwxyz"
	letters  = lower + "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	digits   = "0123456789"
	maxField = 4096
)

// parseList reads a whole field, or nothing.
func parseList(field string) (items []item, ok bool) {
	p := parser{rest: strings.Trim(field, " \t"), failed: len(field) > maxField}
	for !p.failed {
		items = append(items, p.item(0))
		if p.span(" \t"); p.rest == "" {
			break
		}
		p.expect(",")
		p.span(" \t")
	}
	return items, !p.failed
}

type parser struct {
	rest   string
	failed bool
}

func (p *parser) accept(prefix string) (ok bool) {
	p.rest, ok = strings.CutPrefix(p.rest, prefix)
	return ok
}

func (p *parser) expect(prefix string) { p.failed = !p.accept(prefix) || p.failed }

func (p *parser) startsWith(set string) bool {
	return p.rest != "" && strings.IndexByte(set, p.rest[0]) >= 0
}

// span takes the longest run of characters from the set.
func (p *parser) span(set string) string {
	before := p.rest
	p.rest = strings.TrimLeft(p.rest, set)
	return before[:len(before)-len(p.rest)]
}

func (p *parser) item(depth int) item {
	it := p.value(depth)
	for !p.failed && p.accept(";") {
		p.span(" ")
		p.failed = !p.startsWith(lower + "*")
		key, value := p.span(lower+digits+"_-.*"), item{kind: kindOther, text: "?1"}
		if p.accept("=") {
			value = p.value(depth)
		}
		if it.params == nil {
			it.params = map[string]item{}
		}
		it.params[key] = value
	}
	return it
}

func (p *parser) value(depth int) item {
	switch {
	case depth < 3 && p.accept("("):
		it := item{kind: kindList}
		for p.span(" "); !p.failed && !p.accept(")"); p.span(" ") {
			it.list = append(it.list, p.item(depth+1))
			p.failed = p.failed || !p.startsWith(" )")
		}
		return it
	case p.accept(`"`):
		return item{kind: kindText, text: p.quoted()}
	case p.startsWith(letters + "*"):
		return item{kind: kindText, text: p.span(letters + digits + "!#$%&'*+-.^_`|~:/")}
	case p.startsWith(digits + "-?@:"):
		return item{kind: kindOther, text: p.span(letters + digits + "-?@:.+/=")}
	}
	p.failed = true
	return item{}
}

func (p *parser) quoted() string {
	var b strings.Builder
	for !p.accept(`"`) {
		if escaped := p.accept(`\`); p.rest == "" || p.rest[0] < ' ' || p.rest[0] > '~' || escaped && !p.startsWith(`"\`) {
			p.failed = true
			break
		}
		b.WriteByte(p.rest[0])
		p.rest = p.rest[1:]
	}
	return b.String()
}
