package loop

import (
	"time"

	"acns/internal/router/qdisc"
	"acns/marker"
)

// A flow that neither a window nor commands hold waits in an own lane, which is served
// at its share. So it finds that share as it would find any bottleneck, by delay or by
// loss, and its bursts delay nobody else.
//
// Such a flow begins in the vacant lane. If it is busy it is given that very lane, so
// that it need not move, and another becomes the vacant one.

const (
	// A lane is long from laneDelay and laneFrames at its rate. With less, a sender that
	// halves its window would often leave the lane empty, and lose its turns.
	laneDelay  = 0.020
	laneFrames = 2
	// It must stay long for signalAfter, a usual round trip, so that a burst costs nothing.
	signalAfter = 100 * time.Millisecond
	// The chance of a signal is the cube of the excess delay over signalSpan. A sender that goes
	// by loss needs only rare ones, which come soon, and BBR, which keeps its queue whatever it
	// loses, loses little: in unsteered-bbr the square cost it 1.8%. The chance depends on nothing
	// else, since CoDel's would grow without end against BBR.
	signalSpan = 0.250
	// A flow that should be in another lane has moveWithin to pause by itself.
	moveWithin = 500 * time.Millisecond
	// keepLane is how long a flow keeps a lane that it does not use. It outlasts the
	// second between a video's key frames.
	keepLane = 2 * time.Second
	// The pool doubles when under a quarter of it is free, so that newcomers find
	// lanes while the shaper is rebuilt. It halves after shrinkAfter with three quarters free.
	leastOwnLanes = 4
	shrinkAfter   = 10 * time.Second
)

// pool is the own lanes as a whole.
type pool struct {
	wanted   int
	neededAt time.Duration // when half of that would last have been too few
	vacant   qdisc.Lane
	apart    marker.Rate // that they take from the bulk lane
	turnWait float64     // the mean time for which they keep it waiting for its turn
}

// place is where a flow's packets wait.
type place struct {
	lane     qdisc.Lane    // the own lane that it has been given, if any
	queuedAt time.Duration // when it last sent by any lane but the express one
	placedAt time.Duration // when it was last where it should be
}

// waitsIn returns the lane that the flow's packets take if they do not go express.
func (f *flow) waitsIn() qdisc.Lane {
	if f.last.Lane != qdisc.ExpressLane {
		return max(f.last.Lane, qdisc.BulkLane)
	}
	return max(f.lane, qdisc.BulkLane)
}

func (f *flow) isApart() bool { return f.waitsIn() >= qdisc.FirstOwnLane }

// limit returns the delay from which the lane is long.
func (l *lane) limit() float64 { return laneDelay + laneFrames*fullSegment/max(l.rate, 1) }

// isCall reports whether a flow sends so little that it belongs in the express lane.
func (s *side) isCall(f *flow) bool {
	return f.last.Light && f.rate() <= float64(callRate(s.link.sample.Rate))
}

// ownLanes returns how many the shaper should have. One that is removed loses its packets.
func (s *side) ownLanes() int {
	n := s.lanes.wanted
	for i, own := range s.link.sample.Own {
		if own.Backlog > 0 {
			n = max(n, i+1)
		}
	}
	for _, f := range s.flows {
		if own := int(max(f.last.Lane, f.lane)) - int(qdisc.FirstOwnLane); own < len(s.link.sample.Own) {
			n = max(n, own+1)
		}
	}
	return n
}

// giveLanes gives a lane to each flow that needs one. A flow keeps its lane although
// the pool shrinks, since a move may cost it packets.
func (s *side) giveLanes(now time.Duration) {
	ls := &s.lanes
	end := qdisc.FirstOwnLane + qdisc.Lane(min(len(s.link.sample.Own), ls.wanted))
	for i := range ls.each {
		ls.each[i].flows, ls.each[i].flooded = 0, false
	}
	for _, f := range s.flows {
		if f.heardAt == now && f.last.Lane != qdisc.ExpressLane {
			f.queuedAt = now
		}
		if f.means != signalled || ls.wanted == 0 || int(f.lane) >= len(ls.each) || now-f.queuedAt > keepLane {
			f.lane = 0
		}
		l := &ls.each[f.lane]
		l.flows, l.flooded = l.flows+1, l.flooded || f.flood.conduct == unresponsive
	}
	needed := 0
	for _, f := range s.flows {
		// A call stays in the vacant lane, whose weight lets it out again.
		if f.lane == 0 && (f.means != signalled || f.queuedAt != now || s.isCall(f)) {
			continue
		}
		if needed++; f.lane == 0 || ls.each[f.lane].flows > 1 {
			ls.give(f, end)
		}
	}
	if ls.vacant < qdisc.FirstOwnLane || ls.vacant >= end || ls.each[ls.vacant].flows > 0 {
		ls.vacant, _ = ls.free(end)
	}
	ls.resize(now, needed, s.bottleneck.ownLanes)
}

