package resumable

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/mercure/mercure"
)

// A marker says which stream has a name. Every node follows the markers in the log's order, and so all agree:
//
//   - A claim takes a name that is free.
//   - A removal frees a name, if it is about the stream that has it. The writer's node publishes it when it discards the
//     stream, and any node does once the writer's node is dead.
//   - A claim or a removal that has no effect still replaces the stored value, which is what a node loads as it
//     starts. So the writer's node then publishes a confirmation, which takes the name in any case. It does the same if
//     the store has lost the marker.
type marker struct {
	ID        string `json:"id"`
	Node      string `json:"node"`
	Confirmed bool   `json:"confirmed,omitempty"`

	isStored bool // the store's current value is this marker
	// forgetAt is not 0 if the marker was missing when this node last loaded them. It is what Streams.beats will be when
	// the node stops waiting for a confirmation.
	forgetAt int
}

const (
	// claimRetry is how long Create waits to read its claim back before it publishes it again.
	claimRetry = 2 * time.Second
	// removalPrefix and a stream's id are the type of a removal, which can have no data.
	removalPrefix = envelopeType + "-removal:"
)

func markerUpdate(key string, m marker) mercure.Update {
	data, _ := json.Marshal(m) // it has only strings and a bool
	return mercure.Update{Topic: markerPrefix + key, Type: envelopeType, Data: string(data), Private: true, Retain: true}
}

func removalUpdate(key, id string) mercure.Update {
	return mercure.Update{Topic: markerPrefix + key, Type: removalPrefix + id, Private: true, Retain: true}
}

// readMarkers returns the stored markers that match a selector, and the cursor of that moment.
func (s *Streams) readMarkers(ctx context.Context, selector mercure.Selector) (markers map[string]*marker, cursor string, err error) {
	sub, err := s.hub.Subscribe(ctx, mercure.Filter{Topics: []mercure.Selector{selector}, Grant: ownGrant, Latest: true, HistoryOnly: true})
	if err != nil {
		return nil, "", err
	}
	defer sub.Close()
	markers = map[string]*marker{}
	for u, err := range sub.Updates() {
		if err != nil {
			return nil, "", err
		}
		if key, m := parseMarker(u); m != nil {
			markers[key] = m
		}
	}
	return markers, sub.Cursor(), nil
}

// parseMarker returns an empty key if an update is not about a marker, and no marker if it is a removal. Only a
// private update counts, since some publishers may send public ones on any topic.
func parseMarker(u mercure.Update) (key string, m *marker) {
	key, ok := strings.CutPrefix(u.Topic, markerPrefix)
	if !ok || !u.Private || !u.Retain {
		return "", nil
	}
	if u.Data == "" {
		return key, nil
	}
	m = &marker{isStored: true}
	if json.Unmarshal([]byte(u.Data), m) != nil || m.ID == "" {
		return "", nil
	}
	return key, m
}

// The methods below are called with s.mu held. Those that take a context release it while they wait.

// awaitMarkers returns nil once the markers have been loaded, or else why they cannot be.
func (s *Streams) awaitMarkers(ctx context.Context) error {
	s.await(ctx, 0, &s.changed, func() bool { return s.failure != nil || s.markers != nil || s.loadErr != nil })
	switch {
	case s.failure != nil:
		return s.failure
	case ctx.Err() != nil:
		return fmt.Errorf("resumable: %w", ctx.Err())
	case s.markers == nil:
		return fmt.Errorf("resumable: %w", s.loadErr)
	}
	return nil
}

// awaitMarker waits a while for a name to be taken.
func (s *Streams) awaitMarker(ctx context.Context, key string) {
	s.await(ctx, claimRetry, &s.changed, func() bool { return s.failure != nil || s.markers[key] != nil })
}

