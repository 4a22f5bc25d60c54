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

// Proxies are the peers whose forwarding headers are believed.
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

// trace follows the request back through trusted proxies. It returns the nearest
// hop that is not one, and what they say. The first of them wrote the value that
// is back places from the end of each list.
func (p Proxies) trace(r *http.Request) (client netip.Addr, said forwarding, back int) {
	client = peer(r)
	if !p.trusts(client) {
		return client, forwarding{}, 0
	}
	said = readForwarding(r)
	for i, hop := range slices.Backward(said.clients) {
		back = len(said.clients) - 1 - i
		next := parseAddr(hop)
		if next.IsValid() {
			client = next
		}
		if !p.trusts(next) {
			break
		}
	}
	return client, said, back
}

// Client returns the address that limits count against: the nearest hop that
// is not a trusted proxy. An IPv6 client is its /64, which it has all of.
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
	// doubtful says that a later proxy names another host. This one may then be the
	// client's own invention, which the first proxy passed on.
	doubtful bool
}

// asked returns what the first trusted proxy says of the request.
func (p Proxies) asked(r *http.Request) destination {
	_, said, back := p.trace(r)
	// A list is shorter than the chain where proxies pass a value on and add none.
	pick := func(values []string) string {
		if len(values) == 0 {
			return ""
		}
		return values[max(len(values)-1-back, 0)]
	}
	d := destination{scheme: strings.ToLower(pick(said.schemes)), host: pick(said.hosts), port: pick(said.ports)}
	d.doubtful = len(said.hosts) > 0 && d.host != said.hosts[len(said.hosts)-1]
	if d.scheme != "http" && d.scheme != "https" {
		d.scheme = ""
	}
	return d
}

// Origin returns the origin that the client asked for, if a trusted proxy says.
func (p Proxies) Origin(r *http.Request) string {
	asked := p.asked(r)
	if asked.scheme == "" || asked.doubtful {
		return ""
	}
	host := cmp.Or(asked.host, r.Host)
	u, err := url.Parse(asked.scheme + "://" + host)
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
