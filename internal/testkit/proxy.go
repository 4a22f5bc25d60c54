package testkit

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// A Proxy forwards TCP connections on loopback, and can break them.
type Proxy struct {
	Addr string
	// DropReply, once set, makes the proxy discard the next reply and close that connection.
	DropReply atomic.Bool

	mu     sync.Mutex
	conns  map[net.Conn]bool
	down   bool
	target string
}

// NewProxy starts a proxy to an address.
func NewProxy(t testing.TB, target string) *Proxy {
	l := Must(net.Listen("tcp", "127.0.0.1:0"))
	p := &Proxy{Addr: l.Addr().String(), conns: map[net.Conn]bool{}, target: target}
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			clientConn, err := l.Accept()
			if err != nil {
				return
			}
			wg.Go(func() { p.forward(clientConn) })
		}
	})
	t.Cleanup(func() {
		_ = l.Close()
		p.SetDown(true)
		wg.Wait()
	})
	return p
}

func (p *Proxy) forward(clientConn net.Conn) {
	defer clientConn.Close()
	p.mu.Lock()
	down, target := p.down, p.target
	p.conns[clientConn] = true
	p.mu.Unlock()
	if down {
		return
	}
	serverConn, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, _ = io.Copy(serverConn, clientConn)
		_ = serverConn.Close()
	}()
	_, _ = io.Copy(replyWriter{clientConn, p}, serverConn)
	_ = clientConn.Close()
	<-done
}

type replyWriter struct {
	to    io.Writer
	proxy *Proxy
}

func (w replyWriter) Write(b []byte) (int, error) {
	if w.proxy.DropReply.Swap(false) {
		return 0, io.ErrClosedPipe
	}
	return w.to.Write(b)
}

// Redirect forwards new connections to another address, and leaves the others open, as when a name moves.
func (p *Proxy) Redirect(target string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = target
}

// SetTarget closes every connection, and forwards new ones to another address.
func (p *Proxy) SetTarget(target string) {
	p.Redirect(target)
	p.SetDown(false)
}

// SetDown closes every connection, and sets whether new ones are refused.
func (p *Proxy) SetDown(down bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down = down
	for conn := range p.conns {
		_ = conn.Close()
	}
	clear(p.conns)
}
