package capacity

import (
	"math"
	"slices"
	"time"
)

// A policer, or a buffer of a few packets, drops what is too much and shows no queue. But while
// it drops, it too delivers at its capacity. So heavy loss puts a ceiling just under that:
//
//	none ──loss──▶ holding ──hold──▶ rising ──to twice the level──▶ none
//	                  ▲◀──────loss──────┘
//
// The cut is tested: loss that goes on under the ceiling is random, and from then on only
// what is well beyond that counts.

const (
	// Loss is judged over spans of lossRounds and lossSegments. A segment is sent again a
	// round after it was lost, so the level is the best of the latest levelSpans.
	lossRounds   = 2
	lossSegments = 50
	levelSpans   = 2
	// A span is lossy from leastLost segments, heavyLoss, and lossSigmas of chance beyond the random loss.
	leastLost  = 3
	heavyLoss  = 0.005
	lossSigmas = 4
	// underLevel leaves a policer room to refill its bucket, and keeps a steady link's queue empty.
	underLevel = 0.95
	// After a cut, windows take settleSpans to shrink and to mend their losses. If the loss goes on,
	// the level falls by deeperCut. It is random if it has not paused once in maxCuts.
	settleSpans = 2
	deeperCut   = 0.9
	maxCuts     = 3
	// Bursts overflow a small buffer at any rate. So the level stays above leastOfBest of what
	// the link has been seen to deliver.
	leastOfBest = 0.9
	// What is lost under a ceiling counts as random, in a mean over randomSpans. That fades over
	// lossLife, as does the best rate. So a wrong verdict passes, and a right one costs a dip so often.
	randomSpans = 4
	lossLife    = 30 * time.Second
	// The hold doubles whenever loss comes back within sameLevel. So a chance burst of loss
	// costs little, and a policer is overrun seldom, yet a faster one is found within seconds.
	minHold, maxHold = 200 * time.Millisecond, 1600 * time.Millisecond
	sameLevel        = 1.25
	// The ceiling then rises with the square of time, and has doubled after riseRounds. With 24, the
	// overrun of a large bucket made the simulated senders resend five times as much.
	riseRounds = 40
)

// span is what the flows that could have lost only beyond the router have sent in some time.
type span struct {
	began        time.Duration
	bytes        float64 // ever, at its beginning
	sent, resent float64 // segments
}

type ceiling struct {
	span
	rates    [levelSpans]float64 // of the latest spans
	loss     float64             // in the latest
	random   float64             // the part of the segments that is lost at any rate
	best     float64             // that the link has kept up while it dropped
	queuedAt time.Duration       // when a queue was last long enough to overflow

	level     float64 // zero is none
	hold, age time.Duration
	raisedBy  float64
	settling  int     // spans
	cuts      int     // in a row
	leastLoss float64 // of the spans since the first of those
}

// rate returns the most that may be sent, if there is a level.
func (c *ceiling) rate() float64 { return underLevel * c.level * (1 + c.raisedBy) }

// isCapped reports whether loss limits the rate, and not a queue.
func (e *Estimator) isCapped() bool {
	c := &e.ceiling
	return c.level > 0 && e.signal.counted && !e.signal.spared && (e.capacity == 0 || c.rate() < e.capacity*e.factor)
}

// watchLoss moves the ceiling on.
func (e *Estimator) watchLoss(elapsed time.Duration, bytes uint64) {
	c, round := &e.ceiling, e.Lag()
	if e.isClearlyQueued() || e.signal.byTCP && e.signal.tcp.Delay > clearTargets*e.Target() { // a far one overflows too
		c.queuedAt = e.at
	}
	if e.State() != Capped { // a cut that is not applied proves nothing
		c.cuts = 0
	}
	if e.signal.wanting && c.settling == 0 {
		c.age += elapsed
		rise := float64(max(c.age-c.hold, 0)) / float64(riseRounds*round)
		if c.raisedBy = rise * rise; c.raisedBy > 1 {
			c.level = 0
		}
	}
	if e.signal.spared && e.throughput() > 2*c.level {
		c.level = 0
	}
	if lasted := e.at - c.began; lasted >= lossRounds*round && (c.sent >= lossSegments || lasted >= busyLife) {
		e.peers.shareLoss(c.endSpan(e.at, float64(bytes), e.download))
	}
}

// endSpan judges the span under way, and returns its loss if that has led to a cut.
func (c *ceiling) endSpan(now time.Duration, bytes float64, download bool) float64 {
	s := c.span
	c.span = span{began: now, bytes: bytes}
	loss, expected := min(s.resent/max(s.sent, 1), 1), c.random*s.sent
	copy(c.rates[1:], c.rates[:])
	if c.rates[0] = (bytes - s.bytes) / (now - s.began).Seconds(); !download {
		c.rates[0] *= 1 - loss // an upload is counted before it is lost
	}
	keep := max(1-float64(now-s.began)/float64(lossLife), 0)
	c.random, c.best = keep*c.random, keep*c.best
	if min(loss, c.loss) >= heavyLoss {
		c.best = max(c.best, slices.Min(c.rates[:]))
	}
	c.loss = loss
	c.leastLoss = min(c.leastLoss, loss)
	switch {
	case c.settling > 0:
		c.settling--
	case now-c.queuedAt < busyLife: // the queue explains any loss
	case s.resent < max(leastLost, heavyLoss*s.sent)+expected+lossSigmas*math.Sqrt(expected):
		if c.cuts = 0; c.level > 0 && c.rate() < c.level {
			c.random += (loss - c.random) / randomSpans
		}
	case c.cuts == maxCuts && c.leastLoss > 0:
		c.cuts, c.random, c.level = 0, c.leastLoss, 0
	default:
		c.cut(loss)
		return loss
	}
	return 0
}

func (c *ceiling) cut(loss float64) {
	level := slices.Max(c.rates[:])
	// A bucket lets more through for a while, and the senders stall in the span after that. So
	// of a rise that the latest span does not show, a third counts.
	if c.level > 0 {
		level = (level + 2*min(level, max(c.rates[0], c.level))) / 3
	}
	switch same := c.level > level/sameLevel && c.level < level*sameLevel; {
	case !same:
		c.hold, c.cuts = minHold, 0
	case c.cuts > 0:
		level, c.cuts = min(level, deeperCut*c.level), c.cuts%maxCuts
	default:
		c.hold = min(2*c.hold, maxHold)
	}
	level = max(level, leastOfBest*c.best)
	if c.cuts == 0 {
		c.leastLoss = loss
	}
	c.cuts, c.settling, c.level, c.age, c.raisedBy = c.cuts+1, settleSpans, level, 0, 0
}
