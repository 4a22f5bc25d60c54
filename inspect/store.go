package inspect

import (
	"context"
	"errors"
	"iter"
	"net/url"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/presence"
)

const (
	healthCheckInterval = 5 * time.Second
	storeTimeout        = 3 * time.Second
)

// read yields the updates that the hub has now, private or not. An error ends the sequence.
func (n *node) read(ctx context.Context, f mercure.Filter) iter.Seq2[mercure.Update, error] {
	return func(yield func(mercure.Update, error) bool) {
		ctx, cancel := context.WithTimeout(ctx, storeTimeout)
		defer cancel()
		all := []mercure.Selector{mercure.All()}
		f.Topics, f.Grant, f.HistoryOnly = all, &mercure.Grant{Subscribe: all}, true
		sub, err := n.hub.Subscribe(ctx, f)
		if err != nil {
			yield(mercure.Update{}, err)
			return
		}
		for u, err := range sub.Updates() {
			if !errors.Is(err, mercure.ErrGap) && !yield(u, err) {
				return
			}
		}
	}
}

func (n *node) values(ctx context.Context, query url.Values) updatesView {
	view, search := updatesView{Rows: []updateRow{}}, filterOf(query)
	for u, err := range n.read(ctx, mercure.Filter{Latest: true}) {
		switch {
		case err != nil:
			view.Problem = shorten(err.Error(), detailSize)
		case !search.matchesUpdate(u):
		case len(view.Rows) == maxRows:
			view.More = true
			return view
		default:
			view.Rows = append(view.Rows, n.row(&item{Update: u}, previewSize, false))
		}
	}
	return view
}

type storeView struct {
	storeHealth
	Kept     uint64            `json:"kept"`
	Gaps     uint64            `json:"gaps"`
	Refusals map[string]uint64 `json:"refusals"`
}

// storeHealth is the part of a storeView that requires a call to the store.
type storeHealth struct {
	Problem string `json:"problem"` // empty if the store is healthy
	// Oldest is when the oldest update in the store was published, if the hub generated its id.
	Oldest time.Time `json:"oldest,omitzero"`
}

func (n *node) store(ctx context.Context) storeView {
	n.healthMu.Lock()
	defer n.healthMu.Unlock()
	if time.Since(n.healthCheckedAt) >= healthCheckInterval {
		// Other pages use the result too, so this request must not cancel the check.
		n.health = n.checkHealth(context.WithoutCancel(ctx))
		n.healthCheckedAt = time.Now()
	}
	stats := n.hub.Stats()
	return storeView{n.health, n.inspection().Kept, stats.Gaps, stats.Refusals}
}

func (n *node) checkHealth(ctx context.Context) storeHealth {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := n.hub.Health(ctx); err != nil {
		return storeHealth{Problem: shorten(err.Error(), detailSize)}
	}
	for u, err := range n.read(ctx, mercure.Filter{After: mercure.Earliest}) {
		if err == nil && u.Private && strings.Contains(u.Topic, presence.PathSegment+"/") {
			continue // presence events are retained separately, and may be far older
		}
		// A publisher's own id may look like a generated one, and contain any timestamp.
		text, prefixed := strings.CutPrefix(u.ID, "urn:ulid:")
		if id, err := ulid.ParseStrict(text); err == nil && prefixed && !id.Timestamp().After(time.Now()) {
			return storeHealth{Oldest: id.Timestamp()}
		}
		break
	}
	return storeHealth{}
}
