package prep

import (
	"cmp"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/mercure/mercure/internal/codec/sfv"
)

// validMediaType takes what can be both a token and a string in a field.
var validMediaType = regexp.MustCompile(`^[a-z][a-z0-9.+-]*/[a-z0-9.+_-]+$`)

// advertise lists the protocol under the names of draft -00 and of later drafts.
func advertise(formats []format) string {
	var tokens, quoted []string
	for _, f := range formats {
		tokens, quoted = append(tokens, f.mediaType), append(quoted, strconv.Quote(f.mediaType))
	}
	if len(formats) == 1 {
		return `PREP;accept=` + tokens[0] + `, "prep";accept=` + quoted[0]
	}
	// A list as a parameter's value would be lost on a plain Structured Fields
	// parser, so each type gets a member of its own.
	return "PREP;accept=" + strings.Join(tokens, ", PREP;accept=") + `, "prep";accept=` + strings.Join(quoted, `, "prep";accept=`)
}

// terms are what a client and the notifier agree on.
type terms struct {
	draft00 bool // the client said PREP, not "prep"
	status  int  // of the notifications: 200, or why there are none
	format  format
	deltas  []string // media ranges, by preference
}

// weight returns an item's q, or -1 if it is not valid.
func weight(it sfv.Item) float64 {
	q, ok := it.Params["q"]
	if !ok {
		return 1
	}
	if n, err := strconv.ParseFloat(q.Text, 64); err == nil && n >= 0 && n <= 1 {
		return n
	}
	return -1
}

func byWeight(a, b sfv.Item) int { return cmp.Compare(weight(b), weight(a)) }

// negotiate reports false if the header is to be ignored.
func (n *Notifier) negotiate(field string) (t terms, ok bool) {
	offers, ok := sfv.ParseList(field)
	offers = slices.DeleteFunc(offers, func(it sfv.Item) bool {
		return it.Kind != sfv.Text || it.Text != "PREP" && it.Text != "prep" || weight(it) == 0
	})
	if !ok || len(offers) == 0 {
		return t, false
	}
	slices.SortStableFunc(offers, byWeight)
	for _, offer := range offers {
		if t = n.consider(offer); t.status == http.StatusOK {
			return t, true
		}
	}
	return n.consider(offers[0]), true
}

func (n *Notifier) consider(offer sfv.Item) terms {
	t := terms{draft00: offer.Text == "PREP", status: http.StatusBadRequest}
	ranges, ok := mediaRanges(offer.Params["accept"])
	if !ok || weight(offer) < 0 {
		return t
	}
	t.status = http.StatusNotAcceptable
	best := 0.0
	for _, f := range n.formats {
		// The most specific range that covers a type gives its weight.
		chosen, closest := sfv.Item{}, 0
		for _, r := range ranges {
			if c := closeness(r.Text, f.mediaType); c > closest {
				chosen, closest = r, c
			}
		}
		if closest > 0 && weight(chosen) > best {
			t.status, t.format, t.deltas, best = http.StatusOK, f, deltaRanges(chosen.Params["delta"]), weight(chosen)
		}
	}
	return t
}

// mediaRanges reads an inner list, a token, or a string that holds what an
// Accept header would.
func mediaRanges(accept sfv.Item) (ranges []sfv.Item, ok bool) {
	switch accept.Kind {
	case sfv.Absent:
		return []sfv.Item{{Kind: sfv.Text, Text: defaultType}}, true
	case sfv.List:
		ranges, ok = accept.List, true
	case sfv.Text:
		ranges, ok = sfv.ParseAccept(accept.Text)
	default:
	}
	return ranges, ok && !slices.ContainsFunc(ranges, func(r sfv.Item) bool { return r.Kind != sfv.Text || weight(r) < 0 })
}

func deltaRanges(delta sfv.Item) (types []string) {
	if delta.Kind == sfv.Absent {
		return nil
	}
	if delta.Text == sfv.True {
		return []string{"*/*"}
	}
	ranges, _ := mediaRanges(delta)
	slices.SortStableFunc(ranges, byWeight)
	for _, r := range ranges {
		if weight(r) > 0 {
			types = append(types, r.Text)
		}
	}
	return types
}

// closeness is 0 if the range does not cover the type, and more the more specific it is.
func closeness(mediaRange, mediaType string) int {
	mediaType, _, _ = strings.Cut(strings.ToLower(mediaType), ";")
	major, _, _ := strings.Cut(mediaType, "/")
	return 1 + slices.Index([]string{"*/*", major + "/*", strings.TrimSpace(mediaType)}, strings.ToLower(mediaRange))
}

// pick returns the one delta that the client prefers, if any.
func (t terms) pick(deltas map[string][]byte) map[string][]byte {
	for _, wanted := range t.deltas {
		for _, mediaType := range slices.Sorted(maps.Keys(deltas)) {
			if closeness(wanted, mediaType) > 0 {
				return map[string][]byte{mediaType: deltas[mediaType]}
			}
		}
	}
	return nil
}

// events returns the Events header, without its expiry.
func (t terms) events(status int) string {
	if t.draft00 {
		return "protocol=PREP, status=" + strconv.Itoa(status)
	}
	return `protocol="prep", status=` + strconv.Itoa(status)
}
