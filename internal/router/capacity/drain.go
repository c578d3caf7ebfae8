package capacity

import "time"

const (
	// The queue is drained at least every drainEvery, so that a standing one never
	// passes for the path's own delay. At the usual target that costs 0.2% of the link.
	drainEvery = 5 * time.Second
	// drainDivisor is what a drain divides the rate by. It then lasts twice as long as
	// the queue, and flows go on.
	drainDivisor = 2
	// A drain goes on until the queue and drainMargin are gone. The margin is
	// the usual target, so a queue of that much that was taken for none shows too.
	drainMargin = 4 * time.Millisecond
	// maxDrain is a dip that a player's buffer hides.
	maxDrain = 300 * time.Millisecond
	// A drain removes its depth from a true queue. If the delay has instead grown by
	// 1/slowedDivisor, the link has slowed meanwhile, and the drain tells nothing. If it
	// has fallen by under 1/yieldDivisor of the depth, which is noise, it is no queue.
	slowedDivisor, yieldDivisor = 4, 8
	// A delay has a new peak once it has grown by 1/peakDivisor, which is beyond its noise.
	peakDivisor = 8
)

// drain is the test that tells a queue from a longer path: a queue goes when less
// is sent.
type drain struct {
	// An episode lasts while the delay is over its target, and stays near its peak.
	episodeAt, peak time.Duration
	before          float64 // the capacity when it began

	until, judgeAt time.Duration
	from, least    time.Duration // the delay before it, and the least since
	previous       time.Duration
	depth          time.Duration // of the queue that it would remove
	latest         time.Duration // when the one before ended
	// hidden is the queue that has been found since, under what had been taken for none.
	hidden time.Duration

	epoch    int // counts those that have left something over
	leftover time.Duration
}

// testQueue begins a drain if one is due, or if the delay does not yield.
func (e *Estimator) testQueue() {
	d, delay, round := &e.drain, e.Delay(), e.Lag()
	switch {
	case delay <= e.Target():
		d.episodeAt = 0
	case d.episodeAt == 0:
		d.episodeAt, d.peak, d.before = e.at, delay, e.capacity
	case delay > d.peak+d.peak/peakDivisor+drainMargin/2, delay < d.peak/2:
		d.episodeAt, d.peak = e.at, delay
	}
	// A correction takes its rounds, and waits in the queue on the way there and back.
	stuck := d.episodeAt != 0 && e.at-d.episodeAt > correctionRounds*round+2*delay
	if stuck || d.episodeAt == 0 && (d.hidden > drainMargin || e.at-d.latest > drainEvery) {
		if !stuck {
			d.before = e.capacity
		}
		d.begin(e.at, delay, round)
		e.state, e.factor = Draining, 1
	}
}

// judgeDrain follows a drain to its end.
func (e *Estimator) judgeDrain() {
	d := &e.drain
	leftover, done := d.observe(e.at, e.signal.Delay)
	if !done {
		return
	}
	e.state, e.queuedAt, d.episodeAt = Tracking, e.at, 0
	if leftover > d.from-leftover {
		e.capacity = max(e.capacity, d.before) // it fell for a delay that was mostly no queue
	}
	if e.tracked = max(e.capacity, e.usual); leftover > 0 {
		d.epoch, d.leftover = d.epoch+1, leftover
		e.peers.rebase(leftover)
	}
}

// begin starts a drain. One after a hidden queue goes twice as deep, to find its bottom.
func (d *drain) begin(now, delay, base time.Duration) {
	d.from, d.least, d.depth = delay, delay, min(delay+2*d.hidden+drainMargin, maxDrain/2)
	d.until, d.hidden, d.previous = now+d.depth*drainDivisor/(drainDivisor-1), 0, delay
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
	d.latest = now
	switch {
	case d.least < -drainMargin:
		d.hidden = max(d.hidden, -d.least)
	case delay > d.from+(d.from+d.depth)/slowedDivisor+drainMargin:
	case d.depth >= d.from, d.from-d.least < d.depth/yieldDivisor:
		return max(d.least, 0), true
	}
	return 0, true
}
