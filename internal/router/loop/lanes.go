package loop

import (
	"cmp"
	"math"
	"time"

	"acns/internal/router/capacity"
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

// lane is the loop's view of one of the shaper's FIFOs.
type lane struct {
	// Whatever entered before nextAt has left once the lane has sent nextSent.
	nextAt   time.Duration
	nextSent uint64
	waits    *capacity.FIFO // of an upload's lane, by which packets leave for the far ends
	queued   float64        // the delay that waits for a packet now
	shortAt  time.Duration  // when that was last under its limit
	drops    uint32         // the shaper's count
	fullAt   time.Duration  // when that last rose

	// The flows that have been given it, and what those that wait in it may have: their
	// grants, and those with the most by which one's share is above its grant.
	flows           int
	granted, weight float64
	wanting         bool    // one of them wants more, and is no flood
	flooded         bool    // one of those that have been given it is a flood
	rate            float64 // at which it is served while it has packets
}

// lanes are the shaper's, by their numbers.
type lanes struct {
	each    []lane
	drained [qdisc.LaneLimit]time.Duration
	pool
}

// of returns a lane, or the bulk lane in place of one that there is not.
func (ls *lanes) of(l qdisc.Lane) *lane {
	if l < qdisc.ExpressLane || int(l) >= len(ls.each) {
		l = qdisc.BulkLane
	}
	return &ls.each[l]
}

func newLanes() lanes {
	return lanes{each: make([]lane, qdisc.FirstOwnLane)}
}

// read takes a reading that began at the given time.
func (ls *lanes) read(s *qdisc.Sample, at time.Duration, dir Direction) {
	n := int(qdisc.FirstOwnLane) + len(s.Own)
	ls.each = append(ls.each, make([]lane, max(n-len(ls.each), 0))...)[:n]
	for i := int(qdisc.BulkLane); i < qdisc.LaneLimit; i++ {
		if i >= n {
			ls.drained[i] = ls.drained[qdisc.BulkLane] // which gets its packets
			continue
		}
		l, stats, ahead := &ls.each[i], s.Bulk, s.Express.Plus(s.Bulk)
		if own := i - int(qdisc.FirstOwnLane); own >= 0 {
			stats, ahead = s.Own[own], s.Own[own]
		}
		if stats.Backlog == 0 {
			l.nextAt, l.nextSent = at-inFlight, stats.Sent
		}
		if stats.Sent >= l.nextSent {
			ls.drained[i], l.nextAt, l.nextSent = l.nextAt, at-inFlight, stats.Sent+uint64(stats.Backlog)
		}
		l.queued = float64(s.WireBacklog(ahead)) / min(cmp.Or(l.rate, math.Inf(1)), float64(s.Rate))
		if l.queued < l.limit() {
			l.shortAt = at
		}
		if stats.Drops != l.drops {
			l.drops, l.fullAt = stats.Drops, at
		}
		if dir == Upload {
			if l.waits == nil {
				l.waits = new(capacity.FIFO)
			}
			l.waits.Read(at, stats.Sent, stats.Backlog)
		}
	}
}

// wait is capacity.FIFO's Wait, for an upload's lane.
func (ls *lanes) wait(l qdisc.Lane, entered time.Duration, further uint32) (wait time.Duration, known bool) {
	switch waits := ls.of(l).waits; {
	case l == qdisc.ExpressLane:
		return 0, true
	case waits == nil: // the upload is no bottleneck
		return 0, true
	default:
		return waits.Wait(entered, further)
	}
}

// order takes the lowest share of a busy flow, and the rate of the data whose ACKs
// use this queue.
func (ls *lanes) order(s *qdisc.Sample, share, acknowledged marker.Rate) Lanes {
	large := min(share/2, s.Rate/lightDivisor)
	small := max(large, callRate(s.Rate))
	// A tunnel's small packets include the ACKs of what comes the other way inside it.
	tunnel := max(small, min(share/2, s.Rate/ackDivisor))
	stride := uint64(acknowledged) * uint64(s.Framing.Size(segmentHeaders)) * ackDivisor / uint64(s.Rate)
	return Lanes{
		Express: s.Rate / expressDivisor, Small: small, Large: large, Tunnel: tunnel,
		Drained: &ls.drained, Vacant: ls.vacant, ByPriority: s.Lanes && !s.Classified, AckStride: uint32(min(stride, maxWindow)),
	}
}
