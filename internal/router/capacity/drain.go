package capacity

import "time"

const (
	// The queue is drained at least every drainEvery, so that a standing one never
	// passes for the path's own delay. At the usual target that costs 0.2% of the link.
	drainEvery = 5 * time.Second
	// DrainDivisor is what a drain divides the rate by. It then lasts twice as long as
	// the queue, and flows go on.
	DrainDivisor = 2
	// A drain goes on until the queue and drainMargin are gone. The margin is
	// the usual target, so a queue of that much that was taken for none shows too.
	drainMargin = 4 * time.Millisecond
	// maxDrain is a dip that a player's buffer hides.
	maxDrain = 300 * time.Millisecond
	// A drain removes its depth from a true queue. If the delay has instead grown by
	// 1/slowedDivisor, the link has slowed meanwhile, and the drain tells nothing. If it
	// has fallen by under 1/yieldDivisor of the depth, which is noise, it is no queue.
	slowedDivisor, yieldDivisor = 4, 8
)

// drain is the test that tells a queue from a longer path: a queue goes when less
// is sent.
type drain struct {
	until, judgeAt time.Duration // zero between drains
	from, least    time.Duration // the delay before it, and the least since
	previous       time.Duration
	depth          time.Duration // of the queue that it would remove
	latest         time.Duration // when the one before ended
	// hidden is the queue that the one before found under what had been taken for none.
	hidden time.Duration
}

func (d *drain) running() bool { return d.judgeAt != 0 }

// begin starts a drain. One after a hidden queue goes twice as deep, to find its bottom.
func (d *drain) begin(now, delay, base time.Duration) {
	d.from, d.least, d.depth = delay, delay, min(delay+2*d.hidden+drainMargin, maxDrain/2)
	d.until, d.hidden, d.previous = now+d.depth*DrainDivisor/(DrainDivisor-1), 0, delay
	d.judgeAt = d.until + base + delay + filterSpan
}

// observe takes a delay. Once the drain's effect is known, it returns the delay
// that belongs to the path.
func (d *drain) observe(now, delay time.Duration) (leftover time.Duration, done bool) {
	d.least = min(d.least, max(delay, d.previous))
	d.previous = delay
	if now < d.judgeAt {
		return 0, false
	}
	d.judgeAt, d.latest = 0, now
	switch {
	case d.least < -drainMargin:
		d.hidden = -d.least
	case delay > d.from+(d.from+d.depth)/slowedDivisor+drainMargin:
	case d.depth >= d.from, d.from-d.least < d.depth/yieldDivisor:
		return max(d.least, 0), true
	}
	return 0, true
}
