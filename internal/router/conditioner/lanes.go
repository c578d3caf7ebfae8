package conditioner

import (
	"sync/atomic"
	"time"

	"acns/internal/router/qdisc"
	"acns/marker"
)

const (
	// The express lane gets 1/laneDivisor of the link at most.
	laneDivisor = 2
	// A flow is light below half of what a busy one gets, and below 1/lightDivisor
	// of the link. With small packets it is light up to callRate (256 kbit/s)
	// whatever the others get, unless that is over 1/callDivisor of the link.
	lightDivisor             = 16
	callRate     marker.Rate = 32_000
	callDivisor              = 4
	// ACKs are thinned out to 1/ackDivisor of the link.
	ackDivisor = 4
	ackFrame   = 66
	// inFlight is how long a packet may take from the program to its queue.
	inFlight = time.Millisecond
)

// laneOrders are what the program needs to pick lanes. Zero picks none.
type laneOrders struct {
	lane, small, large marker.Rate
	drained            time.Duration
	ackStride          uint32
}

// lanes follows the bulk lane, so as to know which packets have left it.
type lanes struct {
	drained time.Duration // whatever entered before this has left
	// Whatever entered before nextAt has left once the lane has sent nextSent.
	nextAt   time.Duration
	nextSent uint64
}

// orders takes a reading that began at the given time, the lowest share of a busy
// flow, and the rate of the data whose ACKs use this queue.
func (l *lanes) orders(s *qdisc.Sample, at time.Duration, share, acknowledged marker.Rate) laneOrders {
	if s.Bulk.Backlog == 0 {
		l.nextAt, l.nextSent = at-inFlight, s.Bulk.Sent
	}
	if s.Bulk.Sent >= l.nextSent {
		l.drained, l.nextAt, l.nextSent = l.nextAt, at-inFlight, s.Bulk.Sent+uint64(s.Bulk.Backlog)
	}
	large := min(share/2, s.Rate/lightDivisor)
	stride := uint64(acknowledged) * uint64(s.Framing.Size(ackFrame)) * ackDivisor / uint64(s.Rate)
	return laneOrders{
		lane: s.Rate / laneDivisor, small: max(large, min(callRate, s.Rate/callDivisor)), large: large,
		drained: l.drained, ackStride: uint32(min(stride, openWindow)),
	}
}

func (o *laneOrders) publish(to *bpfSide) {
	atomic.StoreUint32(&to.AckStride, o.ackStride)
	if o.lane == 0 {
		atomic.StoreUint32(&to.LaneCost, 0)
		return
	}
	atomic.StoreUint32(&to.Drained, ticks(o.drained))
	atomic.StoreUint32(&to.SmallCost, costOf(o.small))
	atomic.StoreUint32(&to.LargeCost, costOf(o.large))
	atomic.StoreUint32(&to.LaneCost, costOf(o.lane))
}
