package network

import (
	"errors"
	"net/netip"
	"slices"
)

// The host parts of a Path's addresses.
const (
	upstream    = 1 // the end of a link that is nearer to the server
	downstream  = 2 // the other end, between routers
	firstClient = 10
)

// aliasLinks is added to the number of a server's link for that of its further addresses.
const aliasLinks = 100

// address returns the address and prefix length of a host part on a link.
func address(ipv6 bool, link, host int) netip.Prefix {
	if ipv6 {
		return netip.PrefixFrom(netip.AddrFrom16([16]byte{0: 0xfd, 7: byte(link), 15: byte(host)}), 64)
	}
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, byte(link), byte(host)}), 24)
}

func newHost(ns *Namespace, link, host int) *Host {
	return &Host{Namespace: ns, IPv4: address(false, link, host).Addr(), IPv6: address(true, link, host).Addr()}
}

// Alias returns a server at the n-th address that AddAliases has given it. Zero is its own.
func (h *Host) Alias(n int) *Host {
	if n == 0 {
		return h
	}
	// It has a network to itself, so all hops route it towards the server.
	return newHost(h.Namespace, aliasLinks+int(h.IPv4.As4()[2]), n)
}

// AddAliases gives a server so many more addresses.
func (h *Host) AddAliases(n int) (err error) {
	for i := range n {
		alias, loopback := h.Alias(1+i), Port{h.Namespace, "lo"}
		if err = errors.Join(err, loopback.AddAddress(netip.PrefixFrom(alias.IPv4, 32))); HasIPv6() {
			err = errors.Join(err, loopback.AddAddress(netip.PrefixFrom(alias.IPv6, 128)))
		}
	}
	return err
}

// Configure sets the path's addresses, routes, neighbours and forwarding.
// NewPath calls it. Call it again after an interface was down or replaced,
// since the kernel then forgets them.
func (p *Path) Configure() error {
	if err := p.configureFamily(false); err != nil || !HasIPv6() {
		return err
	}
	return p.configureFamily(true)
}

func (p *Path) configureFamily(ipv6 bool) error {
	forwarding, everywhere := "net.ipv4.ip_forward", netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	if ipv6 {
		forwarding, everywhere = "net.ipv6.conf.all.forwarding", netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	}
	// join addresses a link, and routes the lower end's traffic upwards.
	join := func(lower, upper Port, link, host int) error {
		low, high := address(ipv6, link, host), address(ipv6, link, upstream)
		return inOrder(
			func() error { return lower.AddAddress(low) },
			func() error { return upper.AddAddress(high) },
			func() error { return lower.AddNeighbor(high.Addr(), upper) },
			func() error { return upper.AddNeighbor(low.Addr(), lower) },
			func() error { return lower.AddRoute(everywhere, high.Addr()) },
		)
	}
	for i, c := range p.Clients {
		if err := join(c.Port(), p.Router.LAN(), 0, firstClient+i); err != nil {
			return err
		}
	}
	// Each hop is a forwarder's port towards the server, and the port that faces it.
	var hops [][2]Port
	routers := append(slices.Clone(p.Routers), p.ISP)
	for i, r := range routers[1:] {
		hops = append(hops, [2]Port{routers[i].WAN(), r.LAN()})
	}
	hops = append(hops, p.linksBeyond()...)
	if p.FarServer != nil {
		hops = append(hops, [2]Port{p.farPort(), p.FarServer.Port()})
	}
	for i, hop := range hops {
		link, lower, upper := i+1, hop[0], hop[1]
		if err := lower.NS.SetSysctl(forwarding, "1"); err != nil {
			return err
		}
		if err := join(lower, upper, link, downstream); err != nil {
			return err
		}
		for below := range link {
			if err := upper.AddRoute(address(ipv6, below, 0), address(ipv6, link, downstream).Addr()); err != nil {
				return err
			}
		}
	}
	return nil
}
