// Package draft is the edge where the generations of Mercure differ. It turns
// a request of any of them into the same selectors, cursor and update.
package draft

import (
	"unicode"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/core/position"
)

// Rules say who wins where the drafts conflict.
type Rules struct {
	Targets      bool // updates may have targets, and any publish list allows public updates
	EmptyPublish bool // "publish":[] allows public updates
	FragmentIDs  bool // a publisher's id may start with "#"
	QueryToken   bool
	Strict       bool   // nothing older than draft -08 is accepted
	Earliest     string // what a reply calls the start of history
	CursorParam  string // what a link calls the cursor
	Cookies      []string
	Presence     int // the draft whose subscription events are sent
}

const (
	oldCookie = "mercureAuthorization"
	newCookie = "__Secure-mercure_access_token"
)

// For returns the rules of a draft, by its number.
func For(number int) (Rules, bool) {
	both := []string{oldCookie, newCookie}
	rules, ok := map[int]Rules{
		4: {Targets: true, EmptyPublish: true, FragmentIDs: true, Earliest: position.Earliest05, CursorParam: "Last-Event-ID", Cookies: both, Presence: 5},
		5: {EmptyPublish: true, FragmentIDs: true, Earliest: position.Earliest05, CursorParam: "Last-Event-ID", Cookies: both, Presence: 5},
		7: {QueryToken: true, Earliest: position.Earliest, CursorParam: "lastEventID", Cookies: both, Presence: 7},
		8: {Strict: true, Earliest: position.Earliest, CursorParam: "last_event_id", Cookies: []string{newCookie}, Presence: 8},
	}[number]
	return rules, ok
}

// clean reports whether text is what draft -08 calls clean.
func clean(s string) bool {
	for _, r := range s {
		if unicode.IsControl(r) || r >= utf8.RuneSelf && unicode.Is(unicode.Cf, r) {
			return false
		}
	}
	return utf8.ValidString(s)
}
