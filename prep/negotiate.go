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

// validMediaType matches the media types that a structured field can hold both as a token and as a
// string.
var validMediaType = regexp.MustCompile(`^[a-z][a-z0-9.+-]*/[a-z0-9.+_-]+$`)

// advertise returns the Accept-Events header of a reply. It lists the protocol under the names of
// draft -00 and of later drafts.
func advertise(formats []format) string {
	var tokens, quoted []string
	for _, f := range formats {
		tokens, quoted = append(tokens, f.mediaType), append(quoted, strconv.Quote(f.mediaType))
	}
	if len(formats) == 1 {
		return `PREP;accept=` + tokens[0] + `, "prep";accept=` + quoted[0]
	}
	// A list as a parameter's value would be rejected by a plain Structured Fields
	// parser, so each type gets a member of its own.
	return "PREP;accept=" + strings.Join(tokens, ", PREP;accept=") + `, "prep";accept=` + strings.Join(quoted, `, "prep";accept=`)
}

// A negotiation is the result of negotiating a client's Accept-Events header.
type negotiation struct {
	draft00 bool // the client said PREP, not "prep"
	status  int  // for the Events header: 200, or why there are no notifications
	format  format
	deltas  []string // the media ranges of the deltas that the client accepts, best first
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
func (n *Notifier) negotiate(field string) (neg negotiation, ok bool) {
	offers, ok := sfv.ParseList(field)
	offers = slices.DeleteFunc(offers, func(it sfv.Item) bool {
		return it.Kind != sfv.Text || it.Text != "PREP" && it.Text != "prep" || weight(it) == 0
	})
	if !ok || len(offers) == 0 {
		return neg, false
	}
	slices.SortStableFunc(offers, byWeight)
	for _, offer := range offers {
		if neg = n.negotiateOffer(offer); neg.status == http.StatusOK {
			return neg, true
		}
	}
	return n.negotiateOffer(offers[0]), true
}

func (n *Notifier) negotiateOffer(offer sfv.Item) negotiation {
	neg := negotiation{draft00: offer.Text == "PREP", status: http.StatusBadRequest}
	ranges, ok := mediaRanges(offer.Params["accept"])
	if !ok || weight(offer) < 0 {
		return neg
	}
	neg.status = http.StatusNotAcceptable
	best := 0.0
	for _, f := range n.formats {
		// The most specific range that covers a type gives its weight.
		chosen, bestSpecificity := sfv.Item{}, 0
		for _, r := range ranges {
			if c := specificity(r.Text, f.mediaType); c > bestSpecificity {
				chosen, bestSpecificity = r, c
			}
		}
		if bestSpecificity > 0 && weight(chosen) > best {
			neg.status, neg.format, neg.deltas, best = http.StatusOK, f, deltaRanges(chosen.Params["delta"]), weight(chosen)
		}
	}
	return neg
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

// specificity is 0 if the range does not cover the type. Otherwise it is higher for a more specific
// range.
func specificity(mediaRange, mediaType string) int {
	mediaType, _, _ = strings.Cut(strings.ToLower(mediaType), ";")
	major, _, _ := strings.Cut(mediaType, "/")
	return 1 + slices.Index([]string{"*/*", major + "/*", strings.TrimSpace(mediaType)}, strings.ToLower(mediaRange))
}

// pickDelta returns the one delta that the client prefers, if any.
func (neg negotiation) pickDelta(deltas map[string][]byte) map[string][]byte {
	for _, wanted := range neg.deltas {
		for _, mediaType := range slices.Sorted(maps.Keys(deltas)) {
			if specificity(wanted, mediaType) > 0 {
				return map[string][]byte{mediaType: deltas[mediaType]}
			}
		}
	}
	return nil
}

// eventsHeader returns the Events header, without its expiry.
func (neg negotiation) eventsHeader(status int) string {
	if neg.draft00 {
		return "protocol=PREP, status=" + strconv.Itoa(status)
	}
	return `protocol="prep", status=` + strconv.Itoa(status)
}
