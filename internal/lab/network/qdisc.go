package network

import (
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/marker"
)

// Shaper names a way to build a bottleneck.
type Shaper string

// The shapers. Those that manage their queue mark ECN-capable packets.
const (
	TBF     Shaper = "tbf"      // a token bucket over a byte FIFO
	HTB     Shaper = "htb"      // class HTBClass over a byte FIFO
	FQCoDel Shaper = "fq_codel" // class HTBClass over fq_codel
	CAKE    Shaper = "cake"     // CAKE's own shaper and defaults
)

// HTBClass is the handle, 1:10, of the class that carries all traffic.
const HTBClass = 0x1_0010

const (
	rootHandle = 0x1_0000
	leafHandle = 0x10_0000
	frameSize  = 1514
)

// Queue describes a bottleneck. The rate counts Ethernet headers.
type Queue struct {
	Shaper Shaper // empty is TBF
	Rate   marker.Rate
	Buffer uint32 // bytes; only FIFOs have one
	// cake holds further options for CAKE.
	cake map[int]uint32
}

// burst is the token bucket's depth: two frames, or a millisecond where that
// is more, so that a late timer costs no throughput.
func (q Queue) burst() uint32 { return uint32(max(2*frameSize, q.Rate/1000)) }

// Shape makes the port's egress a bottleneck. Calling it again with the same
// shaper changes the rate and keeps the packets that wait.
func (p Port) Shape(q Queue) error {
	if q.Shaper == "" {
		q.Shaper = TBF
	}
	err := p.NS.WithLink(p.Name, func(l netlink.Link) error {
		root := netlink.QdiscAttrs{LinkIndex: l.Attrs().Index, Handle: rootHandle, Parent: netlink.HANDLE_ROOT}
		switch q.Shaper {
		case TBF:
			return netlink.QdiscReplace(&netlink.Tbf{
				QdiscAttrs: root, Rate: uint64(q.Rate), Limit: q.Buffer, Buffer: netlink.Xmittime(uint64(q.Rate), q.burst()),
			})
		case HTB, FQCoDel:
			return shapeHTB(root, q)
		case CAKE:
			options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
			options.AddRtAttr(cakeRate, nl.Uint64Attr(uint64(q.Rate)))
			for option, value := range q.cake {
				options.AddRtAttr(option, nl.Uint32Attr(value))
			}
			return replaceQdisc(root, "cake", options)
		}
		return errors.New("no such shaper")
	})
	if errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("this kernel lacks the %s qdisc: %w", q.Shaper, errors.ErrUnsupported)
	}
	if err != nil {
		return fmt.Errorf("set up %s: %w", q.Shaper, err)
	}
	return nil
}

func shapeHTB(root netlink.QdiscAttrs, q Queue) error {
	htb := netlink.NewHtb(root)
	htb.Defcls = HTBClass & 0xffff
	err := netlink.QdiscAdd(htb)
	existed := errors.Is(err, unix.EEXIST)
	if err != nil && !existed {
		return err
	}
	class := netlink.NewHtbClass(
		netlink.ClassAttrs{LinkIndex: root.LinkIndex, Parent: rootHandle, Handle: HTBClass},
		netlink.HtbClassAttrs{Rate: uint64(q.Rate) * 8, Buffer: q.burst(), Cbuffer: q.burst(), Quantum: frameSize})
	if err := netlink.ClassReplace(class); err != nil || existed {
		return err
	}
	leaf := netlink.QdiscAttrs{LinkIndex: root.LinkIndex, Handle: leafHandle, Parent: HTBClass}
	if q.Shaper == FQCoDel {
		return netlink.QdiscReplace(netlink.NewFqCodel(leaf))
	}
	return replaceQdisc(leaf, "bfifo", nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(q.Buffer)))
}

// replaceQdisc installs a qdisc whose options the netlink package cannot write.
func replaceQdisc(at netlink.QdiscAttrs, kind string, options *nl.RtAttr) error {
	req := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK)
	req.AddData(&nl.TcMsg{Family: nl.FAMILY_ALL, Ifindex: int32(at.LinkIndex), Handle: at.Handle, Parent: at.Parent})
	req.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(kind)))
	req.AddData(options)
	_, err := req.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// netem delays and loses what leaves through the port.
func (p Port) netem(d Direction) error {
	const limit = 1 << 20 // packets: never the reason for a drop
	return p.NS.WithLink(p.Name, func(l netlink.Link) error {
		return netlink.QdiscReplace(netlink.NewNetem(
			netlink.QdiscAttrs{LinkIndex: l.Attrs().Index, Handle: rootHandle, Parent: netlink.HANDLE_ROOT},
			netlink.NetemQdiscAttrs{Latency: uint32(d.Delay / time.Microsecond), Loss: float32(d.Loss * 100), Limit: limit}))
	})
}

// QueueDrops returns how many packets the root qdiscs of all the namespace's
// interfaces have dropped.
func (ns *Namespace) QueueDrops() (uint64, error) {
	var drops uint64
	err := ns.Do(func() error {
		qdiscs, err := netlink.QdiscList(nil)
		for _, q := range qdiscs {
			a := q.Attrs()
			if a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil && a.Statistics.Queue != nil {
				drops += uint64(a.Statistics.Queue.Drops)
			}
		}
		return err
	})
	return drops, err
}
