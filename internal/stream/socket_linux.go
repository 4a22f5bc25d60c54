package stream

import (
	"bytes"
	"sync/atomic"
	"syscall"
	"time"
)

// A socket is the writer that never blocks. It has no goroutine: workers give
// it turns, one at a time.
type socket struct {
	pool    *sockets
	stream  *Stream
	next    *socket // in the pool's queue
	unsent  []byte  // what the kernel would not take
	fd      int
	id      int32
	state   atomic.Int32
	gone    atomic.Bool
	chunked bool
	closing bool // unsent is the last of it
}

const (
	resting  = iota
	queued   // or in its turn, with no wake-up since the turn began
	awakened // in its turn, and owed another
	shut
)

func (k *socket) schedule() {
	for {
		switch state := k.state.Load(); {
		case state >= awakened:
			return
		case !k.state.CompareAndSwap(state, state+1):
		case state == resting:
			k.pool.push(k)
			return
		default:
			return
		}
	}
}

// cutOff stands in for a write deadline. One in the future needs no action,
// since no write blocks.
func (k *socket) cutOff(deadline time.Time) error {
	if time.Until(deadline) <= 0 {
		k.gone.Store(true)
		k.schedule()
	}
	return nil
}

// rest ends a turn.
func (k *socket) rest(again bool) {
	if again || !k.state.CompareAndSwap(queued, resting) {
		k.pool.push(k)
	}
}

// turn makes at most one new write, so that a busy stream cannot hold a worker.
func (k *socket) turn(scratch []byte) {
	k.state.Store(queued)
	s := k.stream
	if k.gone.Load() {
		k.close()
		return
	}
	next := more
	if k.unsent != nil {
		k.write(k.unsent, true)
	} else {
		var b batch
		now := s.manager.now()
		next = s.fill(&b, now)
		p := b.bytes
		if k.closing = next == done; k.chunked {
			if p = scratch[:0]; len(b.bytes) > 0 {
				p = appendChunk(p, b.bytes)
			}
			if k.closing {
				p = append(p, lastChunk...)
			}
		}
		if len(p) > 0 {
			s.lastWrite.Store(int64(now))
			k.write(p, false)
		}
		b.release()
	}
	switch {
	case k.gone.Load(), k.closing && k.unsent == nil, k.unsent != nil && k.pool.ctx.Err() != nil:
		k.close()
	case k.unsent != nil:
		k.rest(false) // epoll will say when there is room
	case next == cold:
		k.pool.wg.Go(func() { // the store may be slow, so the turn goes on elsewhere
			s.fetch(k.pool.ctx)
			k.rest(true)
		})
	default:
		k.rest(next == more)
	}
}

// write sends what the kernel will take, and keeps the rest.
func (k *socket) write(p []byte, resumed bool) {
	n, err := syscall.Write(k.fd, p)
	for err == syscall.EINTR {
		n, err = syscall.Write(k.fd, p)
	}
	if err != nil && err != syscall.EAGAIN {
		k.gone.Store(true)
		return
	}
	switch n = max(n, 0); {
	case n == len(p):
		k.unsent = nil
	case resumed:
		k.unsent = p[n:]
	default:
		k.unsent = bytes.Clone(p[n:])
	}
	if resumed && n > 0 {
		k.stream.lastWrite.Store(int64(k.stream.manager.now()))
	}
	if resumed || k.unsent != nil {
		k.stream.writing.Store(k.unsent != nil)
	}
}

func (k *socket) close() {
	k.state.Store(shut)
	k.unsent = nil
	k.stream.Close()
	k.pool.remove(k)
}
