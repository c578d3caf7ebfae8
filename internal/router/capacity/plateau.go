package capacity

import "time"

// Following the queue means keeping one in the modem, and calls wait in it. Most lines keep
// their speed, and need not be followed so closely. So a line that has been steady for a while
// is held just under its level, as by a fixed rate, and only looked at in between:
//
//	┌──▶ hold ──▶ rise slowly ──a queue──┐      A change in the link's speed ends
//	└────────────────────────────────────┘      this cycle.

const (
	// A link is steady once flows have wanted more of it for steadyAfter. A cellular link
	// seldom keeps its speed for so long.
	steadyAfter = 8 * time.Second
	// It has slowed down if it delivers under slowerPart of its level with a queue, and sped up if
	// it delivers fasterGain times that over meanSpans of the meter's. Both are beyond their noise.
	slowerPart, fasterGain = 0.75, 1.1
	meanSpans              = 4
	// The rate rises after holdFor with the square of time, and would double in doubleAfter. So it
	// meets the queue gently, and finds a faster link within 1.3 s.
	holdFor, doubleAfter = 600 * time.Millisecond, 1400 * time.Millisecond
	// A queue ends the rise only from lookGain times the level, which is just past fasterGain.
	// Otherwise one that comes and goes by itself would hide a faster link.
	lookGain = 1.13
)

type plateau struct {
	level     float64 // the capacity's mean while the queue was over its target
	fullAt    time.Duration
	mean      float64 // of the throughput
	steadyFor time.Duration
	limit     float64 // of the rate; zero is none
}

// watchPlateau finds whether the link is steady. One whose queue is ambiguous is held by shifts instead.
func (e *Estimator) watchPlateau(elapsed time.Duration, ambiguous bool) {
	p := &e.plateau
	if e.signal.wanting {
		p.steadyFor += elapsed
	}
	p.mean += (e.throughput() - p.mean) * part(elapsed, meanSpans*e.meterSpan())
	switch {
	case p.mean > fasterGain*p.level, e.isClearlyQueued() && e.capacity < slowerPart*p.level:
		p.level, p.steadyFor = e.capacity, 0
	case p.limit > 0 && !p.isAbove(): // a queue is a burst's then, and the link delivers only our own limit
	case e.state == Tracking && e.Delay() > e.Target():
		p.level += (e.capacity - p.level) * part(elapsed, usualRounds*e.Lag())
		if p.limit == 0 || p.limit > lookGain*p.level {
			p.fullAt = e.at
		}
	}
	// Slow servers are steady too, so it takes a ping's word.
	if p.limit = 0; p.steadyFor < steadyAfter || ambiguous || !e.isProven() {
		return
	}
	rise := float64(max(e.at-p.fullAt-holdFor, 0)) / float64(doubleAfter)
	if p.limit = underLevel * p.level * (1 + rise*rise); rise == 0 && e.state == Probing {
		e.drain.latest = e.at // a hold is a drain too
	}
}

// isAbove reports whether the rise has passed the level.
func (p *plateau) isAbove() bool { return p.limit > p.level }

// isHeld reports whether the plateau limits the rate.
func (e *Estimator) isHeld() bool {
	return e.plateau.limit > 0 && e.plateau.limit < e.capacity*e.factor
}
