package stream

import (
	"bytes"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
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

// turn makes at most one new write, so that a busy stream cannot hold a worker. scratch
// spares it an allocation, and may be nil.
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

// firstTurn runs in the handler, since there is seldom anything to wake a worker for. If the
// application's observer panics there, net/http recovers, and a worker must close the socket.
func (k *socket) firstTurn() {
	panicked := true
	defer func() {
		if panicked {
			k.gone.Store(true)
			k.pool.push(k)
		}
	}()
	k.turn(nil)
	panicked = false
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
		if k.pool.awaitRoom(k) != nil {
			k.gone.Store(true)
		}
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
	n, err := send(k.fd, p)
	for err == unix.EINTR {
		n, err = send(k.fd, p)
	}
	if err == 0 {
		return n
	}
	if err != unix.EAGAIN {
		k.gone.Store(true)
	}
	return 0
}

// send is send(2), which skips the file layer that write(2) goes through. It cannot block, so
// the call is raw: the scheduler would otherwise keep moving the worker's processor to
// other threads.
func send(fd int, p []byte) (int, unix.Errno) {
	n, _, err := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)),
		unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0)
	return int(n), err
}

func (k *socket) close() {
	k.state.Store(shut)
	k.unsent = nil
	k.stream.Close()
	k.pool.remove(k)
}
