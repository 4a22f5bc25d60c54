package token

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// An object is the members of a JSON object. It is a map, since a struct would match names
// in any letter case. Of a repeated name it has the last, as RFC 7519 asks.
type object map[string]json.RawMessage

func parseObject(text []byte) (o object, ok bool) {
	ok = utf8.Valid(text) && json.Unmarshal(text, &o) == nil && o != nil
	return o, ok
}

// A kind is a JSON type, as a message names it.
type kind string

const (
	isNull    kind = "null"
	isObject  kind = "an object"
	isArray   kind = "an array"
	isText    kind = "a string"
	isBoolean kind = "a boolean"
	isNumber  kind = "a number"
)

// kindOf takes a valid value with no space before it. One that is absent counts as null.
func kindOf(value json.RawMessage) kind {
	if len(value) == 0 {
		return isNull
	}
	switch value[0] {
	case 'n':
		return isNull
	case '{':
		return isObject
	case '[':
		return isArray
	case '"':
		return isText
	case 't', 'f':
		return isBoolean
	}
	return isNumber
}

// textOf returns the string that a value is, or "" if it is none.
func textOf(value json.RawMessage) (text string) {
	if kindOf(value) == isText && !bytes.ContainsRune(value, '\\') {
		return string(value[1 : len(value)-1])
	}
	_ = json.Unmarshal(value, &text)
	return text
}

// isEmpty reports whether a value is {} or []. PHP and Lua have one value for both, so
// either may be written for the other.
func isEmpty(value json.RawMessage) bool {
	k := kindOf(value)
	return (k == isObject || k == isArray) && len(bytes.TrimSpace(value[1:])) == 1
}

func (o object) has(name string) bool { return kindOf(o[name]) != isNull }

// raw returns a member's JSON, or nil.
func (o object) raw(name string) json.RawMessage {
	if !o.has(name) {
		return nil
	}
	return o[name]
}

// reader reads members of a given type, and keeps the first error. An absent
// member is the zero value.
type reader struct{ err error }

func (r *reader) fail(name, problem string) {
	if r.err == nil {
		r.err = fmt.Errorf("%q %s", name, problem)
	}
}

// member returns nil for one that is absent, or of another kind.
func (r *reader) member(o object, name string, fits kind, want string) json.RawMessage {
	value := o.raw(name)
	if value != nil && kindOf(value) != fits {
		r.fail(name, "must be "+want+", and is "+string(kindOf(value)))
		return nil
	}
	return value
}

// name returns an identifier, which may be written as a number. All of a whole
// number's digits are kept, and 2.0 is "2".
func (r *reader) name(o object, name string) string {
	if kindOf(o[name]) != isNumber {
		return r.text(o, name)
	}
	number := string(o[name])
	digits, fraction, _ := strings.Cut(number, ".")
	if strings.ContainsAny(number, "eE") || strings.Trim(fraction, "0") != "" {
		return strconv.FormatFloat(floatOf(o[name]), 'f', -1, 64)
	}
	return digits
}

// floatOf takes a number. One that is too large is an infinity.
func floatOf(number json.RawMessage) float64 {
	f, _ := strconv.ParseFloat(string(number), 64)
	return f
}

func (r *reader) text(o object, name string) string {
	if value := r.member(o, name, isText, string(isText)); value != nil {
		return textOf(value)
	}
	return ""
}

func (r *reader) object(o object, name string) object {
	if isEmpty(o[name]) {
		return nil
	}
	member, _ := parseObject(r.member(o, name, isObject, string(isObject)))
	return member
}

// list returns the elements of an array, which must all be of one kind.
func (r *reader) list(o object, name string, fits kind, want string) (elements []json.RawMessage) {
	if isEmpty(o[name]) || r.member(o, name, isArray, want) == nil {
		return nil
	}
	_ = json.Unmarshal(o[name], &elements) // it is a valid array
	for _, element := range elements {
		if kindOf(element) != fits {
			r.fail(name, "must be "+want+", and holds "+string(kindOf(element)))
			return nil
		}
	}
	return elements
}

func (r *reader) texts(o object, name string) (list []string) {
	for _, element := range r.list(o, name, isText, "an array of strings") {
		list = append(list, textOf(element))
	}
	return list
}

func (r *reader) objects(o object, name string) (list []object) {
	for _, element := range r.list(o, name, isObject, "an array of objects") {
		member, _ := parseObject(element)
		list = append(list, member)
	}
	return list
}

// time returns the zero Time only for a member that is absent: "exp":0 is 1970.
func (r *reader) time(o object, name string) time.Time {
	const year9999 = 253402300799
	var seconds json.RawMessage
	if kindOf(o[name]) == isText { // some libraries put the number in quotes
		_ = json.Unmarshal([]byte(textOf(o[name])), &seconds)
	}
	if kindOf(seconds) != isNumber {
		seconds = r.member(o, name, isNumber, "a number of seconds")
	}
	if seconds == nil {
		return time.Time{}
	}
	return time.UnixMilli(int64(1000 * min(max(floatOf(seconds), 0), year9999)))
}

func (r *reader) audiences(o object) []string {
	if kindOf(o["aud"]) == isText {
		return []string{textOf(o["aud"])}
	}
	return r.texts(o, "aud")
}
