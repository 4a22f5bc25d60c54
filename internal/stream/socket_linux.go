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
	id      int32 // in pool.all
	state   atomic.Int32
	gone    atomic.Bool // the client has left, or is being cut off
	chunked bool        // the reply is HTTP/1.1
	closing bool        // unsent is the last of it
}

// The states of a socket.
const (
	resting  = iota
	queued   // or in its turn, with no wake-up since the turn began
	awakened // in its turn, and owed another
	shut
)

// schedule gives the socket a turn, unless it is owed one already.
func (k *socket) schedule() {
	for {
		state := k.state.Load()
		if state >= awakened {
			return
		}
		if raised := k.state.CompareAndSwap(state, state+1); !raised {
			continue
		}
		if state == resting {
			k.pool.push(k)
		}
		return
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

// rest ends a turn. The socket gets another if it was woken during this one.
func (k *socket) rest() {
	if rested := k.state.CompareAndSwap(queued, resting); !rested {
		k.pool.push(k)
	}
}

// turn makes at most one new write, so that a busy stream cannot hold a worker.
func (k *socket) turn(scratch []byte) {
	k.state.Store(queued)
	if k.gone.Load() {
		k.close()
		return
	}
	next := more
	if k.unsent != nil {
		k.writeUnsent()
	} else {
		next = k.writeNew(scratch)
	}
	switch {
	case k.gone.Load(), k.closing && k.unsent == nil, k.unsent != nil && k.pool.ctx.Err() != nil:
		k.close()
	case k.unsent == nil && next == more:
		k.pool.push(k)
	default:
		k.rest() // if the kernel is full, epoll will say when there is room
	}
}

// writeNew writes what is pending, and keeps what the kernel will not take.
func (k *socket) writeNew(scratch []byte) progress {
	var b batch
	defer b.release()
	s, now := k.stream, k.stream.manager.now()
	next := s.fill(&b, now)
	k.closing = next == done
	p := b.bytes
	if k.chunked {
		p = scratch[:0]
		if len(b.bytes) > 0 {
			p = appendChunk(p, b.bytes)
		}
		if k.closing {
			p = append(p, lastChunk...)
		}
	}
	if len(p) == 0 {
		return next
	}
	s.lastWrite.Store(int64(now))
	if n := k.write(p); n < len(p) {
		k.unsent = bytes.Clone(p[n:])
		s.writing.Store(true)
	}
	return next
}

func (k *socket) writeUnsent() {
	s, n := k.stream, k.write(k.unsent)
	if n > 0 {
		s.lastWrite.Store(int64(s.manager.now()))
	}
	k.unsent = k.unsent[n:]
	if len(k.unsent) == 0 {
		k.unsent = nil
		s.writing.Store(false)
	}
}

// write returns how much the kernel took.
func (k *socket) write(p []byte) int {
	n, err := syscall.Write(k.fd, p)
	for err == syscall.EINTR {
		n, err = syscall.Write(k.fd, p)
	}
	if err != nil && err != syscall.EAGAIN {
		k.gone.Store(true)
	}
	return max(n, 0)
}

func (k *socket) close() {
	k.state.Store(shut)
	k.unsent = nil
	k.stream.Close()
	k.pool.remove(k)
}
