package network

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// Tunnel names a kind of VPN. It is also the name of its interfaces.
type Tunnel string

// The tunnels. Each is one UDP flow on the wire, whatever it carries.
const (
	VXLAN     Tunnel = "vxlan"
	WireGuard Tunnel = "wireguard"
)

// tunnelEnd is one side of a tunnel.
type tunnelEnd struct {
	Port
	outer netip.Addr
	key   wgtypes.Key // WireGuard's private one
}

// AddTunnel joins the first router and the server, over IPv4. It returns the
// server as the clients reach it through the tunnel, behind the router's address.
func (p *Path) AddTunnel(kind Tunnel) (*Host, error) {
	create, subnet := createVXLAN, 200
	if kind == WireGuard {
		create, subnet = createWireGuard, 201
	}
	near := tunnelEnd{Port: Port{p.Router.Namespace, string(kind)}, outer: address(false, 1, downstream).Addr()}
	far := tunnelEnd{Port: Port{p.Server.Namespace, string(kind)}, outer: p.Server.IPv4}
	err := inOrder(
		func() (err error) { near.key, err = wgtypes.GeneratePrivateKey(); return err },
		func() (err error) { far.key, err = wgtypes.GeneratePrivateKey(); return err },
		func() error { return near.NS.Do(func() error { return create(near, far) }) },
		func() error { return far.NS.Do(func() error { return create(far, near) }) },
		func() error { return bringUp(near.Port, far.Port) },
		func() error { return addressTunnel(kind, near.Port, far.Port, subnet) },
		near.Masquerade,
	)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, fmt.Errorf("this kernel lacks %s: %w", kind, errors.ErrUnsupported)
	}
	if err != nil {
		return nil, fmt.Errorf("set up %s: %w", kind, err)
	}
	return newHost(p.Server.Namespace, subnet, upstream), nil
}

func addressTunnel(kind Tunnel, near, far Port, subnet int) error {
	for _, ipv6 := range []bool{false, true} {
		if ipv6 && !HasIPv6() {
			break
		}
		low, high := address(ipv6, subnet, downstream), address(ipv6, subnet, upstream)
		err := errors.Join(near.AddAddress(low), far.AddAddress(high))
		if err == nil && kind == VXLAN {
			err = errors.Join(near.AddNeighbor(high.Addr(), far), far.AddNeighbor(low.Addr(), near))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func createVXLAN(own, peer tunnelEnd) error {
	const port, mtu = 4789, 1450
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = own.Name, mtu
	// Left alone, the source port would tell the inner flows apart. The kernel takes no
	// range of one port, and a newer one uses both of these two.
	device := &netlink.Vxlan{
		LinkAttrs: attrs, VxlanId: 1, SrcAddr: own.outer.AsSlice(), Group: peer.outer.AsSlice(),
		Port: port, PortLow: port, PortHigh: port + 1,
	}
	if err := netlink.LinkAdd(device); err != nil {
		return err
	}
	return hashAlike(device.Index)
}

// hashAlike gives one hash to all packets that leave a device, since VXLAN picks its source
// port by that. A kernel that is too old for TCX uses only the lower port anyway.
func hashAlike(index int) error {
	const next = -1 // TCX_NEXT
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, License: "Dual MIT/GPL", Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R2, 1), asm.FnSetHash.Call(), asm.Mov.Imm(asm.R0, next), asm.Return(),
	}})
	if err != nil {
		return err
	}
	defer program.Close()
	// Unlike a link, this lasts as long as the device.
	err = link.RawAttachProgram(link.RawAttachProgramOptions{Target: index, Program: program, Attach: ebpf.AttachTCXEgress})
	if errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

func createWireGuard(own, peer tunnelEnd) error {
	const port = 51820
	attrs := netlink.NewLinkAttrs()
	attrs.Name = own.Name
	if err := netlink.LinkAdd(&netlink.Wireguard{LinkAttrs: attrs}); err != nil {
		return err
	}
	client, err := wgctrl.New()
	if err != nil {
		return err
	}
	defer client.Close()
	return client.ConfigureDevice(own.Name, wgtypes.Config{
		PrivateKey: &own.key, ListenPort: new(port),
		Peers: []wgtypes.PeerConfig{{
			PublicKey: peer.key.PublicKey(), Endpoint: net.UDPAddrFromAddrPort(netip.AddrPortFrom(peer.outer, port)),
			AllowedIPs: []net.IPNet{*ipNet(netip.PrefixFrom(netip.IPv4Unspecified(), 0)), *ipNet(netip.PrefixFrom(netip.IPv6Unspecified(), 0))},
		}},
	})
}