// lookUp returns the marker of a name.
func (s *Streams) lookUp(ctx context.Context, key string) (*marker, error) {
	if err := s.awaitMarkers(ctx); err != nil {
		return nil, err
	}
	if s.markers[key] == nil {
		// Another node may have created the stream just now.
		s.mu.Unlock()
		stored, _, err := s.readMarkers(ctx, mercure.Exact(markerPrefix+key))
		s.mu.Lock()
		if err != nil {
			return nil, fmt.Errorf("resumable: %w", err)
		}
		if stored[key] != nil {
			s.awaitMarker(ctx, key)
		}
	}
	if err := s.awaitMarkers(ctx); err != nil {
		return nil, err
	}
	if s.markers[key] == nil {
		return nil, ErrNotFound
	}
	return s.markers[key], nil
}

// claim takes a name for a new stream.
func (s *Streams) claim(ctx context.Context, w *Writer) error {
	for s.markers[w.key] == nil && w.end == nil {
		s.mu.Unlock()
		_, err := s.hub.Publish(ctx, markerUpdate(w.key, marker{ID: w.id, Node: s.node}))
		s.mu.Lock()
		if err != nil {
			return fmt.Errorf("resumable: %w", err)
		}
		s.awaitMarker(ctx, w.key)
		if err := s.awaitMarkers(ctx); err != nil {
			return err
		}
	}
	if w.end != nil || s.markers[w.key].ID == w.id {
		return w.end
	}
	// This claim may have replaced the winner's stored marker. Wait for the confirmation, so that the caller can open the stream anywhere.
	s.await(ctx, claimRetry, &s.changed, func() bool { return s.markers[w.key] == nil || s.markers[w.key].isStored })
	return ErrExists
}

// replaceMarkers takes the markers that have just been loaded. One that is missing may have been lost by the store,
// so it is kept until its writer's node has had time to confirm it.
func (s *Streams) replaceMarkers(loaded map[string]*marker) {
	for key, old := range s.markers {
		switch current := loaded[key]; {
		case current == nil:
			old.isStored, old.forgetAt, s.repairsDue = false, s.beats+requestBeats, true
			loaded[key] = old
		case current.ID != old.ID:
			s.abandon(old.ID)
		}
	}
	s.markers, s.loadErr = loaded, nil
	s.changed.notify()
	s.sendSoon()
}

// applyMarker acts on an update, if it sets or removes a marker.
func (s *Streams) applyMarker(u mercure.Update) {
	key, next := parseMarker(u)
	old := s.markers[key]
	switch {
	case key == "", next == nil && old == nil:
		return
	case next == nil && u.Type == removalPrefix+old.ID:
		delete(s.markers, key)
		s.abandon(old.ID)
	case next == nil, old != nil && old.ID != next.ID && !next.Confirmed:
		old.isStored, s.repairsDue = false, true
	default:
		if old != nil && old.ID != next.ID {
			s.abandon(old.ID)
		}
		s.markers[key], s.heardAt[next.Node] = next, s.beats
	}
	s.changed.notify()
	// The sender starts its heartbeats with the first marker. Waking it for every marker would make it scan all streams each time.
	if s.repairsDue || len(s.markers) == 1 {
		s.sendSoon()
	}
}

// abandon ends a stream that has lost its name.
func (s *Streams) abandon(id string) {
	if w := s.writers[id]; w != nil {
		w.discard()
	}
	if m := s.mirrors[id]; m != nil {
		m.abandon()
	}
}

// maxRepairs bounds the updates that one heartbeat publishes.
const maxRepairs = 500

// repairs returns the confirmations and removals that this node should publish.
func (s *Streams) repairs() (updates []mercure.Update) {
	patience := deadBeats + rand.IntN(4) // so that nodes seldom remove the same marker at once
	for key, m := range s.markers {
		isOwn := m.Node == s.node
		switch {
		case len(updates) == maxRepairs:
			return updates
		case isOwn && s.writers[m.ID] == nil, !isOwn && s.silence(m.Node) >= patience:
			updates = append(updates, removalUpdate(key, m.ID))
		case isOwn && !m.isStored:
			updates = append(updates, markerUpdate(key, marker{ID: m.ID, Node: s.node, Confirmed: true}))
		}
	}
	return updates
}
