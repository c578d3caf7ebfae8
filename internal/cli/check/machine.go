// Package check holds a configuration against the machine, and drafts one
// that suits it. It changes nothing.
package check

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Machine is what the checks need to know of a network namespace.
type Machine struct {
	Links        []Interface
	Forwarding   bool // of IPv4 or IPv6, on any interface
	Capabilities Capabilities
	MemoryBytes  uint64 // zero if unknown
}

// Interface is a network interface.
type Interface struct {
	Name         string
	Up, Loopback bool
	Bridge       string // the bridge that it is a port of, if any
	DefaultRoute bool
	Networks     []netip.Prefix // that its addresses lie in, but for link-local ones
	Shaper       bool           // its root qdisc is a TBF or an HTB
	Ethernet     bool
	SQM          bool // SQM is running on it
}

func (m Machine) link(name string) (Interface, bool) {
	if i := slices.IndexFunc(m.Links, func(l Interface) bool { return l.Name == name }); i >= 0 {
		return m.Links[i], true
	}
	return Interface{}, false
}

// HeaderLen returns the length of an interface's link-layer header, and false if
// there is no such interface.
func (m Machine) HeaderLen(name string) (int, bool) {
	const ethernetHeader = 14
	l, exists := m.link(name)
	if l.Ethernet {
		return ethernetHeader, true
	}
	return 0, exists
}

// names lists the interfaces that could carry traffic.
func (m Machine) names() string {
	var names []string
	for _, l := range m.Links {
		if !l.Loopback {
			names = append(names, l.Name)
		}
	}
	if len(names) == 0 {
		return "only loopback"
	}
	return strings.Join(names, ", ")
}

// Inspect reads the caller's network namespace. It needs no privilege.
func Inspect() (Machine, error) {
	var m Machine
	var err error
	if m.Capabilities, err = OwnCapabilities(); err != nil {
		return m, err
	}
	if info := new(unix.Sysinfo_t); unix.Sysinfo(info) == nil {
		m.MemoryBytes = uint64(info.Totalram) * uint64(info.Unit) //nolint:unconvert // 32 bits on some processors
	}
	links, err := netlink.LinkList()
	if err != nil {
		return m, fmt.Errorf("list the interfaces: %w", err)
	}
	uplink, err := defaultRouteIndex()
	if err != nil {
		return m, err
	}
	bridges := map[int]string{}
	for _, link := range links {
		if link.Type() == "bridge" {
			bridges[link.Attrs().Index] = link.Attrs().Name
		}
	}
	for _, link := range links {
		attrs := link.Attrs()
		l := Interface{
			Name: attrs.Name, Up: attrs.Flags&net.FlagUp != 0, Loopback: attrs.Flags&net.FlagLoopback != 0,
			Bridge: bridges[attrs.MasterIndex], DefaultRoute: attrs.Index == uplink, Shaper: hasShaper(link),
			Networks: networksOf(link),
			Ethernet: attrs.EncapType == "ether", SQM: runsSQM(attrs.Name, links),
		}
		m.Links = append(m.Links, l)
		m.Forwarding = m.Forwarding || !l.Loopback && switchedOn("/proc/sys/net/ipv4/conf/"+l.Name+"/forwarding")
	}
	m.Forwarding = m.Forwarding || switchedOn("/proc/sys/net/ipv6/conf/all/forwarding")
	return m, nil
}

// runsSQM looks for what SQM keeps while it runs on an interface: a file, and for
// downloads a device that is named after the interface.
func runsSQM(name string, links []netlink.Link) bool {
	ifb := fmt.Sprintf("%.*s", unix.IFNAMSIZ-1, "ifb4"+name)
	_, err := os.Stat("/var/run/sqm/" + name + ".state")
	return err == nil || slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().Name == ifb })
}

func switchedOn(sysctl string) bool {
	text, err := os.ReadFile(sysctl)
	return err == nil && strings.TrimSpace(string(text)) != "0"
}

func networksOf(link netlink.Link) (networks []netip.Prefix) {
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_ALL) // They only go into a suggestion.
	for _, a := range addresses {
		if p, err := netip.ParsePrefix(a.IPNet.String()); err == nil && p.Addr().IsGlobalUnicast() && !p.IsSingleIP() {
			networks = append(networks, p.Masked())
		}
	}
	return networks
}

func hasShaper(link netlink.Link) bool {
	qdiscs, err := netlink.QdiscList(link)
	return err == nil && slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool {
		return q.Attrs().Parent == netlink.HANDLE_ROOT && (q.Type() == "tbf" || q.Type() == "htb")
	})
}

// defaultRouteIndex returns the interface of the preferred default route,
// IPv4's before IPv6's, or zero.
func defaultRouteIndex() (int, error) {
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		routes, err := netlink.RouteList(nil, family)
		if err != nil {
			return 0, fmt.Errorf("list the routes: %w", err)
		}
		slices.SortStableFunc(routes, func(a, b netlink.Route) int { return a.Priority - b.Priority })
		for i := range routes {
			route := &routes[i]
			if route.Type != unix.RTN_UNICAST || route.Dst != nil && !strings.HasSuffix(route.Dst.String(), "/0") {
				continue
			}
			if len(route.MultiPath) > 0 {
				return route.MultiPath[0].LinkIndex, nil
			}
			return route.LinkIndex, nil
		}
	}
	return 0, nil
}
