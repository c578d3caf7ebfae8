package qdisc

import (
	"errors"
	"fmt"

	rtnl "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/sys/nlsock"
)

// ErrNoLink says that an interface does not exist.
var ErrNoLink = errors.New("no such interface")

const ethernetHeaderLen = 14

// Link is a network interface.
type Link struct {
	Name       string
	Index      int
	MTU        int
	HeaderLen  int // of the link layer: 14 on Ethernet, 0 on raw IP
	Up         bool
	Bridge     bool
	BridgePort bool
	IsIPsec    bool // all that arrives has been decrypted

	txQueueLen     int
	alias          string
	isIFB, isPPP   bool
	master, vlanOf int // indexes, or zero
}

// frame is the length of the largest packet, as a qdisc counts it.
func (l Link) frame() uint32 { return uint32(l.MTU + l.HeaderLen) }

// LinkByName finds an interface of the calling thread's network namespace.
func LinkByName(name string) (Link, error) {
	l, err := rtnl.LinkByName(name)
	return found(l, name, err)
}

// LinkByIndex is LinkByName for an index.
func LinkByIndex(index int) (Link, error) {
	l, err := rtnl.LinkByIndex(index)
	return found(l, fmt.Sprint("interface ", index), err)
}

func found(l rtnl.Link, name string, err error) (Link, error) {
	if _, missing := errors.AsType[rtnl.LinkNotFoundError](err); missing {
		err = ErrNoLink
	}
	if err != nil {
		return Link{}, fmt.Errorf("%s: %w", name, err)
	}
	return linkOf(l), nil
}

// Carried returns the bytes that have crossed a link in one direction.
func (c *Conn) Carried(l Link, ingress bool) (carried uint64, err error) {
	// A struct if_stats_msg, and the places of the bytes in a struct rtnl_link_stats64.
	const headerLen, linkStats, receivedAt, sentAt = 12, 1, 16, 24
	var header [headerLen]byte
	native.PutUint32(header[4:], uint32(l.Index))
	native.PutUint32(header[8:], 1<<(linkStats-1))
	c.quick.Message(unix.RTM_GETSTATS, 0, header[:])
	err = c.quick.Exchange(func(_ uint16, body []byte) {
		switch stats := nlsock.Attribute(body[min(headerLen, len(body)):], linkStats); {
		case len(stats) < sentAt+8:
		case ingress:
			carried = native.Uint64(stats[receivedAt:])
		default:
			carried = native.Uint64(stats[sentAt:])
		}
	})
	return carried, err
}

// Stacked reports whether Below may have something to return.
func (l Link) Stacked() bool { return l.isPPP || l.Bridge || l.vlanOf != 0 }

// Below returns the names of the ports that may carry the frames of a VLAN,
// bridge or PPP interface. PPPoE does not tell its port, so it may be any.
func (l Link) Below() []string {
	all, _ := links() // without a list, none is known
	var below func(upper Link) []string
	below = func(upper Link) (names []string) {
		for _, lower := range all {
			switch {
			case upper.isPPP && lower.HeaderLen == ethernetHeaderLen:
				names = append(names, lower.Name)
			case upper.vlanOf == lower.Index, upper.Bridge && lower.master == upper.Index:
				names = append(append(names, lower.Name), below(lower)...)
			}
		}
		return names
	}
	return below(l)
}

func links() ([]Link, error) {
	all, err := rtnl.LinkList()
	for try := 0; errors.Is(err, rtnl.ErrDumpInterrupted) && try < 10; try++ {
		all, err = rtnl.LinkList()
	}
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	out := make([]Link, len(all))
	for i, l := range all {
		out[i] = linkOf(l)
	}
	return out, nil
}

func linkOf(l rtnl.Link) Link {
	a := l.Attrs()
	link := Link{
		Name: a.Name, Index: a.Index, MTU: a.MTU, Up: a.RawFlags&unix.IFF_UP != 0, Bridge: l.Type() == "bridge",
		txQueueLen: a.TxQLen, alias: a.Alias, isIFB: l.Type() == "ifb", IsIPsec: ipsecKinds[l.Type()],
	}
	link.master, link.isPPP = a.MasterIndex, a.EncapType == "ppp"
	if l.Type() == "vlan" && a.NetNsID < 0 {
		link.vlanOf = a.ParentIndex
	}
	if link.master != 0 {
		master, err := rtnl.LinkByIndex(link.master)
		link.BridgePort = err == nil && master.Type() == "bridge"
	}
	if a.EncapType == "ether" || a.EncapType == "loopback" {
		link.HeaderLen = ethernetHeaderLen
	}
	return link
}

// device is l in the form that rtnl's requests take.
func (l Link) device() rtnl.Link {
	return &rtnl.Device{LinkAttrs: rtnl.LinkAttrs{Index: l.Index, Name: l.Name}}
}
