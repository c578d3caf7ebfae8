package network

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// CAKE's netlink attributes, TCA_CAKE_*.
const (
	cakeRate     = 2
	cakeCells    = 4
	cakeFlowMode = 5
	cakeOverhead = 6
	cakeNAT      = 11
	cakeMPU      = 14
	cakeIngress  = 15
)

// Values of cakeFlowMode and cakeCells.
const (
	cakeDualSource, cakeDualDestination = 5, 6
	cakeATM, cakePTM                    = 1, 2
)

// cakeOptions returns what tells CAKE about the framing, and to share by the
// hosts behind NAT.
func cakeOptions(f Framing, flowMode uint32) map[int]uint32 {
	options := map[int]uint32{cakeFlowMode: flowMode, cakeNAT: 1}
	switch f {
	case DOCSIS:
		options[cakeMPU] = leastFrame
	case PPPoEPTM:
		options[cakeCells] = cakePTM
	case PPPoEATM:
		options[cakeCells] = cakeATM
	default:
		return options
	}
	options[cakeOverhead] = uint32(f.overhead())
	return options
}

// ShapeUpload shapes a WAN port's egress as OpenWrt's SQM does. CAKE gets "nat
// dual-srchost" and the framing.
func (p Port) ShapeUpload(q Queue, f Framing) error {
	q.cake = cakeOptions(f, cakeDualSource)
	return p.Shape(q)
}

// ShapeDownload shapes a WAN port's ingress on an IFB, as SQM does. CAKE gets
// "nat dual-dsthost ingress" and the framing.
func (p Port) ShapeDownload(q Queue, f Framing) error {
	ifb := &netlink.Ifb{LinkAttrs: netlink.NewLinkAttrs()}
	ifb.Name = "ifb4" + p.Name
	q.cake = cakeOptions(f, cakeDualDestination)
	q.cake[cakeIngress] = 1
	redirect := func(l netlink.Link) error {
		ingress := netlink.QdiscAttrs{LinkIndex: l.Attrs().Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_INGRESS}
		if err := netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: ingress}); err != nil {
			return err
		}
		return netlink.FilterAdd(&netlink.U32{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: ingress.LinkIndex, Parent: ingress.Handle, Priority: 10, Protocol: unix.ETH_P_ALL},
			Actions:     []netlink.Action{netlink.NewMirredAction(ifb.Index)},
		})
	}
	err := inOrder(
		func() error { return p.NS.Do(func() error { return netlink.LinkAdd(ifb) }) },
		func() error { return p.NS.SetUp(ifb.Name, true) },
		func() error { return Port{p.NS, ifb.Name}.Shape(q) },
		func() error { return p.NS.WithLink(p.Name, redirect) },
	)
	if err != nil {
		return fmt.Errorf("shape the download: %w", err)
	}
	return nil
}
