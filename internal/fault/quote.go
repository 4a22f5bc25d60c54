package fault

import (
	"regexp"
	"strconv"
	"strings"
)

// Quote makes users' text safe, and short enough, for a message.
func Quote(s string) string {
	const maxBytes = 120
	s = Redact(s)
	if len(s) > maxBytes {
		return strconv.Quote(s[:maxBytes]) + "..."
	}
	return strconv.Quote(s)
}

// List is Quote for several texts, of which it shows the first few.
func List(texts []string) string {
	const maxItems = 8
	var quoted []string
	for _, text := range texts[:min(len(texts), maxItems)] {
		quoted = append(quoted, Quote(text))
	}
	list := strings.Join(quoted, ", ")
	if len(texts) > maxItems {
		list += " and " + strconv.Itoa(len(texts)-maxItems) + " more"
	}
	return list
}

// A JWT's header nearly always starts with {" and otherwise with a brace and white space. The pattern
// matches the base64url of both.
var jwt = regexp.MustCompile(`eyJ[\w-]{8,}\.[\w.-]{3,}|(eyA|ew[ok0])[\w-]{16,}\.e[wy3][\w.-]+`)

// Redact hides what looks like a JWT. A badly built URL can leave one in a selector.
func Redact(s string) string {
	if !strings.Contains(s, ".") || !strings.Contains(s, "ey") && !strings.Contains(s, "ew") {
		return s
	}
	return jwt.ReplaceAllLiteralString(s, "[token]")
}
