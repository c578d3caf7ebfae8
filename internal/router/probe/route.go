package probe

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// A socket that is bound to an interface still needs a route by it. A second uplink often has
// its own only in a table that some rule selects. Without that, IPv4 takes every host for a
// neighbour, and IPv6 sends nothing.

// way is what a packet needs in order to find such a route. The zero way is nothing.
type way struct {
	mark   uint32
	source netip.Addr
}

// anywhere has an address for each family that only a default route covers.
var anywhere = [2]netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}

// findWays returns those by an interface, for IPv4 and IPv6. Where it finds none, pings are
// sent as they are.
func findWays(c Config) (ways [2]way) {
	for i, family := range [...]int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		hosts := slices.DeleteFunc(slices.Clone(c.Hosts), func(host netip.Addr) bool { return familyOf(host) != i })
		if c.Auto {
			hosts = anywhere[i : i+1]
		}
		serves := func(w way) bool {
			return !slices.ContainsFunc(hosts, func(host netip.Addr) bool { return !w.leads(c.Index, host) })
		}
		if serves(way{}) {
			continue
		}
		selected := selectedWays(c.Index, family)
		if at := slices.IndexFunc(selected, serves); at >= 0 {
			ways[i] = selected[at]
		}
	}
	return ways
}

func (w way) leads(index int, to netip.Addr) bool {
	options := &netlink.RouteGetOptions{OifIndex: index, Mark: w.mark, SrcAddr: w.source.AsSlice(), FIBMatch: true}
	routes, _ := netlink.RouteGetWithOptions(to.AsSlice(), options) // it fails where there is none
	return slices.ContainsFunc(routes, func(r netlink.Route) bool {
		return r.LinkIndex == index || slices.ContainsFunc(r.MultiPath, func(hop *netlink.NexthopInfo) bool { return hop.LinkIndex == index })
	})
}

// selectedWays returns the marks that rules ask for, and the interface's addresses that they do.
func selectedWays(index, family int) (ways []way) {
	rules, _ := netlink.RuleList(family) // a kernel may have none
	addresses, _ := netlink.AddrList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}, family)
	for _, r := range rules {
		if r.Src == nil && r.Mark != 0 {
			ways = append(ways, way{mark: r.Mark})
		}
		for _, a := range addresses {
			if source, ok := netip.AddrFromSlice(a.IP); ok && r.Src != nil && r.Src.Contains(a.IP) {
				ways = append(ways, way{r.Mark, source.Unmap()})
			}
		}
	}
	return ways
}
