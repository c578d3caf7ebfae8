package qdisc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/internal/sys/nlsock"
)

// Conn talks to the kernel's traffic control, in the network namespace of the
// thread that opened it. It serves one goroutine at a time.
type Conn struct {
	nl *netlink.Conn
	// quick is for what is asked many times a second.
	quick *nlsock.Socket
	// dumped is how many qdiscs the whole namespace had at the last look.
	dumped int
}

// Dial opens a Conn. Reading through it needs no privilege.
func Dial() (*Conn, error) {
	// The kernel cuts dumps into datagrams of at most 32 KiB.
	socket, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{MessageBufferSize: 64 << 10})
	if err != nil {
		return nil, fmt.Errorf("open a routing netlink socket: %w", err)
	}
	// Without this, errors merely lack the kernel's explanation.
	_ = socket.SetOption(netlink.ExtendedAcknowledge, true)
	quick, err := nlsock.Open(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open a routing netlink socket: %w", err), socket.Close())
	}
	return &Conn{nl: socket, quick: quick}, nil
}

// Close releases the sockets.
func (c *Conn) Close() error { return errors.Join(c.nl.Close(), c.quick.Close()) }

// ask sends a request about n and returns the replies about n's interface.
func (c *Conn) ask(typ netlink.HeaderType, flags netlink.HeaderFlags, n node, extra ...[]byte) ([]node, error) {
	replies, err := c.nl.Execute(netlink.Message{
		Header: netlink.Header{Type: typ, Flags: netlink.Request | flags, Sequence: nlsock.Sequence},
		Data:   n.encode(extra...),
	})
	if err != nil {
		c.discard()
		return nil, err
	}
	if typ == unix.RTM_GETQDISC && flags == netlink.Dump {
		c.dumped = len(replies)
	}
	var nodes []node
	for _, m := range replies {
		if m.Header.Type == netlink.Error || indexOf(m) != n.index {
			continue
		}
		reply, err := parseNode(m)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, reply)
	}
	return nodes, nil
}

// discard empties the socket, so that what is left of a failed exchange is not
// taken for the answer to the next.
func (c *Conn) discard() {
	raw, err := c.nl.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) { // fails only when closed
		var b [1]byte
		for {
			if _, err := unix.Read(int(fd), b[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
		}
	})
}

// qdiscs lists an interface's qdiscs as tc shows them, the ingress hook
// included.
func (c *Conn) qdiscs(index int) ([]node, error) {
	return c.ask(unix.RTM_GETQDISC, netlink.Dump, node{index: index})
}

// allQdiscs is qdiscs with the FIFOs that classes get by default.
func (c *Conn) allQdiscs(index int) ([]node, error) {
	return c.ask(unix.RTM_GETQDISC, netlink.Dump, node{index: index}, attribute(nl.TCA_DUMP_INVISIBLE))
}

func (c *Conn) classes(index int) ([]node, error) {
	return c.ask(unix.RTM_GETTCLASS, netlink.Dump, node{index: index})
}

func (c *Conn) filters(index int, parent uint32) ([]node, error) {
	return c.ask(unix.RTM_GETTFILTER, netlink.Dump, node{index: index, Parent: parent})
}

// root returns an interface's root qdisc, or the zero node if it has none, as
// before it first comes up.
//
// A dump costs time for every interface in the namespace, while the answer to
// a single request is also broadcast to every program that monitors traffic
// control. So the single request is kept for crowded namespaces.
func (c *Conn) root(index int) (node, error) {
	if c.isCrowded() {
		// One qdisc that is never described, noop, gives no answer at all on
		// some kernels. The acknowledgement ends the wait.
		nodes, err := c.ask(unix.RTM_GETQDISC, netlink.Echo|netlink.Acknowledge, node{index: index, Parent: parentRoot})
		c.discard()
		return childOf(nodes, parentRoot), err
	}
	nodes, err := c.qdiscs(index)
	return childOf(nodes, parentRoot), err
}

func (c *Conn) isCrowded() bool {
	const crowded = 48
	return c.dumped > crowded
}

// put creates a qdisc or class, or changes the one that has its handle.
func (c *Conn) put(n node) error { return c.send(n, netlink.Create|netlink.Replace) }

// change is put for a qdisc or class that must exist.
func (c *Conn) change(n node) error { return c.send(n, 0) }

func (c *Conn) send(n node, flags netlink.HeaderFlags) error {
	typ := netlink.HeaderType(unix.RTM_NEWQDISC)
	if n.Class {
		typ = unix.RTM_NEWTCLASS
	}
	_, err := c.ask(typ, flags|netlink.Acknowledge, n)
	return err
}

// remove deletes a qdisc, provided that it is still the one described.
func (c *Conn) remove(n node) error {
	_, err := c.ask(unix.RTM_DELQDISC, netlink.Acknowledge, node{index: n.index, Kind: n.Kind, Handle: n.Handle, Parent: n.Parent})
	return err
}

// first returns the first node that fits, or the zero node.
func first(nodes []node, fits func(node) bool) node {
	if i := slices.IndexFunc(nodes, fits); i >= 0 {
		return nodes[i]
	}
	return node{}
}

func childOf(nodes []node, parent uint32) node {
	return first(nodes, func(n node) bool { return n.Parent == parent })
}

func withHandle(nodes []node, handle uint32) node {
	return first(nodes, func(n node) bool { return n.Handle == handle })
}
