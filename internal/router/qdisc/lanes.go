package qdisc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink/nl"

	"acns/marker"
)

// A shaper with two lanes is this tree:
//
//	tbf ac5d:                     splits aggregates, and delays nothing
//	└ htb ac5e:
//	  └ class ac5e:1              the link: pays for both lanes
//	    ├ class ac5e:2 - bfifo    express: has the link's rate of its own
//	    └ class ac5e:3 - bfifo    bulk, the default: only borrows from the link
//
// HTB sends first and pays afterwards. So an express packet leaves at once,
// and bulk waits until the link has paid for it. If TBF kept the rate, the
// express packet would wait for a bulk frame here, and for the same frame again
// in the modem. TBF also fills its bucket whenever its rate is set.
const (
	lanesHandle  uint32 = 0xac5e << 16
	linkClass           = lanesHandle | 1
	expressClass        = lanesHandle | 2
	bulkClass           = lanesHandle | 3
	expressFIFO  uint32 = 0xac5f << 16
	bulkFIFO     uint32 = 0xac60 << 16
)

// ExpressPriority is the skb->priority that sends a packet through the express
// lane. A program needs a capability to set so high a priority on its socket.
const ExpressPriority = expressClass

const (
	htbVersion = 3
	// A class's quantum matters only among classes of one priority.
	htbQuantum = standardFrame
	// On a slow link a spare frame in the modem is a long wait for a call, and
	// far more than a late timer needs. So credit lasts 1/creditsPerSecond at most.
	creditsPerSecond = 500
)

// Credit returns the bytes that an idle class may send before its last frame,
// which it sends in debt.
func (s Shape) Credit(link Link) uint32 {
	return uint32(min(marker.Rate(s.burst(link)-max(link.frame(), standardFrame)), s.Rate/creditsPerSecond))
}

// lanes returns the nodes of a shaper with two lanes, in an order in which they
// can be added to one with a single FIFO. The root comes last, and so keeps the
// rate until the classes do.
func (s Shape) lanes(link Link) []node {
	class := func(handle, parent uint32, rate, ceiling marker.Rate, priority uint32) node {
		rateField, wideRate := rateSpec(rate, s.Framing, nl.TCA_HTB_RATE64)
		ceilField, wideCeil := rateSpec(ceiling, s.Framing, nl.TCA_HTB_CEIL64)
		params := nl.TcHtbCopt{Rate: rateField, Ceil: ceilField, Quantum: htbQuantum, Prio: priority}
		holdsRate := handle != bulkClass
		if holdsRate {
			ticks := uint32(uint64(s.Credit(link)) * (1e9 / tickNanos) / uint64(s.Rate))
			params.Buffer, params.Cbuffer = ticks, ticks
		}
		options := slices.Concat(wideRate, wideCeil, attribute(nl.TCA_HTB_PARMS, params.Serialize()))
		return node{Class: true, Kind: "htb", Handle: handle, Parent: parent, Options: options, index: link.Index, holdsRate: holdsRate}
	}
	fifo := func(handle, parent uint32) node {
		return node{Kind: "bfifo", Handle: handle, Parent: parent, Options: words(s.Limit(link)), index: link.Index}
	}
	const trickle = 8 // bytes a second; HTB refuses a class without a rate
	htb := nl.TcHtbGlob{Version: htbVersion, Defcls: bulkClass &^ majorMask}
	return []node{
		{Kind: "htb", Handle: lanesHandle, Parent: shaperHandle | 1, Options: attribute(nl.TCA_HTB_INIT, htb.Serialize()), index: link.Index},
		class(linkClass, parentRoot, s.Rate, s.Rate, 0),
		class(expressClass, linkClass, s.Rate, s.Rate, 0),
		fifo(expressFIFO, expressClass),
		class(bulkClass, linkClass, trickle, unlimited, 1),
		fifo(bulkFIFO, bulkClass),
		s.splitter(link),
	}
}

// splitter returns the root of a shaper with two lanes.
func (s Shape) splitter(link Link) node {
	rate, wide := rateSpec(unlimited, marker.Framing{}, nl.TCA_TBF_RATE64)
	return s.root(link, nl.TcTbfQopt{Rate: rate}, slices.Concat(wide, attribute(nl.TCA_TBF_BURST, words(s.largest(link)))))
}

func (n node) isLanes() bool { return !n.Class && n.Kind == "htb" && n.Handle == lanesHandle }

// sampleLanes reads a shaper with two lanes, and what its link's class says about its
// speed. It takes one request, whose cost does not grow with the number of interfaces.
func (c *Conn) sampleLanes(link Link) (Sample, bucket, error) {
	classes, err := c.classes(link.Index)
	whole, express, bulk := withHandle(classes, linkClass), withHandle(classes, expressClass).stats, withHandle(classes, bulkClass).stats
	if err == nil && whole.Kind == "" {
		err = fmt.Errorf("%w: the shaper of %s is gone", ErrNoQueue, link.Name)
	}
	return Sample{Stats: express.Plus(bulk), Express: express, Bulk: bulk}, whole.bucket(), err
}

// SetRate changes the rate of acnsd's shaper, which must be Variable, and keeps
// its packets. It may be called many times a second, beside a Shaper that has
// another Conn. Without lanes, each call also lets one burst pass.
func (c *Conn) SetRate(q Queue, rate marker.Rate) error {
	if q.root != shaperHandle || rate < minRate {
		return fmt.Errorf("set %s to %d bytes a second: %w", q.Link.Name, rate, errNoSuchRate)
	}
	for _, n := range (Shape{Rate: rate, Buffer: q.Limit, Framing: q.Framing}).nodes(q.Link, q.Lanes) {
		if !n.holdsRate {
			continue
		}
		if err := c.change(n); err != nil {
			return fmt.Errorf("set the rate of %s: %w", q.Link.Name, err)
		}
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
