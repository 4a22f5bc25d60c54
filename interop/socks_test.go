package interop

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strconv"
	"testing"
)

// intranet is a host name that browsers do not take for this machine, and so do
// not treat as a secure context.
const intranet = "intranet.test"

func port(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

// loopbackOnly starts a SOCKS 5 proxy that leads intranet to loopback and refuses
// every other host, so that a browser cannot call home. It returns its address.
func loopbackOnly(t *testing.T) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go relay(near)
		}
	}()
	return listener.Addr().String()
}

func relay(near net.Conn) {
	defer near.Close()
	address, err := readSOCKSRequest(near)
	if err != nil {
		return
	}
	far, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	_, _ = near.Write([]byte{5, 0, 0, 1, 0, 0, 0, 0, 0, 0}) // connected
	go func() {
		defer far.Close()
		_, _ = io.Copy(far, near)
	}()
	_, _ = io.Copy(near, far)
}

// readSOCKSRequest takes the steps of RFC 1928, and returns the address to dial.
func readSOCKSRequest(conn net.Conn) (address string, err error) {
	read := func(n byte) []byte {
		b := make([]byte, n)
		if err == nil {
			_, err = io.ReadFull(conn, b)
		}
		return b
	}
	read(read(2)[1])                // the version, and the ways to authenticate
	_, _ = conn.Write([]byte{5, 0}) // none is needed
	const byName = 3
	if read(4)[3] != byName || string(read(read(1)[0])) != intranet {
		return "", errors.New("the host is not " + intranet)
	}
	return "127.0.0.1:" + strconv.Itoa(int(binary.BigEndian.Uint16(read(2)))), err
}
