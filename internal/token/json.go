package token

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// An object is the text of a valid JSON object, or empty for none. It is read in
// place. A struct would match names in any letter case, and maps are garbage that
// stays stuck between the long-lived memory of the streams being opened.
type object string

func parseObject(text []byte) (object, bool) {
	if !utf8.Valid(text) || !json.Valid(text) {
		return "", false
	}
	value := gjson.ParseBytes(text)
	return object(value.Raw), value.IsObject()
}

// get returns the last member of a name, as RFC 7519 asks.
func (o object) get(name string) (value gjson.Result) {
	gjson.Parse(string(o)).ForEach(func(key, v gjson.Result) bool {
		if key.Str == name {
			value = v
		}
		return true
	})
	return value
}

// has counts null as absent.
func (o object) has(name string) bool { return o.get(name).Type != gjson.Null }

// raw returns a copy of a member's JSON, or nil.
func (o object) raw(name string) json.RawMessage {
	if value := o.get(name); value.Type != gjson.Null {
		return json.RawMessage(value.Raw)
	}
	return nil
}

// reader reads members of a given type, and keeps the first error. An absent
// member is the zero value.
type reader struct{ err error }

func (r *reader) fail(name, problem string) {
	if r.err == nil {
		r.err = fmt.Errorf("%q %s", name, problem)
	}
}

func (r *reader) member(o object, name string, fits func(gjson.Result) bool, want string) gjson.Result {
	value := o.get(name)
	if value.Type != gjson.Null && !fits(value) {
		r.fail(name, "must be "+want+", and is "+kindOf(value))
		return gjson.Result{}
	}
	return value
}

func kindOf(v gjson.Result) string {
	switch {
	case v.IsObject():
		return "an object"
	case v.IsArray():
		return "an array"
	case v.IsBool():
		return "a boolean"
	case isText(v):
		return "a string"
	case isNumber(v):
		return "a number"
	}
	return "null"
}

func isText(v gjson.Result) bool   { return v.Type == gjson.String }
func isNumber(v gjson.Result) bool { return v.Type == gjson.Number }

// isEmpty reports whether v is {} or []. PHP and Lua have one value for both, so
// either may be written for the other.
func isEmpty(v gjson.Result) bool {
	return v.Type == gjson.JSON && strings.Trim(v.Raw, "[]{} \t\r\n") == "" && strings.Count(v.Raw, "[")+strings.Count(v.Raw, "{") == 1
}

// name returns an identifier, which may be written as a number. All of a whole
// number's digits are kept, and 2.0 is "2".
func (r *reader) name(o object, name string) string {
	value := o.get(name)
	if !isNumber(value) {
		return r.text(o, name)
	}
	digits, fraction, _ := strings.Cut(value.Raw, ".")
	if strings.ContainsAny(value.Raw, "eE") || strings.Trim(fraction, "0") != "" {
		return strconv.FormatFloat(value.Num, 'f', -1, 64)
	}
	return strings.Clone(digits)
}

// text returns a copy, which does not keep the token in memory.
func (r *reader) text(o object, name string) string {
	return strings.Clone(r.member(o, name, isText, "a string").Str)
}

func (r *reader) object(o object, name string) object {
	if isEmpty(o.get(name)) {
		return ""
	}
	if value := r.member(o, name, gjson.Result.IsObject, "an object"); value.Type != gjson.Null {
		return object(value.Raw)
	}
	return ""
}

func (r *reader) each(o object, name string, fits func(gjson.Result) bool, want string, use func(gjson.Result)) {
	if isEmpty(o.get(name)) {
		return
	}
	if list := r.member(o, name, gjson.Result.IsArray, want); list.Type != gjson.Null {
		list.ForEach(func(_, v gjson.Result) bool {
			if !fits(v) {
				r.fail(name, "must be "+want+", and holds "+kindOf(v))
				return false
			}
			use(v)
			return true
		})
	}
}

func (r *reader) texts(o object, name string) (list []string) {
	r.each(o, name, isText, "an array of strings", func(v gjson.Result) { list = append(list, v.Str) })
	return list
}

func (r *reader) objects(o object, name string) (list []object) {
	r.each(o, name, gjson.Result.IsObject, "an array of objects", func(v gjson.Result) { list = append(list, object(v.Raw)) })
	return list
}

// time returns the zero Time only for a member that is absent: "exp":0 is 1970.
func (r *reader) time(o object, name string) time.Time {
	const year9999 = 253402300799
	// Some libraries put the number in quotes.
	isSeconds := func(v gjson.Result) bool {
		return isNumber(v) || isText(v) && gjson.Valid(v.Str) && isNumber(gjson.Parse(v.Str))
	}
	seconds := r.member(o, name, isSeconds, "a number of seconds")
	switch {
	case isText(seconds):
		seconds = gjson.Parse(seconds.Str)
	case !isNumber(seconds):
		return time.Time{}
	}
	return time.UnixMilli(int64(1000 * min(max(seconds.Num, 0), year9999)))
}

func (r *reader) audiences(o object) []string {
	if one := o.get("aud"); isText(one) {
		return []string{one.Str}
	}
	return r.texts(o, "aud")
}
