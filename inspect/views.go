package inspect

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/fault"
)

// The views are what the page's script is sent. Each is small, however busy the hub is.
const (
	maxRows     = 100
	maxTexts    = 5 // topics or selectors per row
	maxMarks    = 4 // combining marks on one character
	previewSize = 200
	detailSize  = 64 << 10
)

// shorten prepares users' text for the page. It truncates the text to maxLen bytes, redacts tokens, and escapes
// the characters that would make different texts look the same, or take long to lay out.
func shorten(text string, maxLen int) string {
	ellipsis := ""
	if len(text) > maxLen {
		text, ellipsis = strings.ToValidUTF8(text[:maxLen], ""), "…"
	}
	var (
		shown strings.Builder
		marks int // the number of combining marks in a row
	)
	for _, r := range fault.Redact(text) {
		if marks++; !unicode.IsMark(r) {
			marks = 0
		}
		switch {
		case shown.Len() > maxLen:
			return shown.String() + "…"
		case marks <= maxMarks && strconv.IsPrint(r), r == '\n' && maxLen == detailSize:
			shown.WriteRune(r)
		default:
			shown.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return shown.String() + ellipsis
}

func shortenAll(texts []string) (short []string) {
	for _, text := range texts[:min(len(texts), maxTexts)] {
		short = append(short, shorten(text, previewSize))
	}
	if len(texts) > maxTexts {
		short = append(short, "and "+strconv.Itoa(len(texts)-maxTexts)+" more")
	}
	return short
}

// A filter is what has been typed into a search box, in lower case.
type filter string

func filterOf(query url.Values) filter {
	return filter(strings.ToLower(strings.TrimSpace(query.Get("q"))))
}

func (f filter) matches(texts ...string) bool {
	return f == "" || slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(strings.ToLower(fault.Redact(text)), string(f)) })
}

func queryNumber(query url.Values, name string) uint64 {
	n, _ := strconv.ParseUint(query.Get(name), 10, 64) // an error gives 0, which no update or stream has
	return n
}

type streamsView struct {
	Total    int         `json:"total"`
	Matching int         `json:"matching"`
	Rows     []streamRow `json:"rows"`
}

type streamRow struct {
	Number    uint64   `json:"number"`
	Subject   string   `json:"subject"`
	Selectors []string `json:"selectors"`
	Seconds   int      `json:"seconds"`
	Behind    uint64   `json:"behind"`
}

func selectorsOf(s *mercure.StreamInfo) []string {
	texts := make([]string, len(s.Topics))
	for i, selector := range s.Topics {
		texts[i] = selector.String()
	}
	return texts
}

// streams lists the streams that are far behind first, and then the newest.
func (n *node) streams(query url.Values) streamsView {
	all, search := n.inspection().Streams, filterOf(query)
	var found []*mercure.StreamInfo
	for i := range all {
		if s := &all[i]; search.matches(s.Subject) || search.matches(selectorsOf(s)...) {
			found = append(found, s)
		}
	}
	const farBehind = 100 // a smaller lag changes all the time, and sorting by it would make the rows jump
	slices.SortFunc(found, func(a, b *mercure.StreamInfo) int {
		return cmp.Or(cmp.Compare(b.Behind/farBehind, a.Behind/farBehind), cmp.Compare(b.Number, a.Number))
	})
	view := streamsView{Total: len(all), Matching: len(found), Rows: []streamRow{}}
	for _, s := range found[:min(len(found), maxRows)] {
		view.Rows = append(view.Rows, streamRow{s.Number, shorten(s.Subject, previewSize), shortenAll(selectorsOf(s)), int(time.Since(s.Opened).Seconds()), s.Behind})
	}
	return view
}

// An updatesView has updates, newest first, or current values.
type updatesView struct {
	Rows    []updateRow `json:"rows"`
	Last    uint64      `json:"last"`    // the "after" of the next request
	Traced  uint64      `json:"traced"`  // the number of updates traced so far, shown or not
	More    bool        `json:"more"`    // whether some matching updates were left out
	Problem string      `json:"problem"` // the error that cut the list short, if any
}

type updateRow struct {
	Number    uint64    `json:"number"`
	At        time.Time `json:"at,omitzero"`
	ID        string    `json:"id"`
	Type      string    `json:"type"`
	Topics    []string  `json:"topics"`
	Private   bool      `json:"private"`
	Retain    bool      `json:"retain"`
	Ephemeral bool      `json:"ephemeral"`
	Bytes     int       `json:"bytes"`
	Data      *string   `json:"data"` // nil if it is hidden
	Reached   int       `json:"reached"`
	Withheld  int       `json:"withheld"`
}

func topicsOf(u mercure.Update) []string { return append([]string{u.Topic}, u.Alternates...) }

func (f filter) matchesUpdate(u mercure.Update) bool {
	return f.matches(u.Type, u.ID) || f.matches(topicsOf(u)...)
}

// row returns an item's row, and keeps the item so that it can be picked. The row has up to size
// bytes of the data, if the data is public or revealed.
func (n *node) row(i *item, size int, revealed bool) updateRow {
	n.log.markShown(i)
	row := updateRow{
		Number: i.number, At: i.at, ID: shorten(i.ID, previewSize), Type: shorten(i.Type, previewSize), Topics: shortenAll(topicsOf(i.Update)),
		Private: i.Private || len(i.Targets) > 0 || n.inspection().Restricted, Retain: i.Retain, Ephemeral: i.Ephemeral, Bytes: len(i.Data),
		Reached: i.reached, Withheld: i.withheld,
	}
	if revealed || !row.Private {
		row.Data = new(shorten(i.Data, size))
	}
	return row
}

func (n *node) updates(query url.Values) updatesView {
	items, traced := n.log.newest()
	search, after := filterOf(query), queryNumber(query, "after")
	view := updatesView{Rows: []updateRow{}, Traced: traced}
	for _, i := range slices.Backward(items) {
		view.Last = max(view.Last, i.number)
		if i.number <= after {
			break
		}
		if query.Has("unheard") && i.reached > 0 || !search.matchesUpdate(i.Update) {
			continue
		}
		view.More = len(view.Rows) == maxRows
		if view.More {
			break
		}
		view.Rows = append(view.Rows, n.row(i, previewSize, false))
	}
	return view
}

// A pickView is an update in full, and the explanation of whether it reaches a stream.
type pickView struct {
	Update    *updateRow `json:"update"` // nil if it is no longer kept
	Delivered bool       `json:"delivered"`
	Lines     []string   `json:"lines"` // nil if the stream has ended
}

func (n *node) pick(query url.Values) (view pickView) {
	i := n.log.find(queryNumber(query, "update"))
	if i == nil || query.Has("node") && query.Get("node") != n.id {
		return view
	}
	view.Update = new(n.row(i, detailSize, query.Has("reveal")))
	streams := n.inspection().Streams
	at, open := slices.BinarySearchFunc(streams, queryNumber(query, "stream"), func(s mercure.StreamInfo, number uint64) int { return cmp.Compare(s.Number, number) })
	if !open {
		return view
	}
	explanation := streams[at].Explain(i.Update)
	view.Delivered, view.Lines = explanation.Delivered, strings.Split(explanation.String(), "\n")
	if streams[at].Opened.After(i.at) && !i.at.IsZero() {
		view.Lines = append(view.Lines, "The stream opened after this update came, so it had it only if it resumed from before it, or as a current value.")
	}
	return view
}
