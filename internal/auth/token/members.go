package token

import (
	"bytes"
	"encoding/json"
	"iter"
	"slices"
	"unicode/utf8"
)

// An object is the members of a JSON object, in order. A struct would match names in any
// letter case, and filling maps took a tenth of the time that accepting a subscriber takes.
// So encoding/json validates the text and decodes its escapes, and this file only splits it.
type object []member

// A member's name is decoded. Its value is a part of the text that was parsed.
type member struct {
	name  []byte
	value json.RawMessage
}

func parseObject(text []byte) (o object, ok bool) {
	if !utf8.Valid(text) || !json.Valid(text) {
		return nil, false
	}
	text = bytes.TrimSpace(text)
	if kindOf(text) != isObject {
		return nil, false
	}
	return membersOf(text), true
}

// membersOf splits an object, which must be valid JSON with no surrounding space.
func membersOf(text json.RawMessage) object {
	const typicalMembers = 6
	o := make(object, 0, typicalMembers)
	var name []byte
	isName := true
	for item := range itemsOf(text) {
		if isName {
			name = unquote(item)
		} else {
			o = append(o, member{name, item})
		}
		isName = !isName
	}
	return o
}

// get returns a member's value, or nil. If the name is repeated, the last value wins, as RFC 7519
// requires.
func (o object) get(name string) json.RawMessage {
	for _, m := range slices.Backward(o) {
		if string(m.name) == name {
			return m.value
		}
	}
	return nil
}

// itemsOf splits an array or object at its top-level commas and colons. It yields an array's elements,
// or an object's names and values alternately. The text must be valid JSON with no surrounding space.
func itemsOf(text json.RawMessage) iter.Seq[json.RawMessage] {
	return func(yield func(json.RawMessage) bool) {
		inside := text[1 : len(text)-1]
		for len(inside) > 0 {
			end := itemEnd(inside)
			item := bytes.TrimSpace(inside[:end])
			if len(item) == 0 || !yield(item) {
				return
			}
			inside = inside[min(end+1, len(inside)):]
		}
	}
}

// itemEnd returns the index of the first comma or colon outside strings and brackets, or len(text) if
// there is none.
func itemEnd(text []byte) int {
	depth, quoted := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\':
			i++
		case quoted:
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		case (c == ',' || c == ':') && depth == 0:
			return i
		}
	}
	return len(text)
}

// unquote decodes a JSON string, which must be valid.
func unquote(value json.RawMessage) []byte {
	if bytes.IndexByte(value, '\\') < 0 {
		return value[1 : len(value)-1]
	}
	var text string
	_ = json.Unmarshal(value, &text)
	return []byte(text)
}
