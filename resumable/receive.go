package resumable

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"time"

	"github.com/mercure/mercure"
)

// reloadDelay is the pause before the markers are loaded again, after a gap or a failure.
const reloadDelay = 100 * time.Millisecond

// receive follows the markers and envelopes until the hub closes or proves unfit, and returns why.
func (s *Streams) receive(ctx context.Context) error {
	for {
		err := s.follow(ctx)
		if errors.Is(err, mercure.ErrClosed) || errors.Is(err, mercure.ErrInvalid) || errors.Is(err, mercure.ErrTooLarge) {
			return err
		}
		s.mu.Lock()
		s.loadErr = err
		s.changed.notify()
		s.mu.Unlock()
		time.Sleep(reloadDelay)
	}
}

// follow loads the markers, and then acts on updates until there is a gap or an error.
func (s *Streams) follow(ctx context.Context) error {
	markers, cursor, err := s.readMarkers(ctx, markerSelector)
	if err != nil {
		return err
	}
	sub, err := s.hub.Subscribe(ctx, mercure.Filter{Topics: []mercure.Selector{markerSelector, mercure.Exact(envelopeTopic)}, Grant: ownGrant, After: cursor})
	if err != nil {
		return err
	}
	defer sub.Close()
	s.mu.Lock()
	s.replaceMarkers(markers)
	s.mu.Unlock()
	for u, err := range sub.Updates() {
		if err != nil {
			return err
		}
		var e envelope
		isEnvelope := u.Topic == envelopeTopic && u.Private && json.Unmarshal([]byte(u.Data), &e) == nil
		s.mu.Lock()
		if isEnvelope {
			s.handleEnvelope(e)
		} else {
			s.applyMarker(u)
		}
		s.mu.Unlock()
	}
	return mercure.ErrClosed
}

// The methods below are called with s.mu held.

func (s *Streams) handleEnvelope(e envelope) {
	if e.From == s.node {
		if e.Beat {
			s.countBeat()
		}
		return
	}
	s.heardAt[e.From] = s.beats
	for _, f := range e.Frames {
		w, m := s.writers[f.Stream], s.mirrors[f.Stream]
		switch {
		case f.Chunk != nil && m != nil:
			m.handleChunk(f.Chunk)
		case f.Request != nil && w != nil:
			w.handleRequest(e.From, f.Request)
		case f.Request != nil && f.Request.To == s.node && !f.Request.Done:
			s.addNotice(frame{Stream: f.Stream, Chunk: &chunk{Gone: true}})
		}
	}
}

// countBeat is called for each of this node's heartbeats that it reads back.
func (s *Streams) countBeat() {
	s.beats++
	for _, m := range s.mirrors {
		if s.silence(m.node) >= deadBeats {
			m.abandon()
		}
	}
	for _, w := range s.writers {
		w.dropLapsedReaders()
	}
	maps.DeleteFunc(s.markers, func(_ string, m *marker) bool {
		return m.forgetAt != 0 && s.beats >= m.forgetAt && s.writers[m.ID] == nil
	})
	maps.DeleteFunc(s.heardAt, func(_ string, at int) bool { return s.beats-at > 10*deadBeats })
}

// silence returns for how many heartbeats a node has not been heard. For one that never was, they count from the first call.
func (s *Streams) silence(node string) int {
	if _, known := s.heardAt[node]; !known {
		s.heardAt[node] = s.beats
	}
	return s.beats - s.heardAt[node]
}
