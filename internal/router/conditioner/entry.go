package conditioner

import (
	"cmp"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
)

// entry is one flow of a connection in the table. It implements loop.Entry.
//
// The programs write the table while this file reads it. Each word is whole, but
// two may be a packet apart, which the loop takes for noise.
type entry struct {
	of     *Conditioner
	place  int
	serial uint32 // the place is another connection's once this differs
	dir    direction
}

func (c *Conditioner) entry(place int, dir direction) entry {
	return entry{c, place, c.table[place].Serial, dir}
}

// Entries returns one direction's flow of each live connection, the latest last.
func (c *Conditioner) Entries(now time.Duration, dir loop.Direction) (entries []loop.Entry) {
	type seen struct {
		entry
		ago time.Duration
	}
	var live []seen
	for place := range c.wholeTable() {
		if ago := since(c.table[place].Seen, now); c.table[place].Hash != 0 && ago <= flowtable.IdleTimeout {
			live = append(live, seen{c.entry(place, direction(dir)), ago})
		}
	}
	slices.SortFunc(live, func(a, b seen) int { return cmp.Compare(b.ago, a.ago) })
	for _, s := range live {
		entries = append(entries, s.entry)
	}
	return entries
}

func (e entry) connection() *bpfConnection {
	e.of.tableMirror.refresh(e.place)
	return &e.of.table[e.place]
}

// edit lets change write the connection, while it has its place. It may be called more than once.
func (e entry) edit(change func(*bpfConnection)) (ok bool) {
	ours := func(c *bpfConnection) {
		if atomic.LoadUint32(&c.Serial) == e.serial {
			change(c)
		}
	}
	if m := e.of.tableMirror; m != nil {
		return m.edit(e.place, ours)
	}
	ours(&e.of.table[e.place])
	return true
}

func (e entry) Connection(now time.Duration) loop.Connection {
	const timestampsLen = 12
	c := e.connection()
	out := loop.Connection{Direction: loop.Direction(e.dir), Wire: c.wireKey(e.dir), Born: now - since(c.Born, now)}
	if state(c.State) == notTCP {
		return out
	}
	missed, rtt := c.Opener == noOpener, c.SideRtt
	if missed {
		out.Born, rtt[ingress] = out.Born-engine.HeadStart, ticks(usualRoundTrip)
	}
	f := &c.Flows[e.dir]
	out.SenderSide, out.ReceiverSide = time.Duration(rtt[e.dir])<<tickShift, time.Duration(rtt[e.dir.opposite()])<<tickShift
	out.Segment, out.WindowUnit = uint32(f.Segment), 1<<c.Scale[e.dir]
	if out.Timestamps = f.Tsval.At != 0 && (missed || c.Flows[e.dir.opposite()].Tsval.At != 0); out.Timestamps {
		out.Segment -= timestampsLen
	}
	return out
}

func (e entry) Counters(now time.Duration) (loop.Counters, bool) {
	c := e.connection()
	f, back, far := &c.Flows[e.dir], &c.Flows[e.dir.opposite()], &c.Flows[ingress]
	stamp := func(value, at uint32) loop.Stamp { return loop.Stamp{Value: value, At: timeOf(at, now)} }
	out := loop.Counters{
		Bytes: f.Bytes, DSCP: f.Dscp, Lane: qdisc.Lane(f.Lane), LeftBy: qdisc.Lane(c.Flows[egress].Lane), Light: f.LaneDebt <= uint32(smallBurst),
		ACNS: state(c.State) == acns, NotSteerable: notSteerable[c.State], Resent: f.Resent, Finished: f.Finished || c.Closed,
		Sent: stamp(f.Sent.Value, f.Sent.At), Acked: stamp(f.Acked.Value, f.Acked.At),
		TSval: stamp(back.Tsval.Value, back.Tsval.At), TSecr: stamp(f.Tsecr.Value, f.Tsecr.At), FarTSval: stamp(far.Tsval.Value, far.Tsval.At),
	}
	if state(c.State) == steerable {
		out.Given, out.Offered, out.Allowed = f.Given, f.Offered, f.Allowed
	}
	switch {
	case f.IgnoresWindow:
		out.NotSteerable = "the sender ignores its window"
	case state(c.State) == steerable && c.Opener == noOpener && f.Allowed == 0:
		out.NotSteerable = "none of its data has been seen acknowledged"
	}
	return out, c.Serial == e.serial
}

var notSteerable = [...]string{
	notTCP:     "it is not TCP",
	midstream:  "its handshake was not seen",
	opening:    "its handshake is not complete",
	acns:       "it began as ACNS",
	signed:     "its segments are signed",
	multipath:  "it is MPTCP with a second path",
	oneWay:     "some of its packets take another way",
	malformed:  "its handshake has malformed options",
	twoAnswers: "its SYN had two different answers",
}

func (e entry) Inside() (flowtable.Key, bool) {
	c := e.connection()
	t, certain := e.of.nat.lookUp(e.place, c)
	if c.awaitsTerms() {
		if t.sawHandshake {
			certain = e.resume(t.terms) && certain
		} else if saved, ok := e.of.handshakes.recall(c, e.dir); ok {
			certain = e.resume(saved) && certain
		}
	}
	return withInside(c.wireKey(e.dir), e.dir, t.inside), certain
}

func (e entry) Order(o loop.FlowOrder) {
	o.Window = cmp.Or(o.Window, openWindow)
	e.edit(func(c *bpfConnection) { c.Flows[e.dir].order(o) })
}

func (e entry) Release() {
	if !e.release() {
		e.of.unreleased = append(e.of.unreleased, e)
	}
}

func (e entry) release() (ok bool) {
	return e.edit(func(c *bpfConnection) {
		f := &c.Flows[e.dir]
		f.order(loop.FlowOrder{})
		f.Unlisted, f.FirstSegments = 0, 0
	})
}

func (f *bpfFlow) order(o loop.FlowOrder) {
	atomic.StoreUint32(&f.Window, o.Window)
	atomic.StoreUint32(&f.PoliceCost, costOf(o.Limit))
	f.GivenLane, f.ChanceRoot = uint8(o.Lane)|uint8(hurry*flag(o.Hurry)), uint8(math.Round(math.Sqrt(o.Chance)*certainRoot))
}
