// Package form parses application/x-www-form-urlencoded text as browsers do.
// Unlike url.ParseQuery it never fails: only "&" separates, and a stray "%" is
// literal. Invalid UTF-8 is kept, so that callers can refuse it by name.
package form

import (
	"iter"
	"strconv"
	"strings"
	"unicode/utf8"
)

// MediaType is the content type of a form.
const MediaType = "application/x-www-form-urlencoded"

// Fields yields the names and values of a form in order. They may share memory
// with text.
func Fields(text string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for field := range strings.SplitSeq(text, "&") {
			if field == "" {
				continue
			}
			name, value, _ := strings.Cut(field, "=")
			if !yield(decode(name), decode(value)) {
				return
			}
		}
	}
}

func decode(s string) string {
	if !strings.ContainsAny(s, "%+") {
		return s
	}
	var b strings.Builder
	b.Grow(len(s))
	for i := 0; i < len(s); i++ {
		c, ok := Triplet(s[i:])
		switch {
		case ok:
			i += 2
		case s[i] == '+':
			c = ' '
		default:
			c = s[i]
		}
		b.WriteByte(c)
	}
	return b.String()
}

// Triplet decodes the "%XX" that s starts with, if it does.
func Triplet(s string) (byte, bool) {
	if len(s) < 3 || s[0] != '%' || !isHex(s[1]) || !isHex(s[2]) {
		return 0, false
	}
	n, err := strconv.ParseUint(s[1:3], 16, 8)
	return byte(n), err == nil
}

func isHex(c byte) bool {
	return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'f'
}

// Unreserved reports whether c stands for itself anywhere in a URL.
func Unreserved(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '.' || c == '_' || c == '~'
}

func appendTriplet(b []byte, c byte) []byte {
	const hex = "0123456789ABCDEF"
	return append(b, '%', hex[c>>4], hex[c&15])
}

// Normalize gives equivalent spellings of a URL one form: non-ASCII bytes are percent-encoded, escapes
// are in upper case, and escapes of bytes that shouldDecode accepts are decoded.
func Normalize(s string, shouldDecode func(byte) bool) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r == '%' || r >= utf8.RuneSelf }) {
		return s
	}
	b := make([]byte, 0, len(s)+16)
	for i := 0; i < len(s); i++ {
		c, escaped := Triplet(s[i:])
		if escaped {
			i += 2
		} else {
			c = s[i]
		}
		if c >= utf8.RuneSelf || escaped && !shouldDecode(c) {
			b = appendTriplet(b, c)
		} else {
			b = append(b, c)
		}
	}
	return string(b)
}

// Escape percent-encodes every byte of s for which keep returns false.
func Escape(s string, keep func(byte) bool) string {
	b := make([]byte, 0, len(s))
	for i := range len(s) {
		if keep(s[i]) {
			b = append(b, s[i])
		} else {
			b = appendTriplet(b, s[i])
		}
	}
	return string(b)
}
