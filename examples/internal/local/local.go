// Package local tells the examples who may see the inspector.
package local

import (
	"net"
	"net/http"
	"net/netip"
	"strings"
)

// Request reports whether a request comes from this machine, and names it: a page elsewhere
// can make a browser here ask under another name. Behind a proxy, any request may pass for local.
func Request(r *http.Request) bool { return loopback(r.RemoteAddr) && loopback(r.Host) }

func loopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}
