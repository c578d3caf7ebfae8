package loop

import (
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/qdisc"
)

const (
	// A flow that is not steered grows only into room that is left for it, so it claims
	// headroom of what it sends. Steered flows leave that unused, so it is little. But a
	// claim lags by several round trips, and with that little the agents in join took
	// twice as long to win their shares back from a newcomer.
	headroom, agentHeadroom = 1.05, 1.4
	// That rate is a mean over demandPackets at least. Each dip that passed for an
	// application's limit would raise the others' shares, until none seemed over its own.
	demandPackets = 8
	// A link counts as full with under fullWithin of it spare. Measured rates never
	// add up to all of it.
	fullWithin = 1.0 / 16
)

// division sums up how the link was last divided.
type division struct {
	// spare is the rate that no flow claims, and unused the one that no flow has sent at.
	spare, unused float64
	// offered is what the flows send, before any is policed, and responsive the same without
	// what floods send beyond their shares.
	offered, responsive float64
	// busy is set while some flow wants more than it gets.
	busy bool
	// least is the lowest share of such a flow, or the whole link.
	least float64
	// level is the most that a unit of stake is worth to any flow. The dataplane
	// gives that to flows without an order.
	level float64

	// The numbers of steered flows that fill their windows, of those whose windows
	// are opening and that are new, of the other steered flows, of the ACNS flows that send, and of
	// the flows that send and are not TCP.
	filling, opening, newcomers, underWindow, commanded, streams int
	// unsettled is the part of the link for the flows that are on their way up.
	unsettled float64
	// excess is the highest ratio of rate to share among the responsive flows that
	// are not steered.
	excess float64
	// floor is the bytes that the steered flows have under way with the least windows,
	// and floorDelay the queue at which those would give every flow its share.
	floor, floorDelay float64
}

// divide gives each flow its share.
func (s *side) divide() {
	s.claims = s.claims[:0]
	for _, f := range s.flows {
		span := max(meterSpan, demandPackets*fullSegment/max(f.meanShare, 1))
		f.meanRate += (f.rate() - f.meanRate) * part(s.link.elapsed, min(span, (s.now-f.followedAt).Seconds()))
		switch {
		case f.means != steered:
			// A long queue starves flows that want more, and wastes no grant.
			f.Demand = [...]float64{signalled: headroom, commanded: agentHeadroom}[f.means] * f.meanRate * (1 + s.delayOf(f)/drainSpan)
		case f.limit == idle:
			f.Demand = 0
		case f.fillsWindow():
			// A window that opens at once is a burst, so a flow asks only for one step more.
			f.Demand = s.widest(f) / s.windowPerRate(f)
		default:
			f.Demand = f.rate()
		}
		if f.flood.conduct == unresponsive { // a flood would send no less for yielding
			f.Stake *= 1 + s.link.withheld/s.link.available
		}
		s.claims = append(s.claims, &f.Claim)
	}
	available := s.link.available
	d := division{spare: s.allocator.Divide(available, s.claims), unused: available, least: available}
	if s.shelter() {
		d.spare = s.allocator.Divide(available, s.claims)
	}
	allowed := s.link.rate - s.link.withheld - available
	if allowed > 0 { // the flows without a record count as one
		d.excess = s.link.light / s.link.span / allowed
	}
	for _, f := range s.flows {
		d.add(f, available)
	}
	if d.spare > 0 && d.filling == 0 { // a flow without a record may have all that the others leave
		left := d.spare + allowed
		d.level = max(d.level, left/s.bottleneck.policy.Law.Stake(0, engine.HeadStart).Float())
	}
	s.allowForCrowd(&d)
	d.busy = d.filling > 0 || d.spare < fullWithin*available
	s.division = d
}

// delayOf returns the delay of a flow's lane.
func (s *side) delayOf(f *flow) float64 {
	if f.isApart() {
		return s.lanes.of(f.waitsIn()).queued
	}
	return s.link.delay
}

func (d *division) add(f *flow, available float64) {
	rate, share := f.rate(), max(f.Share, 1)
	d.offered, d.unused, d.level = d.offered+rate, d.unused-rate, max(d.level, f.Share/f.Stake)
	if d.responsive += rate; f.flood.conduct == unresponsive {
		d.responsive -= max(rate-share, 0)
	}
	if f.fillsWindow() || f.Demand > f.Granted {
		d.least = min(d.least, f.Share)
	}
	if f.means == steered && !f.last.Finished && (f.limit != idle || f.last.Sent.Value != f.last.Acked.Value) {
		d.floor, d.floorDelay = d.floor+f.least(), max(d.floorDelay, f.worth(f.least())/share-f.loop)
	}
	if f.means == commanded && f.limit != idle {
		d.commanded++
	}
	if f.Segment == 0 && f.silence() < restAfter {
		d.streams++
	}
	switch {
	case f.fillsWindow():
		if d.filling++; f.window.opening {
			d.opening++
		}
		if f.isNew() {
			d.newcomers++
		}
		if f.window.opening || f.limit == slowStart {
			d.unsettled += f.Share / available
		}
	case f.means == steered:
		d.underWindow++
	case f.flood.conduct == unresponsive || f.isApart():
		d.unused += max(rate-share, 0)
	case f.last.Lane != qdisc.ExpressLane: // a longer queue would not reach it
		d.excess = max(d.excess, rate/share)
	}
}
