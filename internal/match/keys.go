package match

import (
	"regexp"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/codec/form"
)

// A Key names a group of topics, so that records can be filed under their topics
// and found by selectors. If a selector matches a topic, the two have a key in
// common. The reverse does not hold.
//
// The zero Key is the group of all topics.
type Key struct {
	// Host and Path place a topic as if it were a URL. Schemes and ports are left
	// out, so that templates and URL Patterns can share keys.
	Host, Path string
	// Whole says that the group has just that path. Otherwise it has all that start
	// with Path, which ends with a boundary.
	Whole bool
}

const (
	boundaries = "/:?#"
	// maxDepth is how many of a path's boundaries have keys.
	maxDepth = 8
	// MaxTopicKeys is the most keys that [Base.AppendKeys] appends.
	MaxTopicKeys = 2*maxDepth + 2
)

func isBoundary(c byte) bool { return c == '/' || c == ':' || c == '?' || c == '#' }

// cutScheme returns what follows "http://" or "https://".
func cutScheme(text string) (rest string, ok bool) {
	if rest, ok = strings.CutPrefix(text, "https://"); ok {
		return rest, true
	}
	return strings.CutPrefix(text, "http://")
}

// place returns the whole key of a text, going by its spelling alone. If one text
// starts with another that has a path, they have one host and the paths do too.
func (b *Base) place(text string) Key {
	if rest, ok := cutScheme(text); ok {
		authority, _, _ := strings.Cut(rest, "/")
		host, _, _ := strings.Cut(authority, ":")
		return Key{host, rest[len(authority):], true}
	}
	if !strings.HasPrefix(text, "/") {
		text = b.dir + text
	}
	return Key{b.host, text, true}
}

// appendPrefixes appends the keys of the groups that a place is in, widest first.
func appendPrefixes(keys []Key, place Key) []Key {
	depth := 0
	for i := 0; i < len(place.Path) && depth < maxDepth; i++ {
		if isBoundary(place.Path[i]) {
			keys = append(keys, Key{place.Host, place.Path[:i+1], false})
			depth++
		}
	}
	return keys
}

// under returns the narrowest key for all the paths that start as the place's does.
func under(place Key) Key {
	var buffer [maxDepth + 1]Key
	keys := appendPrefixes(buffer[:1], place)
	return keys[len(keys)-1]
}

// AppendKeys appends a topic's keys, apart from the zero Key.
func (b *Base) AppendKeys(keys []Key, t *Topic) []Key {
	place := b.place(t.normal)
	keys = appendPrefixes(append(keys, place), place)

	// URL Patterns see a topic as it resolves, and without its query.
	if t.Text == t.normal && resolvesAsWritten(t.Text, place) {
		if end := strings.IndexAny(place.Path, "?#"); end >= 0 {
			keys = append(keys, Key{place.Host, place.Path[:end], true})
		}
		return keys
	}
	if u := b.resolve(t.Text); u != nil {
		place = Key{u.Hostname(), u.Pathname(), true}
		keys = appendPrefixes(append(keys, place), place)
	}
	return keys
}

// resolvesAsWritten reports whether a URL parser would find the host and path of
// place in the text, or no host at all. It may err towards false. Parsing costs
// more than all the rest of a publish.
func resolvesAsWritten(text string, place Key) bool {
	scheme, _, hasColon := strings.Cut(text, ":")
	if rest, ok := cutScheme(text); ok {
		authority, _, _ := strings.Cut(rest, "/")
		port := strings.TrimPrefix(authority[len(place.Host):], ":")
		if !plainHost(place.Host) || strings.Trim(port, "0123456789") != "" {
			return false
		}
	} else if text == "" || text[0] == '?' || text[0] == '#' || strings.HasPrefix(text, "//") || strings.Contains(text, ":/") {
		return false
	} else if hasColon && slices.Contains([]string{"http", "https", "ws", "wss", "ftp", "file"}, strings.ToLower(scheme)) {
		return false
	}
	return plainPath(place.Path)
}

