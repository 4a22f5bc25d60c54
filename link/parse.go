package link

import (
	"encoding/json"
	"net/url"
	"strings"
	"unicode/utf8"
)

// Parse parses the values of Link headers, such as those from Header.Values("Link"). It
// skips text that is not a link. If a hint or an attribute is invalid, Parse skips it and
// keeps the rest of the link. The old relation type "https://git.io/mercure" is returned as
// "mercure", its registered name.
func Parse(values ...string) []Link {
	var links []Link
	for _, value := range values {
		for s := (scanner{rest: value}); s.rest != ""; s.accept(',') {
			if l, ok := s.link(); ok {
				links = append(links, l)
			}
			s.skipTo(",")
		}
	}
	return links
}

type scanner struct {
	rest string
	// jsonFailed is set once a value has failed to parse as JSON. An attempt may scan to the end of
	// the header, so it is not repeated.
	jsonFailed bool
}

// accept skips blanks, then c if it is next.
func (s *scanner) accept(c byte) (ok bool) {
	s.rest, ok = strings.CutPrefix(strings.TrimLeft(s.rest, " \t\r\n"), string(c))
	return ok
}

// until returns the text before the first of the delimiters.
func (s *scanner) until(delimiters string) string {
	i := strings.IndexAny(s.rest, delimiters)
	if i < 0 {
		i = len(s.rest)
	}
	text := s.rest[:i]
	s.rest = s.rest[i:]
	return strings.TrimSpace(text)
}

// skipTo stops at a delimiter outside quotes.
func (s *scanner) skipTo(delimiters string) {
	for s.until(delimiters + `"`); s.accept('"'); s.until(delimiters + `"`) {
		s.quoted()
	}
}

// quoted reads what follows an opening quote.
func (s *scanner) quoted() string {
	var b strings.Builder
	i := 0
	for ; i < len(s.rest) && s.rest[i] != '"'; i++ {
		if s.rest[i] == '\\' && i+1 < len(s.rest) {
			i++
		}
		b.WriteByte(s.rest[i])
	}
	s.rest = s.rest[min(i+1, len(s.rest)):]
	return b.String()
}

// value reads what follows an equals sign. Early Mercure drafts show a key set there,
// as JSON with no quotes around it.
func (s *scanner) value() string {
	if s.accept('"') {
		return s.quoted()
	}
	if strings.HasPrefix(s.rest, "{") && !s.jsonFailed {
		var object json.RawMessage
		if json.NewDecoder(strings.NewReader(s.rest)).Decode(&object) == nil {
			s.rest = s.rest[len(object):]
			return string(object)
		}
		s.jsonFailed = true
	}
	return s.until(";,")
}

func (s *scanner) link() (l Link, ok bool) {
	if !s.accept('<') {
		return l, false
	}
	l.Target = s.until(">")
	if !s.accept('>') {
		return l, false
	}
	plain, extended := url.Values{}, url.Values{}
	for s.skipTo(";,"); s.accept(';'); s.skipTo(";,") {
		name, value := strings.ToLower(s.until("=;,")), ""
		if s.accept('=') {
			value = s.value()
		}
		name, starred := strings.CutSuffix(name, "*")
		switch {
		case !isToken(name) || strings.HasSuffix(name, "*"):
		case !starred:
			plain.Add(name, strings.ToValidUTF8(value, "\ufffd"))
		default:
			if text, ok := decodeExtended(value); ok {
				extended.Add(name, text)
			}
		}
	}
	for rel := range strings.FieldsSeq(strings.ToLower(plain.Get("rel"))) {
		if rel == "https://git.io/mercure" {
			rel = "mercure"
		}
		if printable(rel) {
			l.Rel = append(l.Rel, rel)
		}
	}
	for name, values := range extended {
		plain[name] = values
	}
	delete(plain, "rel")
	for name, values := range plain {
		switch {
		case name == acceptQuery:
			l.Hints.read(name, values[0])
			if l.Hints.AcceptQuery != nil {
				delete(plain, name)
			}
		case isReserved(name):
			l.Hints.read(name, values[0])
			delete(plain, name)
		case isSingleValued(name):
			plain[name] = values[:1] // RFC 8288: only the first counts
		}
	}
	if len(plain) > 0 {
		l.Params = plain
	}
	return l, len(l.Rel) > 0
}

// decodeExtended reads charset'language'text (RFC 8187).
func decodeExtended(value string) (string, bool) {
	parts := strings.SplitN(value, "'", 3)
	if len(parts) != 3 {
		return "", false
	}
	text, err := url.PathUnescape(parts[2])
	if strings.EqualFold(parts[0], "ISO-8859-1") {
		runes := make([]rune, len(text))
		for i := range len(text) {
			runes[i] = rune(text[i])
		}
		return string(runes), err == nil
	}
	return text, err == nil && strings.EqualFold(parts[0], "UTF-8") && utf8.ValidString(text)
}
