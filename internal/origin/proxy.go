package origin

import (
	"cmp"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// Proxies are the peers whose X-Forwarded headers are believed.
type Proxies []netip.Prefix

func (p Proxies) trusts(a netip.Addr) bool {
	return slices.ContainsFunc(p, func(prefix netip.Prefix) bool { return prefix.Contains(a) })
}

func parseAddr(s string) netip.Addr {
	s = strings.TrimSpace(s)
	a, err := netip.ParseAddr(s)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(s)
		a = withPort.Addr()
	}
	return a.Unmap().WithZone("")
}

// Client returns the address that limits count against: the nearest hop that
// is not a trusted proxy. An IPv6 client is its /64, which it has all of.
func (p Proxies) Client(r *http.Request) netip.Addr {
	a := parseAddr(r.RemoteAddr)
	if p.trusts(a) {
		for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")) {
			if next := parseAddr(hop); next.IsValid() && p.trusts(a) {
				a = next
			} else {
				break
			}
		}
	}
	if a.Is6() {
		return netip.PrefixFrom(a, 64).Masked().Addr()
	}
	return a
}

// Origin returns the origin that the client asked for, if a trusted proxy says.
func (p Proxies) Origin(r *http.Request) string {
	if len(p) == 0 || !p.trusts(parseAddr(r.RemoteAddr)) {
		return ""
	}
	last := func(name string) string {
		all := strings.Join(r.Header.Values(name), ",")
		return strings.TrimSpace(all[strings.LastIndexByte(all, ',')+1:])
	}
	scheme, host := last("X-Forwarded-Proto"), cmp.Or(last("X-Forwarded-Host"), r.Host)
	u, err := url.Parse(scheme + "://" + host)
	if err != nil || u.Host != host || scheme != "http" && scheme != "https" {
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
