package loop

import (
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/internal/router/qdisc"
	"acns/marker"
)

// This file is all that the loop knows of the kernel: where its counters come
// from, and where its orders go. None of the methods may wait for more than
// a system call, or for another goroutine's.

// Direction is the way that packets cross the interface.
type Direction uint8

// The directions.
const (
	Upload Direction = iota
	Download
)

// DirectionOf returns the direction of a bottleneck.
func DirectionOf(b config.Bottleneck) Direction {
	if b.Ingress {
		return Download
	}
	return Upload
}

// Conditioner sees each of the interface's packets before it is queued.
type Conditioner interface {
	// Listed returns the next flow that has become busy, or nil. A flow is listed
	// once, and again if it goes on after its Release.
	Listed() Entry
	// Unlisted returns the bytes of all flows that have no order. The count wraps.
	Unlisted(Direction) uint32
	// Dropped returns the bytes that it has counted, and then kept out of their lanes. The count wraps.
	Dropped(Direction) uint32
	Order(now time.Duration, d Direction, o Orders)
}

// Entry is one flow in the Conditioner's table. Two of the same flow are equal.
type Entry interface {
	Connection(now time.Duration) Connection
	// Counters returns false once the flow's place is another's.
	Counters(now time.Duration) (Counters, bool)
	// Inside returns the flow's key as it is behind NAT, and whether that is
	// certain. It asks the kernel, which may also complete the Connection.
	Inside() (flowtable.Key, bool)
	Order(FlowOrder)
	Release()
}

// FlowOrder is the Conditioner's for one flow. The zero FlowOrder leaves it alone.
type FlowOrder struct {
	Window uint32
	Limit  marker.Rate // beyond which its packets are dropped
	// Lane is for its packets that do not go express. Zero is the bulk lane for TCP, and
	// the vacant one for all else. A flow moves once nothing of it waits in its old lane.
	// With Hurry, its packets are dropped until then.
	Lane  qdisc.Lane
	Hurry bool
	// Chance is the part of its packets to mark or drop. A few small ones are spared.
	Chance float64
}

// Connection is what a flow's first packets showed.
type Connection struct {
	Direction Direction
	Wire      flowtable.Key // as on the interface
	Born      time.Duration
	// The rest is for TCP, and Segment is zero for any other flow.
	SenderSide, ReceiverSide time.Duration // round trips from the router; zero if unknown
	Segment                  uint32        // bytes of payload, at most
	WindowUnit               uint32        // bytes
	Timestamps               bool
}

// Counters are a flow's progress. They wrap.
type Counters struct {
	Bytes uint32 // of the link
	DSCP  uint8
	Lane  qdisc.Lane // of its latest packet
	Light bool       // it sends no more than the express lane would take of it
	// The rest is for TCP.
	ACNS bool
	// NotSteerable says why its window must be left alone. It is empty if it need not.
	NotSteerable string
	Sent, Acked  Stamp
	Given        uint32 // the window in the latest ACK
	Offered      uint32 // the receiver's own
	Allowed      uint32 // what Given would be, but for rounding and a right edge that may not retreat
	Resent       uint8  // segments
	// TSval is the receiver's TCP timestamp, and TSecr the sender's echo of it.
	TSval, TSecr Stamp
	FarTSval     Stamp      // that of the end beyond the link
	LeftBy       qdisc.Lane // the lane of the latest packet to that end
	Finished     bool       // the sender has closed
}

// Orders are the Conditioner's for all flows of one direction. The zero Orders
// leave every packet as it is.
type Orders struct {
	Rate    marker.Rate
	Framing marker.Framing
	// FirstWindow is for flows that have no order of their own yet. Zero steers none.
	FirstWindow uint32
	// FirstFlights is how long those of the connections that begin together may take the link.
	FirstFlights time.Duration
	Lanes
}

// Lanes tell the Conditioner how to pick a packet's lane.
type Lanes struct {
	// Express is the most that the express lane carries, and zero if there is none.
	// A flow may use it up to Small with small packets, and Large with others. A tunnel
	// may up to Tunnel, with small ones alone.
	Express, Small, Large, Tunnel marker.Rate
	// Whatever entered a lane before its Drained has left. It is valid during the call.
	Drained *[qdisc.LaneLimit]time.Duration
	// Vacant is an own lane that no flow has been given, if there is any.
	Vacant qdisc.Lane
	// ByPriority is set if the shaper has lanes, and finds a packet's only in its priority.
	ByPriority bool
	// AckStride is the bytes that an ACK should cover, so that ACKs leave room for data.
	AckStride uint32
}

// Queue is a bottleneck's shaper, with the dataplane that commands, marks and
// drops its packets.
type Queue interface {
	// Sample returns the latest reading, and when it began. Its Own is valid until the next call.
	Sample() (qdisc.Sample, time.Duration)
	Order(QueueOrders)
	// OrderFlow is dataplane.Governor's Order.
	OrderFlow(wire, inside flowtable.Key, o dataplane.Order)
}

// QueueOrders are a Queue's. The zero QueueOrders leave it to its configuration.
type QueueOrders struct {
	// Rate is for a shaper that follows the link. Its bursts and its buffer should
	// suit SizedFor, and any shaper's buffer should hold Room bytes.
	Rate, SizedFor marker.Rate
	Room           uint32
	// Level and Target are marker.Queue's.
	Level  marker.Rate
	Target time.Duration
	// OwnLanes is how many the shaper should have, and Apart the rate that they take
	// from the bulk lane.
	OwnLanes int
	Apart    marker.Rate
	Services qdisc.Services
	// Waives is dataplane.Reading's, and Judges is set if some flow's order has Judged.
	Waives, Judges bool
}

// NeedsReadings reports whether the law needs them more often than the loop does.
func (o *QueueOrders) NeedsReadings() bool { return !o.Waives || o.Judges }

// Shape returns the shaper that a bottleneck should have.
func (o *QueueOrders) Shape(b config.Bottleneck, link qdisc.Link) qdisc.Shape {
	s := qdisc.Shape{Rate: b.Rate, Buffer: b.Buffer, Framing: b.Framing(link.HeaderLen), Express: b.Express, OwnLanes: o.OwnLanes, Variable: b.Auto}
	if b.Auto && o.SizedFor != 0 {
		s.Rate = o.SizedFor
	}
	if b.Buffer == 0 && o.Room > s.Limit(link) {
		s.Buffer = o.Room
	}
	return s
}

// Reading returns the queue that the dataplane governs, which leaves out the own lanes.
func (o *QueueOrders) Reading(s *qdisc.Sample) dataplane.Reading {
	rate, common := max(s.Rate-min(o.Apart, s.Rate), min(s.Rate, 1)), s.Express.Plus(s.Bulk)
	return dataplane.Reading{
		Queue: marker.Queue{Backlog: s.WireBacklog(common), Limit: s.Limit, Rate: rate, Level: o.Level, Target: o.Target},
		Burst: s.Burst, Framing: s.Framing, Entered: common.Sent + uint64(common.Backlog), Waives: o.Waives,
	}
}
