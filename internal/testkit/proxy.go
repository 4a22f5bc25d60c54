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
	// DropReply, once set, cuts the next connection that is being answered, in
	// place of the answer.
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
			near, err := l.Accept()
			if err != nil {
				return
			}
			wg.Go(func() { p.forward(near) })
		}
	})
	t.Cleanup(func() {
		_ = l.Close()
		p.SetDown(true)
		wg.Wait()
	})
	return p
}

func (p *Proxy) forward(near net.Conn) {
	defer near.Close()
	p.mu.Lock()
	down, target := p.down, p.target
	p.conns[near] = true
	p.mu.Unlock()
	if down {
		return
	}
	far, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, _ = io.Copy(far, near)
		_ = far.Close()
	}()
	_, _ = io.Copy(replyWriter{near, p}, far)
	_ = near.Close()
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

// LeadTo cuts every connection, and forwards new ones to another address.
func (p *Proxy) LeadTo(target string) {
	p.mu.Lock()
	p.target = target
	p.mu.Unlock()
	p.SetDown(false)
}

// SetDown cuts every connection, and says whether new ones are refused.
func (p *Proxy) SetDown(down bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down = down
	for conn := range p.conns {
		_ = conn.Close()
	}
	clear(p.conns)
}
