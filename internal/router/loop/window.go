package loop

import (
	"math"
	"time"
)

// A sender that fills a window W once in every loop time T sends at W/T. T is
// measured, and so covers whatever the path and its ends add to the round trip.
// So each steered flow gets
//
//	window = share · (T − the queue's delay + the delay wanted)
//
// The shares add up to the link's rate, so within one round trip the queue holds
// the delay wanted.

const (
	// initialSegments is TCP's first flight, and fullSegment the usual size of one.
	initialSegments = 10
	fullSegment     = 1460
	// On an idle link a first window holds idleBurst of traffic, so that senders
	// with a larger first flight lose nothing: 40 segments from 25 Mbit/s.
	idleBurst = 0.020
	// Otherwise it holds busyBurst at most, and so does the growth of all windows in
	// one round trip. That keeps the queue under 10 ms in steered-join.
	busyBurst = 0.006
	// pageBurst holds the first flights of twenty connections from 50 Mbit/s.
	pageBurst = 0.050
	// maxFirstWindow is the most that a SYN can offer, and maxWindow any segment.
	maxFirstWindow = math.MaxUint16
	maxWindow      = 1<<30 - 1<<14
	// Growing by minGrowth takes a window from 10 segments to 250 in eight round
	// trips, where busyBurst alone would take many on a long path.
	minGrowth = 0.5
	// maxGrowth is the most that the Conditioner makes of a window in a round trip, unless
	// that is less than a first window.
	maxGrowth = 3
	// A window has opened once it allows openFrom of the share. Shares wander by less.
	openFrom = 0.9
	// minPart of its share is what a flow keeps however far below zero the trim is.
	minPart = 0.75
	// A lost segment holds a window's left edge for up to two more round trips, so on
	// an idle link a lossy path gets lossRoom windows.
	lossRoom = 3
	// A window shrinks only as its data is acknowledged, and one with a coarse scale may
	// not at all. It counts as obeyed while it is maxShrink times too wide at most.
	// Newcomers can cut a share by far more at once. It must then shrink every shrinkRounds.
	maxShrink, shrinkRounds = 4, 4
)

// window is a steered flow's.
type window struct {
	exact float64
	// reach is the most that slow start can have made by now of its first window, or of
	// the one that it had after its latest pause.
	reach float64
	// opening is set while the window is on its way up to the flow's share.
	opening     bool
	sparedUntil time.Duration // from marks and drops
	given       uint32        // in the turn before
	rounding
}

// windowPerRate returns the window that one byte a second of a flow's share needs.
func (s *side) windowPerRate(f *flow) float64 {
	wanted := s.target.wanted()
	if s.bottleneck.Config.Auto {
		wanted += s.remote.Target().Seconds()
	}
	if f.isNew() {
		wanted += s.startRoom()
	}
	return f.efficiency() * max(f.loop+wanted, minPart*f.loop)
}

// startRoom returns the queue that new connections may make beyond the target. Their senders
// go by what has been delivered, and would leave gaps in exact windows. So each keeps its
// first flight on top, as far as that delays nobody else.
func (s *side) startRoom() float64 {
	d, most := &s.division, s.firstFlights()
	if d.filling > d.newcomers || d.commanded > 0 {
		most = busyBurst
	}
	return min(float64(d.newcomers)*initialSegments*fullSegment/s.link.rate, most)
}

// widest returns the window that a flow which fills its own may have by now.
func (s *side) widest(f *flow) float64 {
	segment, w, elapsed := float64(f.Segment), &f.window, s.link.elapsed
	step := max(s.link.rate*busyBurst/float64(max(s.division.opening, 1)), minGrowth*w.exact, segment)
	reach := min(max(maxGrowth*max(float64(f.last.Allowed), segment), s.firstWindow()), w.reach+segment)
	return min(max(w.exact, segment)+step*elapsed/max(f.roundTrip.total(), elapsed), reach)
}

// firstWindow returns the window for a flow that has no record yet. In a crowd it may
// wait many round trips for one, and meanwhile nothing would take a wide window back.
func (s *side) firstWindow() float64 {
	available := s.link.available
	first := min(max(available*idleBurst, initialSegments*fullSegment), maxFirstWindow)
	if s.division.busy || isCrowd(len(s.flows)) {
		first = min(available*busyBurst, initialSegments*fullSegment)
	}
	return max(first, 2*fullSegment) // a lone segment would wait for its ACK
}

// firstFlights returns the time that the first flights of a page's connections may take.
// A download's wait in the modem, and with them the calls that the lanes would spare.
func (s *side) firstFlights() float64 {
	if s.dir == Download && s.heavy && s.division.streams > 0 {
		return busyBurst
	}
	return pageBurst
}

// setWindow turns a steered flow's share into its exact window.
func (s *side) setWindow(now time.Duration, f *flow, first float64) {
	w, segment, perRate := &f.window, float64(f.Segment), s.windowPerRate(f)
	switch {
	case f.fillsWindow():
		w.exact, w.opening = f.Granted*perRate, f.Granted < openFrom*f.Share
	case f.limit == receiverLimited:
		w.exact = min(w.exact, max(f.Share*perRate, 2*segment))
	default:
		// It has room to double, or to start as a newcomer does, within its share or what is spare.
		spare := s.division.spare / float64(s.division.underWindow)
		w.exact = min(max(2*f.Granted, f.Granted+spare, first/perRate), max(f.Share, spare)) * perRate
		if now-f.lostAt < lossMemory && !s.division.busy && f.limit != idle {
			w.exact *= lossRoom
		}
	}
	// What the least window has too much is for the target to allow for, and not for the
	// rounding to take from the other flows.
	w.exact = min(max(w.exact, f.worth(f.least())), maxWindow)
	near := float64(f.last.Given) <= maxShrink*max(w.exact, segment*initialSegments/2) // two first flights are never too wide
	if near || f.obeys() && f.last.Given < w.given {
		w.sparedUntil = now + duration(shrinkRounds*f.roundTrip.total())
	}
	w.given = f.last.Given
}

// obeys reports whether the window that a steered flow's sender holds is near the
// one that it should have, or has been and is shrinking to it.
func (f *flow) obeys() bool { return f.seenAt < f.window.sparedUntil }
