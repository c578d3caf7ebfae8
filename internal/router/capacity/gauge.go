package capacity

import (
	"math"
	"slices"
	"time"
)

const (
	// Two clocks drift apart by far less than 1/driftDivisor.
	driftDivisor = 5000
	// timestampTick is the tick of nearly every TCP's timestamps. A far end has
	// another if its one-way time changes by more than a round trip and clockSlack.
	timestampTick = time.Millisecond
	clockSlack    = 50 * time.Millisecond
)

// Timestamp is a far end's TCP timestamp, and when it arrived. The zero Timestamp is none.
type Timestamp struct {
	Value uint32
	At    time.Duration
}

// Sample is one measurement of the queue beyond the router.
type Sample struct {
	// Delay is negative if the path has turned out shorter than was thought.
	Delay time.Duration
	// Base is the rest of the round trip to the far end.
	Base time.Duration
	// OneWay is set if Delay leaves out the other direction's queue.
	OneWay bool
}

// Gauge finds the queueing delay in the round trips to one far end: what they take
// beyond the least. With the far end's timestamps it tells the way out from the
// way back. Without them it lays all delay to its own direction.
type Gauge struct {
	download   bool
	base       time.Duration // the least round trip
	guess      time.Duration // at the queue that even that has met, from the other far ends
	delay      time.Duration // the latest
	at         time.Duration
	rtts, ways recent
	epoch      int // of the Estimator's, as last seen

	// One-way times have an unknown offset, which oneWayBase includes.
	clocked    bool
	tsval      uint32
	farTime    time.Duration // tsval, without wrapping
	oneWayBase time.Duration
	firstWay   time.Duration // from the far end, less any drift since
	longest    time.Duration // of the round trips
	oddClock   bool
	pinged     bool
	handshaken bool // base is an upload's handshake
}

// recent is a gauge's last few samples. A base falls only to the highest of them,
// since one that is too low would pass for a queue ever after.
type recent struct {
	samples [filterSamples]time.Duration
	n       int
}

// add takes a sample, and returns the highest.
func (r *recent) add(sample time.Duration) time.Duration {
	r.samples[r.n%len(r.samples)] = sample
	if r.n++; r.n < len(r.samples) {
		return math.MaxInt64
	}
	return slices.Max(r.samples[:])
}

// NewGauge returns a Gauge for the direction that e estimates. handshake is a round
// trip that was just measured, or zero.
func (e *Estimator) NewGauge(handshake time.Duration) *Gauge {
	return &Gauge{download: e.download, epoch: e.drain.epoch, base: handshake, guess: min(handshake/2, e.Delay()), handshaken: handshake > 0 && !e.download}
}

// NewPingGauge is NewGauge for a host that is pinged. least is its least round trip so far, or zero.
func (e *Estimator) NewPingGauge(least time.Duration) *Gauge {
	return &Gauge{download: e.download, epoch: e.drain.epoch, base: least, pinged: true}
}

// Fresh reports whether g has a sample that is recent enough to go by.
func (g *Gauge) Fresh(now time.Duration) bool { return now-g.at < max(g.base, filterSpan) }

// Measure takes one round trip.
func (e *Estimator) Measure(g *Gauge, now, rtt time.Duration, tsval Timestamp) Sample {
	if g.base == 0 {
		g.base, g.guess = rtt, rtt/2
	}
	// What a drain has left of the delay belongs to the path.
	rise := (now - g.at) / driftDivisor
	if g.at == 0 {
		rise = 0
	}
	if g.epoch != e.drain.epoch {
		g.epoch, rise = e.drain.epoch, min(max(g.delay, 0), e.drain.leftover)
	}
	// An upload's full packet takes longer to cross the link than its handshake did. On a slow one
	// that alone would pass for a queue, under which the estimate follows every dip.
	if g.handshaken && e.capacity > 0 {
		g.handshaken, rise = false, max(rise, e.packets(1))
	}
	g.base, g.oneWayBase = g.base+rise, g.oneWayBase+rise
	// The other far ends may have a queue of their own. It goes once they share the rate
	// with a newcomer, and the guess with it.
	g.guess = min(g.guess, e.Delay())
	g.delay = rtt - g.base + g.guess
	fall := max(g.base-g.rtts.add(rtt), 0)
	g.base, g.guess = g.base-fall, max(g.guess-fall, 0)
	// A base that has met a queue may still hide some. The first pings come when the link is busy,
	// and a handshake that took twice as long has met an outage.
	if g.pinged {
		e.drain.hidden += fall
	} else if fall > g.base && now-e.silentAt < busyLife {
		// The queue of its own first flights has grown meanwhile, so the least sample is the best.
		g.base, g.clocked = slices.Min(g.rtts.samples[:]), false
		g.delay = rtt - g.base
		e.drain.hidden = max(e.drain.hidden, g.base/2)
	}
	if tsval != (Timestamp{}) && !g.oddClock {
		g.delay = g.oneWay(now, rtt, tsval)
	}
	g.at = now
	return Sample{Delay: g.delay, Base: rtt - max(g.delay, 0), OneWay: g.clocked && !g.oddClock}
}

// oneWay returns the part of the delay that lies in g's own direction. A clock
// that lies can lower that, but cannot raise it beyond the round trip's.
func (g *Gauge) oneWay(now, rtt time.Duration, tsval Timestamp) time.Duration {
	if g.clocked {
		g.farTime += time.Duration(int32(tsval.Value-g.tsval)) * timestampTick
	}
	way := tsval.At - g.farTime
	if !g.clocked {
		g.firstWay = way
	}
	g.longest = max(g.longest, rtt)
	g.firstWay += min(max(way-g.firstWay, -(now-g.at)/driftDivisor), (now-g.at)/driftDivisor)
	if g.oddClock = (way - g.firstWay).Abs() > g.longest+clockSlack; g.oddClock {
		return g.delay
	}
	if !g.download {
		way = rtt - way
	}
	if !g.clocked {
		g.oneWayBase = way - max(g.delay, 0)
	}
	g.clocked, g.tsval = true, tsval.Value
	delay := way - g.oneWayBase
	// A timestamp is coarse by a tick.
	g.oneWayBase = min(max(g.oneWayBase, way-max(g.delay, 0)-timestampTick), g.ways.add(way))
	return min(delay, max(g.delay, 0))
}
