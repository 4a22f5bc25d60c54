package fault

import (
	"regexp"
	"strconv"
	"strings"
)

// Quote makes users' text safe, and short enough, for a message.
func Quote(s string) string {
	const most = 120
	s = Redact(s)
	if len(s) > most {
		return strconv.Quote(s[:most]) + "..."
	}
	return strconv.Quote(s)
}

// List is Quote for several texts, of which it shows the first few.
func List(texts []string) string {
	const most = 8
	var quoted []string
	for _, text := range texts[:min(len(texts), most)] {
		quoted = append(quoted, Quote(text))
	}
	list := strings.Join(quoted, ", ")
	if len(texts) > most {
		list += " and " + strconv.Itoa(len(texts)-most) + " more"
	}
	return list
}

// A header starts with {" nearly always, and else with a brace and white space.
var jwt = regexp.MustCompile(`eyJ[\w-]{8,}\.[\w.-]{3,}|(eyA|ew[ok0])[\w-]{16,}\.e[wy3][\w.-]+`)

// Redact hides what looks like a JWT. A URL that is put together wrongly leaves one in a selector.
func Redact(s string) string {
	if !strings.Contains(s, ".") || !strings.Contains(s, "ey") && !strings.Contains(s, "ew") {
		return s
	}
	return jwt.ReplaceAllLiteralString(s, "[token]")
}
