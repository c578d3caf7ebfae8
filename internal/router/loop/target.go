package loop

const (
	marginPerIdle = 0.300
	marginSpan    = 1.5
	maxIdle       = 0.06
	maxMargin     = 0.025
	// maxPressure is the most, in targets, by which steered flows lengthen the
	// queue to keep their shares against a flow that takes more than its own.
	maxPressure    = 8
	floorAllowance = 0.75
)

// target is the queueing delay that the loop holds.
type target struct {
	base   float64 // the law's, or the user's
	margin float64
	wanted float64 // what windows allow for in the router's queue
}

// chooseTarget sets the delay to hold, from what the latest division showed.
func (s *side) chooseTarget() {
	t, l, d := &s.target, &s.link, &s.division
	t.base = s.bottleneck.policy.Law.TargetAmong(l.sample.Rate, d.paced).Seconds()
	// A flow over its share is told so only by a longer queue. Until then the
	// steered flows put up with the queue that it builds.
	firmness := min(max((d.excess-1)*8, 0), 1)

	change := -t.margin
	if d.settled > 0 && d.unsettled < 0.1 {
		idle := min(max(1-l.load/l.span/l.rate, -maxIdle), maxIdle)
		if d.commanded > 0.5 && d.commanded < 1 || s.bottleneck.Config.Auto {
			idle = 0
		}
		change = (1 - firmness) * (marginPerIdle*idle - min(l.delay-t.base, marginPerIdle*maxIdle/2))
	}
	t.margin = min(max(t.margin+change*part(l.elapsed, marginSpan), -maxMargin/4), maxMargin)
	t.wanted = t.base + t.margin + firmness*max(min(l.delay, maxPressure*t.base)-t.base-t.margin, 0)
	// Flows whose least windows are too wide make a queue that the others must allow
	// for, or lose their shares. Allowing for all of it would keep it for ever.
	t.wanted = max(t.wanted, min(d.floorDelay, floorAllowance*l.delay))
}

func (t *target) held() float64 { return max(t.wanted, t.base) }
