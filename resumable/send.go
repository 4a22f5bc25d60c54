package resumable

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/ctxsync"
)

const (
	// maxEnvelopeBytes is about the most data in an envelope. It is halved if the hub's limit proves lower.
	maxEnvelopeBytes = 256 << 10
	minEnvelopeBytes = 64
	// frameOverhead is about what a frame takes beside its data.
	frameOverhead = 128
	// backlogInterval is the time between envelopes that are full.
	backlogInterval = 5 * time.Millisecond
	// maxNotices bounds Streams.notices while the store is down. A notice only saves another node some waiting.
	maxNotices = 10_000
)

func (s *Streams) sendSoon() {
	select {
	case s.wakeSender <- struct{}{}:
	default:
	}
}

// addNotice queues a frame. The caller holds s.mu.
func (s *Streams) addNotice(f frame) {
	if len(s.notices) < maxNotices {
		s.notices = append(s.notices, f)
	}
	s.sendSoon()
}

// send publishes this node's envelopes and repairs until ctx ends. It ignores the store's failures, since the
// next heartbeats make up for what was not sent.
func (s *Streams) send(ctx context.Context) {
	budget := maxEnvelopeBytes
	var beatTimer <-chan time.Time // nil while there is no stream
	for {
		beat := false
		select {
		case <-s.wakeSender:
		case <-beatTimer:
			beat, beatTimer = true, nil
		case <-ctx.Done():
			return
		}
		var repairs []mercure.Update
		s.mu.Lock()
		if beat || s.repairsDue {
			repairs, s.repairsDue = s.repairs(), false
		}
		if beat {
			for _, m := range s.mirrors {
				m.ask()
			}
		}
		frames, isFull := s.takeFrames(budget)
		if beatTimer == nil && len(s.markers)+len(s.writers)+len(s.mirrors) > 0 {
			beatTimer = time.After(beatInterval)
		}
		s.mu.Unlock()

		_, _ = s.hub.PublishAll(ctx, repairs...)
		if !beat && len(frames) == 0 {
			continue
		}
		data, _ := json.Marshal(envelope{From: s.node, Beat: beat, Frames: frames}) // it has nothing that cannot be encoded
		_, err := s.hub.Publish(ctx, mercure.Update{Topic: envelopeTopic, Type: envelopeType, Data: string(data), Private: true, Ephemeral: true})
		if errors.Is(err, mercure.ErrTooLarge) {
			budget = max(min(budget, len(data))/2, minEnvelopeBytes)
		}
		pause := sendInterval
		if isFull {
			s.sendSoon()
			pause = backlogInterval
		}
		_ = ctxsync.Sleep(ctx, pause)
	}
}

// takeFrames returns the frames that are due, up to about a number of bytes, and whether more are. The order of a map is
// random, so no stream keeps the others waiting. The caller holds s.mu.
func (s *Streams) takeFrames(budget int) (frames []frame, isFull bool) {
	share := max(budget/4, minEnvelopeBytes) // of one stream
	add := func(f frame) {
		frames = append(frames, f)
		budget -= frameOverhead
	}
	for len(s.notices) > 0 && budget > 0 {
		add(s.notices[0])
		s.notices = s.notices[1:]
	}
	for id, m := range s.mirrors {
		if m.mustAsk && budget > 0 {
			add(frame{Stream: id, Request: m.nextRequest()})
		}
	}
	served := map[int64]bool{} // the offsets at which a writer's chunks in this envelope end
	for id, w := range s.writers {
		clear(served)
		for _, r := range w.readers {
			if w.isDue(r) && !served[r.sent] && budget > 0 {
				c := w.nextChunk(r.sent, min(share, budget))
				served[r.sent] = true
				budget -= len(c.Data) + len(c.End)
				add(frame{Stream: id, Chunk: c})
			}
			isFull = isFull || w.isDue(r)
		}
	}
	return frames, isFull || budget <= 0
}
