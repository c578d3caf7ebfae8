package qdisc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/internal/sys/nlsock"
	"acns/marker"
)

// A shaper with lanes is this tree:
//
//	tbf ac5d:                     splits aggregates, and delays nothing
//	└ htb ac5e:
//	  └ class ac5e:1              the link: pays for all lanes
//	    ├ class ac5e:2 - bfifo    express: has the link's rate of its own
//	    ├ class ac5e:3 - bfifo    bulk, the default: only borrows from the link
//	    └ class ac5e:4 - bfifo    own lanes, from here up: they borrow too
//
// HTB sends first and pays afterwards. So an express packet leaves at once,
// and the others wait until the link has paid for it. If TBF kept the rate, the
// express packet would wait for a bulk frame here, and for the same frame again
// in the modem. TBF also fills its bucket whenever its rate is set.
//
// The lanes that borrow take turns, each for its quantum of bytes (service.go). With
// rates of their own they could all send at once, and would queue in the modem.
const (
	lanesHandle uint32 = 0xac5e << 16
	linkClass          = lanesHandle | 1
)

// Lane is one of the shaper's FIFOs, by the minor number of its class.
type Lane uint8

// The lanes. Own lanes are for the flows that neither a window nor commands hold.
const (
	ExpressLane Lane = 2 + iota
	BulkLane
	FirstOwnLane
	// LaneLimit is above every lane. Each own lane makes a reading take longer.
	LaneLimit   = 64
	MaxOwnLanes = LaneLimit - int(FirstOwnLane)
)

// LanesHandle and a Lane make the skb->priority that sends a packet through that
// lane. A program needs a capability to set so high a priority on its socket.
const LanesHandle = lanesHandle

func (l Lane) class() uint32 { return lanesHandle | uint32(l) }

// ownLane returns the own lane that a node is the class of, or zero.
func (n node) ownLane() Lane {
	if n.Class && n.Handle >= FirstOwnLane.class() && n.Handle < lanesHandle|LaneLimit {
		return Lane(n.Handle)
	}
	return 0
}

// borrows reports whether a node is the class of the bulk lane or an own one.
func (n node) borrows() bool { return n.Class && n.Handle == BulkLane.class() || n.ownLane() != 0 }

const (
	htbVersion = 3
	// On a slow link a spare frame in the modem is a long wait for a call, and
	// far more than a late timer needs. So credit lasts 1/creditsPerSecond at most.
	creditsPerSecond = 500
)

// Credit returns the bytes that an idle class may send before its last frame,
// which it sends in debt.
func (s Shape) Credit(link Link) uint32 {
	return uint32(min(marker.Rate(s.burst(link)-max(link.frame(), standardFrame)), s.Rate/creditsPerSecond))
}

// lanes returns the nodes of a shaper with lanes, in an order in which they
// can be added to one with a single FIFO. The root comes last, and so keeps the
// rate until the classes do.
func (s Shape) lanes(link Link) []node {
	htb := nl.TcHtbGlob{Version: htbVersion, Defcls: uint32(BulkLane)}
	nodes := []node{
		{Kind: "htb", Handle: lanesHandle, Parent: shaperHandle | 1, Options: attribute(nl.TCA_HTB_INIT, htb.Serialize()), index: link.Index},
		s.class(link, linkClass, s.quantum(link), unlimited),
	}
	for l := ExpressLane; l < FirstOwnLane+Lane(s.OwnLanes); l++ {
		fifo := node{Kind: "bfifo", Handle: shaperHandle + uint32(l)<<16, Parent: l.class(), Options: words(s.Limit(link)), index: link.Index}
		nodes = append(nodes, s.class(link, l.class(), s.quantum(link), unlimited), fifo)
	}
	return append(nodes, s.splitter(link))
}

// class returns the link's class or a lane's. The ceiling is for a lane that borrows.
func (s Shape) class(link Link, handle, quantum uint32, ceiling marker.Rate) node {
	n := classNode(link, handle)
	n.Options = s.appendClassOptions(nil, link, n.holdsRate, quantum, ceiling)
	return n
}