// plainHost reports whether a host is a name in lower case, and no address.
func plainHost(host string) bool {
	last := host[strings.LastIndexByte(host, '.')+1:]
	return last != "" && last[0] >= 'a' && strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789-.") == ""
}

// plainPath reports whether a path, up to its query, has nothing to escape and no
// dot segment.
func plainPath(path string) bool {
	if end := strings.IndexAny(path, "?#"); end >= 0 {
		path = path[:end]
	}
	for i := range len(path) {
		if c := path[i]; !form.Unreserved(c) && strings.IndexByte("/:%$&'()*+,;=@", c) < 0 {
			return false
		}
	}
	dotted := strings.Contains(path, "./") || strings.HasSuffix(path, ".") || strings.Contains(path, "%2E")
	return path != "" && !dotted
}

// Keys returns keys of which every topic that the selector matches has one.
func (s *Selector) Keys(b *Base) []Key {
	switch s.Kind {
	case Exact:
		return []Key{b.place(normalize(s.Text))}
	case Template:
		return s.templateKeys(b)
	case URLPattern:
		return s.pattern.keys()
	default:
		return []Key{{}}
	}
}

// startingWith returns the narrowest key for all the topics that start with prefix.
func (b *Base) startingWith(prefix string) Key {
	for _, scheme := range []string{"http://", "https://"} {
		if strings.HasPrefix(scheme, prefix) {
			return Key{} // it is not yet known whether a host will follow
		}
	}
	return under(b.place(prefix))
}

// templateKeys looks past the prefix where all that can follow it is a boundary
// or the end, as in "/books/1{/rest*}".
func (s *Selector) templateKeys(b *Base) []Key {
	normal := normalize(s.Text)
	keys := []Key{b.place(normal)} // a template matches its own text
	for rest := normal[len(s.prefix):]; rest != ""; {
		switch {
		case rest[0] == '{' && strings.Contains(boundaries, rest[1:2]):
			keys = append(keys, b.startingWith(s.prefix+rest[1:2]))
			_, rest, _ = strings.Cut(rest, "}")
		case isBoundary(rest[0]):
			return append(keys, b.startingWith(s.prefix+rest[:1]))
		default:
			return []Key{b.startingWith(s.prefix)}
		}
	}
	return append(keys, b.place(s.prefix))
}

// wholeSegment matches a group that keeps the slash before it, or that is optional
// and ends the pattern.
var wholeSegment = regexp.MustCompile(`^(:\w+(\([^()]*[^()\\]\))?|\*)(\+?($|/)|[?*]$)`)

func (p *urlPattern) keys() []Key {
	host, wholeHost := literalPrefix(p.compiled.Hostname())
	path, wholePath := literalPrefix(p.compiled.Pathname())
	// A slash before a group belongs to it, and the group may be optional.
	short := Key{host, strings.TrimSuffix(path, "/"), true}
	switch {
	case !wholeHost || host == "":
		return []Key{{}}
	case wholePath:
		return []Key{{host, path, true}}
	case wholeSegment.MatchString(p.compiled.Pathname()[len(path):]):
		return []Key{under(Key{host, path, true}), short}
	}
	return []Key{under(short)}
}

// MayOverlap reports whether some topic could match both selectors. It may err towards
// true. It never runs the pattern of s, so s can be one that a client chose.
func (s *Selector) MayOverlap(other *Selector) bool {
	switch {
	case s.Kind == Exact:
		return other.Matches(&NewTopics(s.Text)[0])
	case other.Kind == Exact:
		return s.mayMatch(&NewTopics(other.Text)[0])
	case s.Kind != other.Kind || s.Kind == URLPattern && s.prefix[0] != other.prefix[0]:
		return true // their prefixes are of different keys
	}
	return strings.HasPrefix(s.prefix, other.prefix) || strings.HasPrefix(other.prefix, s.prefix)
}
