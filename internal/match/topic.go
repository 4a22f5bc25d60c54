package match

import (
	"path"
	"sync/atomic"

	whatwg "github.com/nlnwa/whatwg-url/url"

	"github.com/mercure/mercure/internal/codec/form"
)

// A Topic is a topic with the keys that selectors look it up by, each worked
// out at most once however many selectors ask. It must not be copied.
type Topic struct {
	Text   string
	normal string // the key for templates
	url    atomic.Pointer[urlKeys]
}

// NewTopics prepares topics for matching.
func NewTopics(texts ...string) []Topic { return AppendTopics(make([]Topic, 0, len(texts)), texts...) }

// AppendTopics is NewTopics into a slice that nobody else has yet.
func AppendTopics(topics []Topic, texts ...string) []Topic {
	for _, text := range texts {
		topics = append(topics, Topic{Text: text, normal: normalize(text)})
	}
	return topics
}

// normalize keeps ASCII that was escaped as it is, since a template's literals do.
func normalize(s string) string { return form.Normalize(s, func(byte) bool { return false }) }

// urlKeys are a topic's keys for URL Patterns. Both are empty if it is no URL.
type urlKeys struct{ hosted, anyHost string }

func hostedKey(host, path string) string { return "=" + host + " " + path }
func anyHostKey(path string) string      { return "*" + path }

// keys resolves the topic. A hub has one base, so the result can be kept.
func (t *Topic) keys(base *Base) *urlKeys {
	k := t.url.Load()
	if k == nil {
		k = &urlKeys{}
		if u := base.resolve(t.Text); u != nil {
			k.hosted, k.anyHost = hostedKey(u.Hostname(), u.Pathname()), anyHostKey(u.Pathname())
		}
		t.url.Store(k)
	}
	return k
}

// Base is the hub's URL, against which relative topics and URL Patterns resolve.
type Base struct {
	text string
	host string // without its port
	dir  string // its path, up to and with the last slash
}

// NewBase returns the base for an absolute URL.
func NewBase(absolute string) (*Base, error) {
	u, err := whatwg.Parse(absolute)
	if err != nil {
		return nil, err
	}
	dir, _ := path.Split(u.Pathname())
	return &Base{absolute, u.Hostname(), dir}, nil
}

func (b *Base) resolve(ref string) (u *whatwg.Url) {
	defer func() { _ = recover() }() // a topic that breaks the parser is no URL
	u, err := whatwg.ParseRef(b.text, ref)
	if err != nil {
		return nil
	}
	return u
}

// Path returns the path that a browser would resolve ref to, with escaped
// unreserved characters decoded, or "" if ref is no URL.
func (b *Base) Path(ref string) string {
	u := b.resolve(ref)
	if u == nil {
		return ""
	}
	return form.Normalize(u.Pathname(), form.Unreserved)
}
