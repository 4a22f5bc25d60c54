package origin

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// Proxies are the peers whose forwarding headers are trusted.
type Proxies []netip.Prefix

func (p Proxies) trusts(a netip.Addr) bool {
	return slices.ContainsFunc(p, func(prefix netip.Prefix) bool { return prefix.Contains(a) })
}

// parseAddr reads an address with or without a port or brackets.
func parseAddr(s string) netip.Addr {
	a, err := netip.ParseAddr(strings.Trim(s, "[]"))
	if err != nil {
		withPort, _ := netip.ParseAddrPort(s)
		a = withPort.Addr()
	}
	return a.Unmap().WithZone("")
}

// peer returns the address at the other end of the connection. On a Unix socket
// that is this machine.
func peer(r *http.Request) netip.Addr {
	a := parseAddr(r.RemoteAddr)
	_, unix := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
	if !a.IsValid() && (unix || r.RemoteAddr == "@") {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return a
}

// trace follows the request back through trusted proxies. It returns the nearest hop that is not a
// trusted proxy, and the forwarding headers. The trusted proxy closest to the client wrote the value
// that is fromEnd places from the end of each list.
func (p Proxies) trace(r *http.Request) (client netip.Addr, forwarded forwardedHeaders, fromEnd int) {
	client = peer(r)
	if !p.trusts(client) {
		return client, forwardedHeaders{}, 0
	}
	forwarded = readForwarding(r)
	for i, hop := range slices.Backward(forwarded.clients) {
		fromEnd = len(forwarded.clients) - 1 - i
		next := parseAddr(hop)
		if next.IsValid() {
			client = next
		}
		if !p.trusts(next) {
			break
		}
	}
	return client, forwarded, fromEnd
}

// Client returns the address that limits count against: the nearest hop that is not a trusted proxy.
// An IPv6 address is reduced to its /64, since one client controls that whole prefix.
func (p Proxies) Client(r *http.Request) netip.Addr {
	a, _, _ := p.trace(r)
	if a.Is6() {
		return netip.PrefixFrom(a, 64).Masked().Addr()
	}
	return a
}

// A destination is where a client sent its request. Any part may be unknown.
type destination struct {
	scheme, host, port string
	// hostConflict is set if a later proxy names another host. The host field may then be a value that
	// the client made up and the first proxy passed on.
	hostConflict bool
}

// destination returns the scheme, host and port that the first trusted proxy reports.
func (p Proxies) destination(r *http.Request) destination {
	_, forwarded, fromEnd := p.trace(r)
	// A list is shorter than the chain where proxies pass a value on and add none.
	pick := func(values []string) string {
		if len(values) == 0 {
			return ""
		}
		return values[max(len(values)-1-fromEnd, 0)]
	}
	d := destination{scheme: strings.ToLower(pick(forwarded.schemes)), host: pick(forwarded.hosts), port: pick(forwarded.ports)}
	d.hostConflict = len(forwarded.hosts) > 0 && d.host != forwarded.hosts[len(forwarded.hosts)-1]
	if d.scheme != "http" && d.scheme != "https" {
		d.scheme = ""
	}
	return d
}

// Origin returns the origin that the client asked for, if a trusted proxy reports it.
func (p Proxies) Origin(r *http.Request) string {
	dest := p.destination(r)
	if dest.scheme == "" || dest.hostConflict {
		return ""
	}
	host := cmp.Or(dest.host, r.Host)
	u, err := url.Parse(dest.scheme + "://" + host)
	if err != nil || u.Host != host {
		return ""
	}
	return Of(u)
}

// Target returns the path and query as the client sent them, before any router
// stripped a prefix.
func Target(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		return r.RequestURI
	}
	return r.URL.RequestURI()
}

// Loopback reports whether a host, with or without a port, is this machine.
func Loopback(host string) bool {
	name := strings.ToLower((&url.URL{Host: host}).Hostname())
	return name == "localhost" || strings.HasSuffix(name, ".localhost") || parseAddr(name).IsLoopback()
}
