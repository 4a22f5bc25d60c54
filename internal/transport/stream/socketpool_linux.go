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

// A socketPool serves detached streams with a few workers and one epoll set.
type socketPool struct {
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
	epoll  *os.File // a File, so that Go's own poller waits on it, and Close interrupts the wait
	fd     int      // the descriptor of epoll

	mu          sync.Mutex
	work        sync.Cond         // wakes workers when a socket is queued, or when they should exit
	first, last *socket           // the queue, linked through socket.next
	byID        map[int32]*socket // not by descriptor, since one may be reused before its last event is seen
	lastID      int32
}

func newSocketPool() (*socketPool, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("creating an epoll set: %w", err)
	}
	_ = unix.SetNonblock(fd, true)
	p := &socketPool{fd: fd, epoll: os.NewFile(uintptr(fd), "epoll"), byID: map[int32]*socket{}}
	raw, err := p.epoll.SyscallConn()
	if err != nil {
		_ = p.epoll.Close()
		return nil, err
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.work.L = &p.mu
	p.wg.Go(func() { p.poll(raw) })
	for range min(runtime.GOMAXPROCS(0), 16) {
		p.wg.Go(p.runWorker)
	}
	return p, nil
}

// dupDescriptor returns a duplicate of the descriptor of a plain TCP or Unix socket, or -1.
func dupDescriptor(conn net.Conn) (fd int) {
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
func (p *socketPool) adopt(s *Stream, conn net.Conn, chunked bool) bool {
	sock := &socket{pool: p, stream: s, fd: dupDescriptor(conn), chunked: chunked}
	if sock.fd < 0 {
		return false
	}
	sock.state.Store(socketQueued) // this keeps workers from running the socket until it is set up
	if !p.add(sock) {
		_ = unix.Close(sock.fd)
		return false
	}
	_ = conn.Close()
	if timeout := s.manager.WriteTimeout; timeout > 0 {
		setDescriptorUserTimeout(sock.fd, timeout)
	}
	s.socket.Store(sock)
	s.start(sock.setWriteDeadline)
	sock.firstRun()
	return true
}

func (p *socketPool) add(sock *socket) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastID++
	for p.byID[p.lastID] != nil {
		p.lastID++
	}
	sock.id = p.lastID
	event := unix.EpollEvent{Events: unix.EPOLLRDHUP | unix.EPOLLET, Fd: sock.id}
	if p.ctx.Err() != nil || unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, sock.fd, &event) != nil {
		return false
	}
	p.byID[sock.id] = sock
	return true
}

// watchWritable makes epoll report, from now on, each time that a full socket becomes writable again.
// epoll also reports a socket that is writable already, which is why add does not ask for these events.
func (p *socketPool) watchWritable(sock *socket) error {
	event := unix.EpollEvent{Events: unix.EPOLLOUT | unix.EPOLLRDHUP | unix.EPOLLET, Fd: sock.id}
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_MOD, sock.fd, &event)
}

func (p *socketPool) remove(sock *socket) {
	_ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, sock.fd, nil)
	_ = unix.Close(sock.fd)
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.byID, sock.id)
	if p.ctx.Err() != nil && len(p.byID) == 0 {
		p.work.Broadcast()
	}
}

func (p *socketPool) push(sock *socket) {
	p.mu.Lock()
	if p.first == nil {
		p.first = sock
	} else {
		p.last.next = sock
	}
	p.last = sock
	p.mu.Unlock()
	p.work.Signal()
}

// runWorker runs queued sockets. It returns once the pool and every socket are closed.
func (p *socketPool) runWorker() {
	scratch := make([]byte, 0, maxWrite+32)
	for sock := p.pop(); sock != nil; sock = p.pop() {
		sock.run(scratch)
	}
}

func (p *socketPool) pop() *socket {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.first == nil {
		p.last = nil
		if p.ctx.Err() != nil && len(p.byID) == 0 {
			return nil
		}
		p.work.Wait()
	}
	sock := p.first
	p.first, sock.next = sock.next, nil
	return sock
}

func (p *socketPool) poll(raw syscall.RawConn) {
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

func (p *socketPool) notify(event unix.EpollEvent) {
	p.mu.Lock()
	sock := p.byID[event.Fd]
	p.mu.Unlock()
	if sock == nil {
		return
	}
	if event.Events&(unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0 {
		sock.disconnected.Store(true)
	}
	sock.schedule()
}

// close runs every socket one last time, and waits for them to close.
func (p *socketPool) close() {
	p.mu.Lock()
	p.cancel()
	open := slices.Collect(maps.Values(p.byID))
	p.work.Broadcast()
	p.mu.Unlock()
	for _, sock := range open {
		sock.schedule()
	}
	_ = p.epoll.SetReadDeadline(time.Unix(1, 0))
	p.wg.Wait()
	_ = p.epoll.Close()
}
