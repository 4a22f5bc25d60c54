package stream

import (
	"bytes"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A socket is the non-blocking writer of a detached stream. It has no goroutine: the pool's workers call
// its run method, one at a time.
type socket struct {
	pool         *socketPool
	stream       *Stream
	next         *socket // the next socket in the pool's queue
	unsent       []byte  // bytes that the kernel has not accepted yet
	fd           int
	id           int32 // its key in pool.byID
	state        atomic.Int32
	disconnected atomic.Bool // the client has left, or is being disconnected
	chunked      bool        // the reply is HTTP/1.1
	closing      bool        // the stream has ended, so the socket closes once unsent is written
}

// The states of a socket. schedule relies on their order.
const (
	socketIdle     = iota // waiting to be woken
	socketQueued          // in the queue, or running with no wake-up since the run began
	socketRunAgain        // woken while queued or running; a run in progress must be followed by another
	socketClosed
)

// schedule makes sure that the socket runs again, unless it is closed.
func (sock *socket) schedule() {
	for {
		state := sock.state.Load()
		if state >= socketRunAgain {
			return
		}
		if swapped := sock.state.CompareAndSwap(state, state+1); !swapped {
			continue
		}
		if state == socketIdle {
			sock.pool.push(sock)
		}
		return
	}
}

// setWriteDeadline emulates a write deadline. A deadline in the future needs no action, since no write
// blocks.
func (sock *socket) setWriteDeadline(deadline time.Time) error {
	if time.Until(deadline) <= 0 {
		sock.disconnected.Store(true)
		sock.schedule()
	}
	return nil
}

// finishRun makes the socket idle, or queues it again if it was woken during this run.
func (sock *socket) finishRun() {
	if swapped := sock.state.CompareAndSwap(socketQueued, socketIdle); !swapped {
		sock.pool.push(sock)
	}
}

// run makes at most one new write, so that a busy stream cannot monopolize a worker. scratch saves an
// allocation, and may be nil.
func (sock *socket) run(scratch []byte) {
	sock.state.Store(socketQueued)
	if sock.disconnected.Load() {
		sock.close()
		return
	}
	next := fillAgain
	if sock.unsent != nil {
		sock.writeUnsent()
	} else {
		next = sock.writeNew(scratch)
	}
	switch {
	case sock.disconnected.Load(), sock.closing && sock.unsent == nil, sock.unsent != nil && sock.pool.ctx.Err() != nil:
		sock.close()
	case sock.unsent == nil && next == fillAgain:
		sock.pool.push(sock)
	default:
		sock.finishRun() // if the kernel's buffer is full, epoll will report when there is room
	}
}

// firstRun runs on the handler's goroutine, since there is seldom enough to do to wake a worker. If the
// application's observer panics there, net/http recovers, and a worker must close the socket.
func (sock *socket) firstRun() {
	panicked := true
	defer func() {
		if panicked {
			sock.disconnected.Store(true)
			sock.pool.push(sock)
		}
	}()
	sock.run(nil)
	panicked = false
}

// writeNew writes what is pending, and keeps what the kernel will not take.
func (sock *socket) writeNew(scratch []byte) nextStep {
	var b batch
	defer b.release()
	s, now := sock.stream, sock.stream.manager.now()
	next := s.fill(&b, now)
	sock.closing = next == closeStream
	p := b.bytes
	if sock.chunked {
		p = scratch[:0]
		if len(b.bytes) > 0 {
			p = appendChunk(p, b.bytes)
		}
		if sock.closing {
			p = append(p, lastChunk...)
		}
	}
	if len(p) == 0 {
		return next
	}
	s.lastWrite.Store(int64(now))
	if n := sock.write(p); n < len(p) {
		sock.unsent = bytes.Clone(p[n:])
		s.writing.Store(true)
		if sock.pool.watchWritable(sock) != nil {
			sock.disconnected.Store(true)
		}
	}
	return next
}

func (sock *socket) writeUnsent() {
	s, n := sock.stream, sock.write(sock.unsent)
	if n > 0 {
		s.lastWrite.Store(int64(s.manager.now()))
	}
	sock.unsent = sock.unsent[n:]
	if len(sock.unsent) == 0 {
		sock.unsent = nil
		s.writing.Store(false)
	}
}

// write returns the number of bytes that the kernel accepted.
func (sock *socket) write(p []byte) int {
	n, err := send(sock.fd, p)
	for err == unix.EINTR {
		n, err = send(sock.fd, p)
	}
	if err == 0 {
		return n
	}
	if err != unix.EAGAIN {
		sock.disconnected.Store(true)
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

func (sock *socket) close() {
	sock.state.Store(socketClosed)
	sock.unsent = nil
	sock.stream.Close()
	sock.pool.remove(sock)
}
