package loop

import (
	"time"

	"acns/internal/router/qdisc"
	"acns/marker"
)

const (
	// The express lane gets 1/expressDivisor of the link at most, so that a crowd of
	// light flows cannot starve the bulk lane.
	expressDivisor = 2
	// A flow is light below half of what a busy one gets, and below 1/lightDivisor of
	// the link, so that eight such flows fit into the lane.
	lightDivisor = 16
	// twoCalls is 256 kbit/s. That much counts as calls, unless it is over
	// 1/callDivisor of the link.
	twoCalls    = 32_000
	callDivisor = 4
	// ACKs are thinned out to 1/ackDivisor of the link: half of the express lane.
	ackDivisor = 4
	// inFlight is how long a packet may take from the Conditioner to its queue.
	inFlight = time.Millisecond
)

// callRate returns the rate up to which a flow may be a call, which cannot slow down.
func callRate(link marker.Rate) marker.Rate { return min(twoCalls, link/callDivisor) }

// lanes follows the bulk lane, so as to know which packets have left it.
type lanes struct {
	drained time.Duration // whatever entered before this has left
	// Whatever entered before nextAt has left once the lane has sent nextSent.
	nextAt   time.Duration
	nextSent uint64
}

// order takes a reading that began at the given time, the lowest share of a busy
// flow, and the rate of the data whose ACKs use this queue.
func (l *lanes) order(s *qdisc.Sample, at time.Duration, share, acknowledged marker.Rate) Lanes {
	if s.Bulk.Backlog == 0 {
		l.nextAt, l.nextSent = at-inFlight, s.Bulk.Sent
	}
	if s.Bulk.Sent >= l.nextSent {
		l.drained, l.nextAt, l.nextSent = l.nextAt, at-inFlight, s.Bulk.Sent+uint64(s.Bulk.Backlog)
	}
	large := min(share/2, s.Rate/lightDivisor)
	stride := uint64(acknowledged) * uint64(s.Framing.Size(segmentHeaders)) * ackDivisor / uint64(s.Rate)
	return Lanes{
		Express: s.Rate / expressDivisor, Small: max(large, callRate(s.Rate)), Large: large,
		Drained: l.drained, AckStride: uint32(min(stride, maxWindow)),
	}
}
