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
	// with a larger first flight lose nothing. Otherwise it holds busyBurst at
	// most, and so does the growth of all windows in one round trip.
	idleBurst = 0.020
	busyBurst = 0.006
	// maxFirstWindow is the most that a SYN can offer, and maxWindow any segment.
	maxFirstWindow = math.MaxUint16
	maxWindow      = 1<<30 - 1<<14
	// minGrowth lets a window on a long path reach its share in a few round trips.
	minGrowth = 0.5
	// maxShrink is the most by which a newcomer's boost makes others shrink at once.
	maxShrink = 4
)

// window is a steered flow's.
type window struct {
	exact float64
	// reach is the most that slow start can have made of its first window by now.
	reach float64
	// opening is set while the window is on its way up to the flow's share.
	opening bool
	rounding
}

// windowPerRate returns the window that one byte a second of a flow's share needs.
func (s *side) windowPerRate(f *flow) float64 {
	wanted := s.target.wanted
	if s.bottleneck.Config.Auto {
		wanted += s.remote.Target().Seconds()
	}
	return f.efficiency() * max(f.loop+wanted, f.loop*3/4)
}

// widest returns the window that a flow which fills its own may have by now.
func (s *side) widest(f *flow) float64 {
	segment, w, elapsed := float64(f.Segment), &f.window, s.link.elapsed
	// The conditioner opens a window by twice what is acknowledged, at most.
	reach := 3 * max(float64(f.last.Allowed), segment)
	if s.division.sending <= 1 {
		return reach // its bursts delay nobody else
	}
	step := min(max(s.link.rate*busyBurst/float64(max(s.division.opening, 1)), minGrowth*w.exact, segment), w.exact)
	reach = min(reach, w.reach+segment)
	return min(max(w.exact, segment)+step*elapsed/max(f.roundTrip.total(), elapsed), reach)
}

// firstWindow returns the window for a flow that has no record yet.
func (s *side) firstWindow() float64 {
	d, available := &s.division, s.link.available
	first := min(max(available*idleBurst, initialSegments*fullSegment), maxFirstWindow)
	if d.busy {
		first = min(available*busyBurst, initialSegments*fullSegment)
		if d.filling > 0 {
			first = min(first, d.newcomer*d.loop)
		}
	}
	return max(first, 2*fullSegment)
}

// setWindow turns a steered flow's share into its exact window.
func (s *side) setWindow(now time.Duration, f *flow, first float64) {
	w, segment, perRate := &f.window, float64(f.Segment), s.windowPerRate(f)
	switch {
	case f.fillsWindow():
		w.exact, w.opening = f.Granted*perRate, f.Granted < 0.9*f.Share
	case f.limit == receiverLimited:
		w.exact = min(w.exact, max(f.Share*perRate, 2*segment))
	default:
		// It has room to double, and may always start again as a newcomer does.
		spare := s.division.spare / float64(s.division.modest)
		w.exact = min(max(2*f.Granted, f.Granted+spare, first/perRate), max(f.Share, spare)) * perRate
		if now-f.lostAt < lossMemory && !s.division.busy && f.limit != idle {
			// A lost segment holds the window's left edge for a round trip or two.
			w.exact *= 3
		}
	}
	w.exact = min(max(w.exact, segment), maxWindow)
}

// obeys reports whether the window that a steered flow's sender holds is near the
// one that it should have. One that was opened wider has to be used up first, and
// one with a coarse scale may never get there.
func (f *flow) obeys() bool {
	return float64(f.last.Given) <= maxShrink*max(f.window.exact, float64(f.Segment*initialSegments)/2)
}
