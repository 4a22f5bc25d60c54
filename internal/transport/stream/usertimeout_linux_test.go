package stream

import (
	"crypto/tls"
	"errors"
	"net"
	"testing"
	"time"

	"github.com/mercure/mercure/internal/testkit"
)

func dial(t *testing.T) net.Conn {
	listener := testkit.Must(net.Listen("tcp", "127.0.0.1:0"))
	conn := testkit.Must(net.Dial("tcp", listener.Addr().String()))
	t.Cleanup(func() { _, _ = conn.Close(), listener.Close() })
	return conn
}

func expectLimit(t *testing.T, conn net.Conn, want time.Duration) {
	t.Helper()
	if got := testkit.Must(setUserTimeout(conn, want)); got != want {
		t.Errorf("the limit is %v, want %v", got, want)
	}
}

type (
	embeddingConn  struct{ net.Conn }
	nestedConn     struct{ *embeddingConn }
	unexportedConn interface{ net.Conn }
	opaqueConn     struct{ unexportedConn }
	cyclicConn     struct{ net.Conn }
)

func (l cyclicConn) NetConn() net.Conn { return l }

func TestSocketIsFoundThroughWrappers(t *testing.T) {
	conn := dial(t)
	for i, wrapper := range []net.Conn{embeddingConn{conn}, nestedConn{&embeddingConn{conn}}, tls.Client(&embeddingConn{conn}, nil)} {
		limit := time.Duration(i+1) * time.Second
		testkit.Must(setUserTimeout(wrapper, limit))
		expectLimit(t, conn, limit)
	}
	for _, wrapper := range []net.Conn{opaqueConn{conn}, cyclicConn{conn}, nestedConn{}, embeddingConn{}, nil} {
		if _, err := setUserTimeout(wrapper, time.Second); !errors.Is(err, errHiddenSocket) {
			t.Errorf("%T gave %v", wrapper, err)
		}
	}
}

func TestLimitLastsUntilTheLastStreamEnds(t *testing.T) {
	conn := dial(t)
	testkit.Must(setUserTimeout(conn, time.Hour))
	c := clientConnFrom(WithConn(t.Context(), conn))
	testkit.Check(t, errors.Join(c.acquireTimeout(time.Second), c.acquireTimeout(time.Second)))
	c.releaseTimeout()
	expectLimit(t, conn, time.Second)
	c.releaseTimeout()
	expectLimit(t, conn, time.Hour)
}

// docs/deployment.md tells users to turn Multipath TCP off, since its sockets refuse the timeout.
func TestMultipathClientGetsTheLimitOnceTheListenerTurnsMultipathOff(t *testing.T) {
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	listener := testkit.Must(config.Listen(t.Context(), "tcp", "127.0.0.1:0"))
	defer listener.Close()
	var dialer net.Dialer
	dialer.SetMultipathTCP(true)
	client := testkit.Must(dialer.DialContext(t.Context(), "tcp", listener.Addr().String()))
	defer client.Close()
	conn := testkit.Must(listener.Accept())
	defer conn.Close()
	testkit.Must(setUserTimeout(conn, time.Second))
	expectLimit(t, conn, time.Second)
}