// free returns the first lane before end that no flow has, and the number of such.
func (ls *lanes) free(end qdisc.Lane) (first qdisc.Lane, n int) {
	for l := end - 1; l >= qdisc.FirstOwnLane; l-- {
		if ls.each[l].flows == 0 {
			first, n = l, n+1
		}
	}
	return first, n
}

// give finds a flow a lane to itself, but leaves one vacant. Once the pool is at its
// largest, a flow that has no lane, or shares a flood's, joins the quietest.
func (ls *lanes) give(f *flow, end qdisc.Lane) {
	lane, n := ls.free(end)
	switch in := f.last.Lane; {
	case n > 1 && in >= qdisc.FirstOwnLane && in < end && ls.each[in].flows == 0:
		lane = in
	case n > 1:
	case end < qdisc.LaneLimit || f.lane != 0 && (!ls.each[f.lane].flooded || f.flood.conduct == unresponsive):
		return
	default:
		if lane = ls.quietest(end); lane == 0 {
			return
		}
	}
	ls.each[f.lane].flows--
	ls.each[lane].flows++
	f.lane = lane
}

// quietest returns the lane with the fewest flows, of those that have some and no flood.
func (ls *lanes) quietest(end qdisc.Lane) (best qdisc.Lane) {
	for i := qdisc.FirstOwnLane; i < end; i++ {
		if l := &ls.each[i]; l.flows > 0 && !l.flooded && (best == 0 || l.flows < ls.each[best].flows) {
			best = i
		}
	}
	return best
}

// resize takes the number of flows that need a lane, and whether any may have one.
func (p *pool) resize(now time.Duration, needed int, allowed bool) {
	if needed > p.wanted/4 {
		p.neededAt = now
	}
	switch {
	case !allowed:
		p.wanted = 0
	case needed >= p.wanted*3/4:
		p.wanted = min(max(2*p.wanted, leastOwnLanes), qdisc.MaxOwnLanes)
	case now-p.neededAt > shrinkAfter:
		p.wanted, p.neededAt = max(p.wanted/2, leastOwnLanes), now
	}
}

// laneOrder returns the part of a flow's order that concerns its lane.
func (s *side) laneOrder(now time.Duration, f *flow) FlowOrder {
	in := f.waitsIn()
	l, o := s.lanes.of(in), FlowOrder{Lane: f.lane}
	// Without a fresh reading no lane is seen to drain, and a hurried flow would lose all.
	if !s.link.sample.Lanes || now-s.link.readAt > duration(loadSpan) {
		f.placedAt = now
		return o
	}
	long := s.link.readAt-l.shortAt > signalAfter
	stuck := long && s.bottleneck.ownLanes && s.isCall(f) && f.last.Lane != qdisc.ExpressLane && !f.fillsWindow() && f.means != commanded
	anywhere := f.lane == 0 && f.Segment == 0 && s.lanes.wanted > 0 // the vacant lane changes
	if !stuck && (anywhere || in == max(f.lane, qdisc.BulkLane)) || f.placedAt == 0 {
		f.placedAt = now
	}
	o.Hurry = now-f.placedAt > moveWithin
	if long && f.isApart() && f.Demand > f.Granted {
		o.Chance = s.chance(f)
	}
	return o
}

// chance returns that of a signal, for the delay of a flow's own lane.
func (s *side) chance(f *flow) float64 {
	l := s.lanes.of(f.waitsIn())
	// A share that newcomers have cut for a moment is no reason for the sender to slow down.
	queued := l.queued * l.rate / max(l.rate, s.usualShare(f), 1)
	excess := min(max(queued-l.limit(), 0)/signalSpan, 1)
	return excess * excess * excess
}
