package stream

import (
	"context"
	"fmt"
	"maps"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// sockets serves detached streams with a few workers and one epoll set.
type sockets struct {
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
	epoll  *os.File // so that Go's own poller waits on it, and Close interrupts
	fd     int

	mu          sync.Mutex
	work        sync.Cond
	first, last *socket           // the queue, linked through socket.next
	all         map[int32]*socket // by id, since a descriptor may be reused before its last event is seen
	lastID      int32
}

func newSockets() (*sockets, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("creating an epoll set: %w", err)
	}
	_ = unix.SetNonblock(fd, true)
	p := &sockets{fd: fd, epoll: os.NewFile(uintptr(fd), "epoll"), all: map[int32]*socket{}}
	raw, err := p.epoll.SyscallConn()
	if err != nil {
		_ = p.epoll.Close()
		return nil, err
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.work.L = &p.mu
	p.wg.Go(func() { p.poll(raw) })
	for range min(runtime.GOMAXPROCS(0), 16) {
		p.wg.Go(p.serve)
	}
	return p, nil
}

// duplicate returns a descriptor of our own for a plain socket, or -1.
func duplicate(conn net.Conn) (fd int) {
	var plain syscall.Conn
	switch conn := conn.(type) {
	case *net.TCPConn:
		plain = conn
	case *net.UnixConn:
		plain = conn
	default:
		return -1
	}
	raw, err := plain.SyscallConn()
	if err != nil {
		return -1
	}
	fd = -1
	_ = raw.Control(func(old uintptr) {
		if copied, err := unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 3); err == nil {
			fd = copied
		}
	})
	return fd
}

// adopt takes the connection over, or leaves it untouched and reports false.
func (p *sockets) adopt(s *Stream, conn net.Conn, chunked bool) bool {
	k := &socket{pool: p, stream: s, fd: duplicate(conn), chunked: chunked}
	if k.fd < 0 {
		return false
	}
	k.state.Store(queued) // no turn until it is ready
	if !p.add(k) {
		_ = unix.Close(k.fd)
		return false
	}
	_ = conn.Close()
	if timeout := s.manager.WriteTimeout; timeout > 0 {
		setDescriptorUserTimeout(k.fd, timeout)
	}
	s.socket.Store(k)
	s.start(k.cutOff)
	k.firstTurn()
	return true
}

func (p *sockets) add(k *socket) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.lastID++; p.all[p.lastID] != nil; {
		p.lastID++
	}
	k.id = p.lastID
	event := unix.EpollEvent{Events: unix.EPOLLRDHUP | unix.EPOLLET, Fd: k.id}
	if p.ctx.Err() != nil || unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, k.fd, &event) != nil {
		return false
	}
	p.all[k.id] = k
	return true
}

// awaitRoom has epoll report, from now on, each time that a full socket has room again.
// It reports room that there is already too, which is why add does not ask.
func (p *sockets) awaitRoom(k *socket) error {
	event := unix.EpollEvent{Events: unix.EPOLLOUT | unix.EPOLLRDHUP | unix.EPOLLET, Fd: k.id}
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_MOD, k.fd, &event)
}

func (p *sockets) remove(k *socket) {
	_ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, k.fd, nil)
	_ = unix.Close(k.fd)
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.all, k.id)
	if p.ctx.Err() != nil && len(p.all) == 0 {
		p.work.Broadcast()
	}
}

func (p *sockets) push(k *socket) {
	p.mu.Lock()
	if p.first == nil {
		p.first = k
	} else {
		p.last.next = k
	}
	p.last = k
	p.mu.Unlock()
	p.work.Signal()
}

// serve is a worker. It leaves once the pool is closed and every socket is.
func (p *sockets) serve() {
	scratch := make([]byte, 0, maxWrite+32)
	for k := p.pop(); k != nil; k = p.pop() {
		k.turn(scratch)
	}
}

func (p *sockets) pop() *socket {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.first == nil {
		p.last = nil
		if p.ctx.Err() != nil && len(p.all) == 0 {
			return nil
		}
		p.work.Wait()
	}
	k := p.first
	p.first, k.next = k.next, nil
	return k
}

func (p *sockets) poll(raw syscall.RawConn) {
	events := make([]unix.EpollEvent, 128)
	_ = raw.Read(func(fd uintptr) bool {
		for {
			n, err := unix.EpollWait(int(fd), events, 0)
			if n <= 0 && err != unix.EINTR {
				return false
			}
			for _, event := range events[:max(n, 0)] {
				p.notify(event)
			}
		}
	})
}

func (p *sockets) notify(event unix.EpollEvent) {
	p.mu.Lock()
	k := p.all[event.Fd]
	p.mu.Unlock()
	if k == nil {
		return
	}
	if event.Events&(unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0 {
		k.gone.Store(true)
	}
	k.schedule()
}

// close gives every socket a last turn, and waits for them to close.
func (p *sockets) close() {
	p.mu.Lock()
	p.cancel()
	open := slices.Collect(maps.Values(p.all))
	p.work.Broadcast()
	p.mu.Unlock()
	for _, k := range open {
		k.schedule()
	}
	_ = p.epoll.SetReadDeadline(time.Unix(1, 0))
	p.wg.Wait()
	_ = p.epoll.Close()
}
