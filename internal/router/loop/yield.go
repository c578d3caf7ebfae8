package loop

import "math"

// What the router drops of a download has crossed the modem already. So beside a flood the
// other downloads must share what it leaves there, which can be far under their shares of
// the shaper. Otherwise the modem fills, and all of them wait and lose in it.

const (
	// leastLeft is the part of the link that they never yield. Against a flood that fills the
	// modem by itself, yielding would only complete its work.
	leastLeft = 1.0 / 8
	// Without a queue, the modem's measured rate counts for twice as much after doubtSpan,
	// in seconds. So a wrong one passes, and a right one is tried again within ten.
	doubtSpan = 100
)

// yieldToFloods withholds more of the link if the last division gave the other flows
// more than the floods leave them, and less if it gave them less.
func (s *side) yieldToFloods() {
	l := &s.link
	if s.dir != Download || !s.bottleneck.ownLanes || !l.sample.Lanes { // only lanes can hold all flows to less
		l.withheld = 0
		return
	}
	var floods, others float64
	for _, f := range s.flows {
		if f.flood.conduct == unresponsive {
			floods += f.meanRate
		} else {
			others += f.Granted
		}
	}
	if floods == 0 {
		l.withheld = 0
		return
	}
	least := leastLeft * l.available
	left := max(s.modemRate()-(l.rate-l.available)-floods, least)
	l.withheld = min(max(l.withheld+others-left, 0), l.available-least)
	l.available -= l.withheld
}

// modemRate returns the rate at which downloads may arrive. The user's may be far under
// the modem's, which is known only once that has been full.
func (s *side) modemRate() float64 {
	switch r := &s.remote; {
	case r.Capacity() == 0:
		return math.Inf(1)
	case s.bottleneck.Config.Auto:
		return max(float64(r.Rate()), s.link.rate)
	default:
		return max(advisedPart*float64(r.Capacity())*(1+r.Unqueued().Seconds()/doubtSpan), s.link.rate)
	}
}
