package web

import (
	"fmt"
	"html/template"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/transport/draft"
)

// A Source describes a <mercure-source> element, which subscribes to topics and updates the
// page. With Refetch, it fetches a region of the page again after each update. Without
// Refetch, it passes each update's data to htmx or Turbo as HTML. In that case, render the
// data with html/template, and let only your own code publish on these topics.
type Source struct {
	// Topics selects the updates. At least one selector is required.
	Topics []mercure.Selector
	// Type, if set, skips updates of any other Type. An update without a Type counts as "message".
	Type string
	// Latest and Interval mean the same as in [mercure.Filter]. With Refetch, Interval is
	// instead the minimum time between two fetches, and its default is one second.
	Latest   bool
	Interval time.Duration

	// Target is the CSS selector of the element that htmx swaps each update into. If it is
	// empty, updates must be Turbo Streams or htmx out-of-band swaps.
	Target string
	// Swap is an htmx swap style without modifiers, such as "beforeend". It requires
	// Target. The default is "innerHTML". An added element replaces a sibling that has the
	// same id.
	Swap string
	// Refresh is the CSS selector of the part of the page to fetch again from the page's
	// URL. With Refetch it is required, and names the live region.
	//
	// Without Refetch, it names one element that contains the <mercure-source>, and htmx
	// reloads that element after a gap. If Refresh is empty, or the fetched page has no
	// such element, a gap refreshes the whole page.
	Refresh string
	// Refetch makes the element that Refresh names a live region. After every update or
	// gap, the browser fetches the page's URL again and swaps in that region, so the
	// update's data is ignored. This works with htmx, with Turbo or with no library, and
	// keeps what the user has typed. Refetch cannot be combined with Target or Latest.
	Refetch bool
}

var swapStyles = []string{
	"", "innerHTML", "outerHTML", "textContent", "beforebegin", "afterbegin", "beforeend", "afterend", "delete", "none",
	"innerMorph", "outerMorph", // htmx 4 only
}

// HTML renders the element. The element subscribes from this moment on or, with Latest,
// from the topics' current values. Call HTML before you read the data that the page shows,
// so that any change that the page lacks is replayed to it.
func (s Source) HTML(hub *mercure.Hub) (template.HTML, error) {
	if !slices.Contains(swapStyles, s.Swap) {
		return "", fault.Invalid.New("Source.Swap is " + fault.Quote(s.Swap) + ", and must be one of " + strings.Join(swapStyles[1:], ", "))
	}
	if s.Swap != "" && s.Target == "" {
		return "", fault.Invalid.New("Source.Swap needs a Target")
	}
	if s.Refetch && s.Refresh == "" {
		return "", fault.Invalid.New("Source.Refetch needs Refresh, the CSS selector of the region to fetch")
	}
	if s.Refetch && (s.Target != "" || s.Latest) {
		return "", fault.Invalid.New("Source.Refetch ignores the data of updates, so it cannot be combined with Target or Latest")
	}
	src, err := s.subscribeURL(hub)
	if err != nil {
		return "", err
	}
	var b strings.Builder
	b.WriteString("<mercure-source")
	for _, attribute := range [][2]string{{"src", src}, {"type", s.Type}, {"target", s.Target}, {"swap", s.Swap}, {"refresh", s.Refresh}} {
		if attribute[1] != "" {
			fmt.Fprintf(&b, ` %s="%s"`, attribute[0], template.HTMLEscapeString(attribute[1]))
		}
	}
	if s.Refetch && s.Interval > 0 {
		fmt.Fprintf(&b, ` refetch="%d"`, s.Interval.Milliseconds())
	} else if s.Refetch {
		b.WriteString(" refetch")
	}
	b.WriteString("></mercure-source>")
	return template.HTML(b.String()), nil
}

func (s Source) subscribeURL(hub *mercure.Hub) (string, error) {
	if err := draft.CheckInterval(s.Interval); err != nil {
		return "", err
	}
	src, err := hub.SubscribeURL(s.Topics...)
	if err != nil || s.Refetch || !s.Latest && s.Interval == 0 {
		return src, err
	}
	// Remove the cursor. With one, the subscription would resume instead of getting the current values.
	base, text, _ := strings.Cut(src, "?")
	query, _ := url.ParseQuery(text) // the hub has just encoded it
	for name := range query {
		if name != "topic" && !strings.HasPrefix(name, "match") {
			query.Del(name)
		}
	}
	query.Set("latest", "1")
	if s.Interval > 0 {
		query.Set("latest_interval", strconv.FormatInt(s.Interval.Milliseconds(), 10))
	}
	return base + "?" + query.Encode(), nil
}
