package loop

import "math"

// The loop holds the longest of three delays:
//
//	base + margin  The base is the law's target. Bursts, as from Wi-Fi, leave a link
//	               idle at so short a queue, and the margin buys that time back.
//	crowd          No window is under a segment, so a crowd makes a queue. The flows
//	               with wider windows must allow for it, or lose their shares.
//	pressure       A flow that is not steered hears that it is over its share only
//	               from a longer queue. Steered flows must not yield to it meanwhile.
const (
	// marginPerIdle is the queue that an idle link is worth: 3 ms for each percent.
	marginPerIdle = 0.300
	// maxMargin covers the wait for a busy Wi-Fi. The bursts of n flows even out, and
	// need 1/√n of one flow's. Idleness beyond that is a stall, which they all share.
	maxMargin = 0.025
	// marginSpan is over two round trips of the longest path, so the windows have
	// settled before the margin moves far.
	marginSpan = 1.5
	// Idleness has other causes while the flows on their way up have over
	// maxUnsettled of the link. Without this test the simulated households resent
	// more, and BBR lost 7% in a simulated auto-steps.
	maxUnsettled = 0.1
	// crowdAllowance is the part of a crowd's queue that is allowed for, and so the
	// least that a flow keeps of its share. Allowing for all would keep it for ever.
	crowdAllowance = 0.75
	// Steered flows stand fully firm against a flow at firmFrom of its share. Nearer
	// to its share, the excess is noise in the rate.
	firmFrom = 1.125
	// maxPressure, in bases, is twice the queue at which such a flow is told to back off.
	maxPressure = 2 * suspectWeight
)

// target is the queueing delay that the loop holds.
type target struct {
	base, margin, crowd, pressure float64
	// trim is what windows must allow for beyond the base, so that the mean delay is
	// base + margin. It is below zero where stalls have stretched the loop times.
	trim float64
}

// chooseTarget goes by the division of the turn before.
func (s *side) chooseTarget() {
	t, l, d := &s.target, &s.link, &s.division
	t.base = s.bottleneck.policy.Law.TargetAmong(l.sample.Rate, d.commanded).Seconds() + s.lanes.turnWait
	t.crowd = min(d.floorDelay, crowdAllowance*l.delay)
	firmness := min(max((d.excess-1)/(firmFrom-1), 0), 1)
	t.pressure = t.base + firmness*(min(l.delay, maxPressure*t.base)-t.base)

	margin, miss := 0.0, -t.trim
	if d.filling > 0 && d.unsettled < maxUnsettled {
		// A link that idles while packets wait has stalled, and more of them cannot
		// help. One whose rate is followed keeps its margin in the modem.
		if bound := maxMargin / math.Sqrt(float64(d.filling)); !s.bottleneck.Config.Auto {
			margin = min(max(marginPerIdle*min(d.unused/l.rate, l.dry), -bound), bound)
		}
		// ACNS flows hold the queue by themselves, a little over its aim. Nor can the
		// trim remove a queue that is forced. It would only give away the steered shares.
		if miss = t.base + margin - l.delay; d.commanded > 0 || t.forced() > t.free() {
			miss = t.free() - t.base - t.trim
		}
	}
	gain := part(l.elapsed, marginSpan)
	t.margin += (margin - t.margin) * gain
	t.trim = min(max(t.trim+miss*gain, -maxMargin), maxMargin)
}

// free returns the delay to hold if every flow kept to its share.
func (t *target) free() float64 { return t.base + max(t.margin, 0) }

// forced returns the delay that flows over their shares have brought about.
func (t *target) forced() float64 { return max(t.crowd, t.pressure) }

// aim returns the delay that the dataplane weighs flows against. In a crowd's queue a
// flow at its share has suspectWeight, so an ACNS flow rests at 3/4 of that share, as a
// steered one does. Against the whole queue nothing would press it to shrink.
func (t *target) aim() float64 { return max(t.free(), t.crowd/crowdAllowance/suspectWeight) }

// held returns the delay that the loop holds.
func (t *target) held() float64 { return max(t.free(), t.forced()) }

// wanted returns the delay that windows allow for in the router's queue.
func (t *target) wanted() float64 {
	if t.forced() > t.base {
		return max(t.base+t.trim, t.forced())
	}
	return t.base + t.trim
}
