package token

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// A kind is a JSON type, worded as in error messages.
type kind string

const (
	isNull    kind = "null"
	isObject  kind = "an object"
	isArray   kind = "an array"
	isText    kind = "a string"
	isBoolean kind = "a boolean"
	isNumber  kind = "a number"
)

// kindOf returns the type of a value, which must be valid JSON with no leading space. An absent value
// counts as null.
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

// textOf decodes a JSON string. It returns "" for any other type.
func textOf(value json.RawMessage) string {
	if kindOf(value) != isText {
		return ""
	}
	return string(unquote(value))
}

// isEmpty reports whether a value is {} or []. PHP and Lua have one value for both, so
// either may be written for the other.
func isEmpty(value json.RawMessage) bool {
	k := kindOf(value)
	return (k == isObject || k == isArray) && len(bytes.TrimSpace(value[1:])) == 1
}

func (o object) has(name string) bool { return kindOf(o.get(name)) != isNull }

// raw returns a copy of a member's JSON, or nil.
func (o object) raw(name string) json.RawMessage {
	if !o.has(name) {
		return nil
	}
	return bytes.Clone(o.get(name))
}

// reader reads members of a given type, and keeps the first error. An absent
// member is the zero value.
type reader struct{ err error }

func (r *reader) fail(name, problem string) {
	if r.err == nil {
		r.err = fmt.Errorf("%q %s", name, problem)
	}
}

// member returns a member's value, or nil if it is absent or of another kind. Another kind is also
// recorded as an error.
func (r *reader) member(o object, name string, wantKind kind, want string) json.RawMessage {
	value := o.get(name)
	found := kindOf(value)
	if found == wantKind {
		return value
	}
	if found != isNull {
		r.fail(name, "must be "+want+", and is "+string(found))
	}
	return nil
}

// identifier returns a member that may be written as a string or a number. All of a whole number's
// digits are kept, and 2.0 is "2".
func (r *reader) identifier(o object, identifier string) string {
	if kindOf(o.get(identifier)) != isNumber {
		return r.text(o, identifier)
	}
	number := string(o.get(identifier))
	digits, fraction, _ := strings.Cut(number, ".")
	if strings.ContainsAny(number, "eE") || strings.Trim(fraction, "0") != "" {
		return strconv.FormatFloat(floatOf(o.get(identifier)), 'f', -1, 64)
	}
	return digits
}

// floatOf parses a JSON number. A number that is too large becomes an infinity.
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
	if isEmpty(o.get(name)) {
		return nil
	}
	if value := r.member(o, name, isObject, string(isObject)); value != nil {
		return membersOf(value)
	}
	return nil
}

// list returns the elements of an array, which must all be of one kind.
func (r *reader) list(o object, name string, wantKind kind, want string) (elements []json.RawMessage) {
	if isEmpty(o.get(name)) || r.member(o, name, isArray, want) == nil {
		return nil
	}
	for element := range itemsOf(o.get(name)) {
		if kindOf(element) != wantKind {
			r.fail(name, "must be "+want+", and holds "+string(kindOf(element)))
			return nil
		}
		elements = append(elements, element)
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
		list = append(list, membersOf(element))
	}
	return list
}

// time returns the zero Time only for a member that is absent: "exp":0 is 1970.
func (r *reader) time(o object, name string) time.Time {
	const year9999 = 253402300799
	var seconds json.RawMessage
	if kindOf(o.get(name)) == isText { // some libraries put the number in quotes
		if inside := unquote(o.get(name)); json.Valid(inside) {
			seconds = bytes.TrimSpace(inside)
		}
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
	if kindOf(o.get("aud")) == isText {
		return []string{textOf(o.get("aud"))}
	}
	return r.texts(o, "aud")
}
