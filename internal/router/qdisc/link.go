package qdisc

import (
	"errors"
	"fmt"

	rtnl "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ErrNoLink says that an interface does not exist.
var ErrNoLink = errors.New("no such interface")

const ethernetHeaderLen = 14

// Link is a network interface.
type Link struct {
	Name      string
	Index     int
	MTU       int
	HeaderLen int // of the link layer: 14 on Ethernet, 0 on raw IP
	Up        bool
	Bridge    bool

	txQueueLen int
	alias      string
	isIFB      bool
}

// frame is the length of the largest packet, as a qdisc counts it.
func (l Link) frame() uint32 { return uint32(l.MTU + l.HeaderLen) }

// LinkByName finds an interface of the calling thread's network namespace.
func LinkByName(name string) (Link, error) {
	l, err := rtnl.LinkByName(name)
	if _, missing := errors.AsType[rtnl.LinkNotFoundError](err); missing {
		err = ErrNoLink
	}
	if err != nil {
		return Link{}, fmt.Errorf("%s: %w", name, err)
	}
	return linkOf(l), nil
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
		txQueueLen: a.TxQLen, alias: a.Alias, isIFB: l.Type() == "ifb",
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
