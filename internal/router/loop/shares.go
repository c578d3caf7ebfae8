package loop

import (
	"time"

	"acns/internal/router/dataplane/engine"
)

// An ACNS flow grows only into room that is left for it, so it claims this much
// more than it sends.
const commandedHeadroom = 1.05

// division sums up how the link was last divided.
type division struct {
	spare float64
	// busy is set while some flow wants more than it gets.
	busy bool
	// least is the lowest share of such a flow, or the whole link.
	least float64
	// level is the most that a unit of stake is worth to any flow.
	level float64
	// newcomer is the share of a flow that has just begun.
	newcomer float64
	loop     float64 // the mean loop time of the flows that fill their windows

	sending, filling, opening, modest, paced int
	// excess is the highest ratio of rate to share among the flows that are not
	// steered, and commanded the same among ACNS flows.
	excess, commanded  float64
	settled, unsettled float64
	// floor is the bytes that the steered flows have under way with the least windows,
	// and floorDelay the queue at which those would give every flow its share.
	floor, floorDelay float64
}

// divide gives each flow its share.
func (s *side) divide(_ time.Duration) {
	s.claims = s.claims[:0]
	for _, f := range s.flows {
		switch {
		case f.limit == idle:
			f.Demand = 0
		case f.fillsWindow():
			// A window that opens at once is a burst, so a flow asks only for one step more.
			f.Demand = s.widest(f) / s.windowPerRate(f)
		case f.means == commanded:
			f.Demand = commandedHeadroom * f.rate()
		default:
			f.Demand = f.rate()
		}
		s.claims = append(s.claims, &f.Claim)
	}
	s.sumUp(s.allocator.Divide(s.link.available, s.claims))
}

func (s *side) sumUp(spare float64) {
	available, newStake := s.link.available, s.bottleneck.policy.Law.Stake(0, 0).Float()
	d, stakes := division{spare: spare, least: available}, newStake
	for _, f := range s.flows {
		if f.means == steered && !f.last.Finished && (f.limit != idle || f.last.Sent.Value != f.last.Acked.Value) {
			d.floor += f.least()
			d.floorDelay = max(d.floorDelay, f.least()/max(f.Share, 1)-f.loop)
		}
		if f.fillsWindow() || f.Demand > f.Granted {
			d.least, stakes = min(d.least, f.Share), stakes+f.Stake
		}
		d.level = max(d.level, f.Share/f.Stake)
		if f.Demand > available/64 || f.fillsWindow() {
			d.sending++
		}
		switch ratio := f.rate() / max(f.Share, 1); {
		case f.fillsWindow():
			d.filling, d.loop = d.filling+1, d.loop+f.loop
			if f.window.opening {
				d.opening++
			}
			if f.limit == windowLimited && !f.window.opening {
				d.settled += f.Share / available
			} else {
				d.unsettled += f.Share / available
			}
		case f.means == steered:
			d.modest++
		case f.means == commanded && f.limit != idle:
			d.commanded, d.paced = max(d.commanded, ratio), d.paced+1
			fallthrough
		case f.flood.conduct != unresponsive:
			d.excess = max(d.excess, ratio)
		}
	}
	d.busy = d.filling > 0 || spare < available/16 || s.link.delay > maxPressure*s.target.base
	if len(s.flows) == 0 {
		d.level = available / s.bottleneck.policy.Law.Stake(0, engine.HeadStart).Float()
	}
	d.newcomer, d.loop = available*newStake/stakes, d.loop/float64(max(d.filling, 1))
	s.division = d
}
