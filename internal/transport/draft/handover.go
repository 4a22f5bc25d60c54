package draft

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/fault"
)

// These parameters let a client replace one bundle with another, on any node, without disturbing its
// subscriptions. docs/formats.md describes them.
const (
	clientParam   = "mercure_client"
	continueParam = "mercure_continue"
	sinceParam    = "mercure_since"
	pollParam     = "mercure_poll"
	// GrantHeader has the fingerprint of the credentials, in the reply to a bundle or a probe, and beside a new cookie.
	GrantHeader = "Mercure-Grant"
)

// A Client identifies a series of bundles, each of which replaces the one before it.
type Client struct {
	Secret     string // chosen by the client; empty if the request names no client
	Generation uint64 // greater than that of any earlier bundle, and not 0
}

// A Poll asks for a bundle that ends after its first batch.
type Poll struct {
	On   bool
	Wait time.Duration // how long to wait for that batch
}

// readHandover reads one of the parameters above. The members have been read already.
func (s *Subscription) readHandover(name, value string) error {
	var (
		valid bool
		form  string
	)
	switch name {
	case clientParam:
		valid, form = s.readClient(value), "a secret of 16 to 64 bytes, a space, and a positive number"
	case continueParam:
		valid, form = s.readContinue(value), "numbers of subscriptions with commas, each perhaps followed by a colon and milliseconds"
	case sinceParam:
		valid, form = s.readSince(value), "the number of a subscription that has no cursor, milliseconds, and a cursor"
	case pollParam:
		s.Poll.On = true
		s.Poll.Wait, valid = parseMilliseconds(value)
		form = "a number of milliseconds"
	}
	if !valid {
		return fault.Invalid.New(strconv.Quote(name) + " must be " + form) // the value may hold the secret
	}
	return nil
}

func (s *Subscription) readClient(text string) bool {
	secret, number, _ := strings.Cut(text, " ")
	generation, err := strconv.ParseUint(number, 10, 53)
	s.Client = Client{secret, generation}
	return err == nil && generation > 0 && len(secret) >= 16 && len(secret) <= 64
}

func (s *Subscription) readContinue(text string) bool {
	for item := range strings.SplitSeq(text, ",") {
		number, wait, hasWait := strings.Cut(item, ":")
		m, valid := s.member(number)
		if valid && hasWait {
			m.Wait, valid = parseMilliseconds(wait)
		}
		if !valid {
			return false
		}
		m.Continues = true
	}
	return true
}

func (s *Subscription) readSince(text string) bool {
	number, rest, _ := strings.Cut(text, " ")
	age, cursor, _ := strings.Cut(rest, " ")
	m, valid := s.member(number)
	if !valid || m.Cursor != "" || cursor == "" {
		return false
	}
	m.Cursor, m.HasAge = cursor, true
	m.Age, valid = parseMilliseconds(age)
	return valid
}

func (s *Subscription) member(number string) (*Member, bool) {
	n, err := strconv.ParseUint(number, 10, 31)
	if err != nil || int(n) >= len(s.Members) {
		return nil, false
	}
	return &s.Members[n], true
}

// parseMilliseconds counts anything over 24 days as that long.
func parseMilliseconds(text string) (time.Duration, bool) {
	n, err := strconv.ParseUint(text, 10, 64)
	return time.Duration(min(n, math.MaxInt32)) * time.Millisecond, err == nil
}
