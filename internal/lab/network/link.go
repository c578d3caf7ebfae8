package network

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/sys/ethtool"
)

// Port is an interface in a namespace.
type Port struct {
	NS   *Namespace
	Name string
}

// Veth joins two ports with a veth pair and brings both up.
func Veth(a, b Port) error {
	err := a.NS.Do(func() error {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName, veth.PeerNamespace = a.Name, b.Name, netlink.NsFd(b.NS.FD())
		return netlink.LinkAdd(veth)
	})
	if err != nil {
		return fmt.Errorf("create veth %s: %w", a.Name, err)
	}
	return bringUp(a, b)
}

// Bridge joins interfaces of the namespace in a new bridge.
func (ns *Namespace) Bridge(name string, members ...string) error {
	snooping := false
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	bridge.Name = name
	if err := ns.Do(func() error { return netlink.LinkAdd(bridge) }); err != nil {
		return fmt.Errorf("create bridge %s: %w", name, err)
	}
	for _, member := range members {
		err := ns.WithLink(member, func(l netlink.Link) error { return netlink.LinkSetMaster(l, bridge) })
		if err != nil {
			return err
		}
	}
	return bringUp(Port{ns, name})
}

// bringUp returns once the ports carry packets, which the kernel arranges some
// time after they are set up.
func bringUp(ports ...Port) error {
	for _, p := range ports {
		if err := p.NS.SetUp(p.Name, true); err != nil {
			return err
		}
	}
	for _, p := range ports {
		if err := p.NS.WithLink(p.Name, awaitRunning); err != nil {
			return err
		}
	}
	return nil
}

func awaitRunning(link netlink.Link) error {
	deadline := time.Now().Add(10 * time.Second)
	for link.Attrs().RawFlags&unix.IFF_RUNNING == 0 {
		if time.Now().After(deadline) {
			return errors.New("no carrier")
		}
		time.Sleep(2 * time.Millisecond)
		var err error
		if link, err = netlink.LinkByIndex(link.Attrs().Index); err != nil {
			return err
		}
	}
	return nil
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// AddAddress gives the port an address, usable at once.
func (p Port) AddAddress(addr netip.Prefix) error {
	return p.NS.WithLink(p.Name, func(l netlink.Link) error {
		return netlink.AddrReplace(l, &netlink.Addr{IPNet: ipNet(addr), Flags: unix.IFA_F_NODAD})
	})
}

// AddRoute routes dst through a gateway on the port.
func (p Port) AddRoute(dst netip.Prefix, via netip.Addr) error {
	return p.NS.WithLink(p.Name, func(l netlink.Link) error {
		return netlink.RouteReplace(&netlink.Route{LinkIndex: l.Attrs().Index, Dst: ipNet(dst), Gw: via.AsSlice()})
	})
}

// AddNeighbor records that addr is at peer, so that no packet waits for ARP or
// neighbour discovery.
func (p Port) AddNeighbor(addr netip.Addr, peer Port) error {
	var mac net.HardwareAddr
	err := peer.NS.WithLink(peer.Name, func(l netlink.Link) error {
		mac = l.Attrs().HardwareAddr
		return nil
	})
	if err != nil {
		return err
	}
	return p.NS.WithLink(p.Name, func(l netlink.Link) error {
		return netlink.NeighSet(&netlink.Neigh{
			LinkIndex: l.Attrs().Index, State: netlink.NUD_PERMANENT, IP: addr.AsSlice(), HardwareAddr: mac,
		})
	})
}

// SetOffloads switches checksum and segmentation offloads. Without them every
// packet on the port is at most one MTU long, and its checksum is computed and
// verified.
func (p Port) SetOffloads(on bool) error {
	return p.NS.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		for _, cmd := range []uint32{unix.ETHTOOL_SRXCSUM, unix.ETHTOOL_STXCSUM, unix.ETHTOOL_SSG, unix.ETHTOOL_STSO, unix.ETHTOOL_SGSO} {
			// A TAP device has only some of these.
			if err := setFeature(fd, p.Name, cmd, on); err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
				return errors.Join(fmt.Errorf("switch offloads of %s: %w", p.Name, err), unix.Close(fd))
			}
		}
		return unix.Close(fd)
	})
}

func setFeature(fd int, name string, cmd uint32, on bool) error {
	value := &struct{ cmd, data uint32 }{cmd: cmd}
	if on {
		value.data = 1
	}
	return ethtool.Command(fd, name, value)
}