func classNode(link Link, handle uint32) node {
	n := node{Class: true, Kind: "htb", Handle: handle, Parent: linkClass, index: link.Index, holdsRate: handle < BulkLane.class()}
	if handle == linkClass {
		n.Parent = parentRoot
	}
	return n
}

func (s Shape) appendClassOptions(b []byte, link Link, holdsRate bool, quantum uint32, ceiling marker.Rate) []byte {
	const trickle = 8 // bytes a second; HTB refuses a class without a rate
	params, rate := nl.TcHtbCopt{Quantum: quantum, Prio: 1, Cbuffer: uint32(CeilingCredit(link, ceiling) / tickNanos)}, marker.Rate(trickle)
	if holdsRate {
		ticks := uint32(uint64(s.Credit(link)) * (1e9 / tickNanos) / uint64(s.Rate))
		params.Buffer, params.Cbuffer, params.Prio, rate, ceiling = ticks, ticks, 0, s.Rate, s.Rate
	}
	params.Rate, b = rateSpec(b, rate, s.Framing, nl.TCA_HTB_RATE64)
	params.Ceil, b = rateSpec(b, ceiling, s.Framing, nl.TCA_HTB_CEIL64)
	return nlsock.AppendAttribute(b, nl.TCA_HTB_PARMS, params.Serialize())
}

// changeClass is change for a Shape's class, and allocates nothing.
func (c *Conn) changeClass(s Shape, link Link, handle, quantum uint32, ceiling marker.Rate) error {
	var options [2 * nl.SizeofTcHtbCopt]byte
	n := classNode(link, handle)
	header := n.header()
	c.quick.Message(unix.RTM_NEWTCLASS, 0, header[:])
	c.quick.Text(nl.TCA_KIND, n.Kind)
	c.quick.Attribute(nl.TCA_OPTIONS, s.appendClassOptions(options[:0], link, n.holdsRate, quantum, ceiling))
	return c.quick.Command()
}

// splitter returns the root of a shaper with lanes.
func (s Shape) splitter(link Link) node {
	rate, wide := rateSpec(nil, unlimited, marker.Framing{}, nl.TCA_TBF_RATE64)
	return s.root(link, nl.TcTbfQopt{Rate: rate}, slices.Concat(wide, attribute(nl.TCA_TBF_BURST, words(s.largest(link)))))
}

func (n node) isLanes() bool { return !n.Class && n.Kind == "htb" && n.Handle == lanesHandle }

// laneClasses returns the classes of a shaper with lanes.
func (c *Conn) laneClasses(link Link) ([]node, error) {
	classes, err := c.classes(link.Index)
	if err == nil && withHandle(classes, linkClass).Kind == "" {
		err = fmt.Errorf("%w: the shaper of %s is gone", ErrNoQueue, link.Name)
	}
	return classes, err
}

// SetRate changes the rate of acnsd's shaper, which must be Variable, and keeps
// its packets. It may be called many times a second, beside a Shaper that has
// another Conn. Without lanes, each call also lets one burst pass.
func (c *Conn) SetRate(q Queue, rate marker.Rate) (err error) {
	if q.root != shaperHandle || rate < minRate {
		return fmt.Errorf("set %s to %d bytes a second: %w", q.Link.Name, rate, errNoSuchRate)
	}
	shape := Shape{Rate: rate, Buffer: q.Limit, Framing: q.Framing}
	if q.Lanes {
		quantum := shape.quantum(q.Link)
		err = cmp.Or(c.changeClass(shape, q.Link, linkClass, quantum, unlimited), c.changeClass(shape, q.Link, ExpressLane.class(), quantum, unlimited))
	} else {
		err = c.change(shape.single(q.Link))
	}
	if err != nil {
		return fmt.Errorf("set the rate of %s: %w", q.Link.Name, err)
	}
	return nil
}

// minRate (8 kbit/s) keeps a burst within the 4 s that TBF can count.
const minRate marker.Rate = 1000

var errNoSuchRate = errors.New("only acnsd's own shaper takes a rate, and none under 8 kbit/s")

// nodes returns all that a shaper consists of, with the root last.
func (s Shape) nodes(link Link, lanes bool) []node {
	if lanes {
		return s.lanes(link)
	}
	return []node{s.single(link)}
}
