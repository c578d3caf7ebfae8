package steer

import (
	"math"
	"time"

	"acns/marker"
)

const (
	// initialSegments is TCP's first flight, and fullSegment the usual size of one.
	initialSegments = 10
	fullSegment     = 1460
	// On an idle link a first window holds idleBurst of traffic, so that senders
	// with a larger first flight lose nothing. Otherwise it holds busyBurst at
	// most, and so does the growth of all windows in one round trip.
	idleBurst = 0.020
	busyBurst = 0.006
	// maxFirstWindow is the most that a SYN can offer.
	maxFirstWindow = math.MaxUint16
	// minGrowth lets a window on a long path reach its share in a few round trips.
	minGrowth = 0.5

	// Bursts leave the link idle between them unless the queue is longer. So the
	// delay wanted grows by marginPerIdle times the part of the time that was
	// lost, and follows that over marginSpan.
	marginPerIdle = 0.300
	marginSpan    = 1.5
	maxIdle       = 0.06
	maxMargin     = 0.025
	// maxPressure is the most, in targets, by which steered flows lengthen the
	// queue to keep their shares against a flow that takes more than its own.
	maxPressure    = 8
	floorAllowance = 0.75
	learnedGain    = 1.5
	// minAvailable is the part of the link that flows too light to follow cannot
	// take from the others.
	minAvailable = 0.25
	loadSpan     = 0.100
)

// Queue is a bottleneck's queue at one moment.
type Queue struct {
	Rate marker.Rate // at which it drains
	// Learned says that Rate is only what the queue has been seen to send.
	Learned bool
	Delay   time.Duration
	Target  time.Duration
	// RemoteTarget is the delay wanted in a queue beyond this one, if Rate follows
	// that. The flows' observed delays then include that queue's.
	RemoteTarget time.Duration
	// Unfollowed counts the bytes of all other flows than those given. It wraps.
	Unfollowed uint32
	// NewStake is the stake of a flow that has just begun.
	NewStake marker.Ratio
	// Police asks for a Limit on the flows that ignore signals.
	Police bool
}

// Link applies the law to one bottleneck. The zero Link is ready for use.
type Link struct {
	// FirstWindow is the window for a flow that Allot has not seen yet.
	FirstWindow uint32
	// LeastShare is the lowest share of a flow that wants more, or the whole link.
	LeastShare marker.Rate
	// Floor is the bytes that the steered flows have under way with the least windows.
	Floor uint32
	// Overfull is set while the queue is longer than wanted, so the link is surely full.
	Overfull bool
	// Busy is set while some flow wants more than it gets.
	Busy bool

	divider
	at                time.Duration
	unfollowed        uint32
	load, light, span float64 // decayed sums of all bytes, of the light flows', and of time
	delay             float64 // smoothed
	margin            float64
}

// Allot sets the outputs of the flows, which have all been observed at now.
func (l *Link) Allot(now time.Duration, q Queue, flows []*Flow) {
	elapsed := min((now - l.at).Seconds(), loadSpan)
	l.measure(elapsed, q, flows)
	l.at = now
	rate := float64(q.Rate)
	// Held to a learned rate, flows would never show that the link has sped up.
	if q.Learned && l.delay < q.Target.Seconds()/4 {
		rate *= learnedGain
	}
	capacity := max(rate-l.light/l.span, minAvailable*rate)

	census := l.entitle(capacity, q, flows)
	wanted := l.delayWanted(elapsed, q, census) + q.RemoteTarget.Seconds()
	l.Overfull = l.delay > wanted+q.Target.Seconds()

	// A window that opens at once is a burst, so a flow asks only for one step more.
	for _, f := range flows {
		if f.hungry() {
			f.demand = f.widest(elapsed, rate, census) / f.efficiency() / f.cycle(wanted)
		}
	}
	spare := l.divide(flows, capacity)
	for _, f := range flows {
		if f.Kind == Steered {
			l.setWindow(now, f, wanted, spare/float64(max(census.modest, 1)))
		}
		f.police(elapsed, q, l.delay)
	}
	roundWindows(elapsed, flows)
}

// measure follows the queue, and the traffic that is none of the flows'.
func (l *Link) measure(elapsed float64, q Queue, flows []*Flow) {
	var light, heavy float64
	if l.span > 0 {
		light = float64(max(int32(q.Unfollowed-l.unfollowed), 0))
	}
	for _, f := range flows {
		heavy += float64(f.last.Bytes - f.counted)
		f.counted = f.last.Bytes
	}
	keep := 1 / (1 + elapsed/loadSpan)
	l.unfollowed, l.load, l.light, l.span = q.Unfollowed, l.load*keep+light+heavy, l.light*keep+light, l.span*keep+elapsed+1e-9
	l.delay += (q.Delay.Seconds() - l.delay) * elapsed / (elapsed + minRateSpan)
}

// census sums up the flows.
type census struct {
	sending, hungry, opening, modest int
	// excess is the highest ratio of rate to share among the flows that are not
	// steered, and commanded the same among ACNS flows.
	excess, commanded float64
	// settled is the part of the link that is for hungry flows whose windows have opened.
	settled   float64
	unsettled float64
	// floorDelay is the queue at which the least window would give every flow its share.
	floorDelay float64
}

func (f *Flow) hungry() bool { return f.Kind == Steered && !f.modest && !f.Silent() }

// entitle sets each flow's share, and the window that a newcomer starts with.
func (l *Link) entitle(capacity float64, q Queue, flows []*Flow) (c census) {
	// An ACNS flow grows only into room that is left for it.
	const commandedHeadroom = 1.05
	for _, f := range flows {
		f.stake, f.demand = f.Stake.Float(), f.rate()
		switch {
		case f.Silent():
			f.demand = 0
		case f.hungry():
			f.demand = capacity
		case f.Kind == Commanded:
			f.demand *= commandedHeadroom
		}
	}
	spare := l.divide(flows, capacity)
	least, stakes, loops := capacity, q.NewStake.Float(), 0.0
	var floor float64
	for _, f := range flows {
		f.Share = marker.Rate(f.entitled)
		if f.Kind == Steered && !f.last.Finished && (!f.Silent() || f.last.Sent.Value != f.last.Acked.Value) {
			floor += f.least()
			c.floorDelay = max(c.floorDelay, f.least()/max(f.entitled, 1)-f.loop)
		}
		if f.demand > f.granted {
			least = min(least, f.entitled)
		}
		if f.demand > capacity/64 || f.hungry() {
			c.sending++
		}
		switch ratio := f.rate() / max(f.entitled, 1); {
		case f.hungry():
			c.hungry, stakes, loops = c.hungry+1, stakes+f.stake, loops+f.loop
			if f.opening {
				c.opening++
			}
			if !f.starting() && !f.opening {
				c.settled += f.entitled / capacity
			} else {
				c.unsettled += f.entitled / capacity
			}
		case f.Kind == Steered:
			c.modest++
		case f.Kind == Commanded:
			c.commanded = max(c.commanded, ratio)
			fallthrough
		case f.Limit == 0:
			c.excess = max(c.excess, ratio)
		}
	}
	l.LeastShare, l.Floor, l.Busy = marker.Rate(least), uint32(floor), spare < capacity/16 || l.delay > maxPressure*q.Target.Seconds()

	first := min(max(capacity*idleBurst, initialSegments*fullSegment), maxFirstWindow)
	if l.Busy {
		first = min(capacity*busyBurst, initialSegments*fullSegment)
		if c.hungry > 0 {
			first = min(first, capacity*q.NewStake.Float()/stakes*loops/float64(c.hungry))
		}
	}
	l.FirstWindow = uint32(max(first, 2*fullSegment))
	return c
}

// delayWanted returns the queueing delay that windows should allow for.
func (l *Link) delayWanted(elapsed float64, q Queue, c census) float64 {
	target := q.Target.Seconds()
	// A flow over its share is told so only by a longer queue. Until then the
	// steered flows put up with the queue that it builds.
	firmness := min(max((c.excess-1)*8, 0), 1)

	change := -l.margin
	if c.settled > 0 && c.unsettled < 0.1 {
		idle := min(max(1-l.load/l.span/float64(q.Rate), -maxIdle), maxIdle)
		// ACNS flows stop growing at the target, so more would starve them. And a
		// rate that is followed is not meant to be reached at all times.
		if c.commanded > 0.5 && c.commanded < 1 || q.RemoteTarget != 0 {
			idle = 0
		}
		change = (1 - firmness) * (marginPerIdle*idle - min(l.delay-target, marginPerIdle*maxIdle/2))
	}
	l.margin = min(max(l.margin+change*elapsed/(elapsed+marginSpan), -maxMargin/4), maxMargin)
	wanted := target + l.margin + firmness*max(min(l.delay, maxPressure*target)-target-l.margin, 0)
	// Flows whose least windows are too wide make a queue that the others must allow
	// for, or lose their shares. Allowing for all of it would keep it for ever.
	return max(wanted, min(c.floorDelay, floorAllowance*l.delay))
}

// cycle returns the time in which the flow should send one window.
func (f *Flow) cycle(wanted float64) float64 { return max(f.loop+wanted, f.loop*3/4) }

// widest returns the window that a hungry flow may have by now.
func (f *Flow) widest(elapsed, rate float64, c census) float64 {
	segment := float64(f.path.Segment)
	// The dataplane opens a window by twice what is acknowledged, at most.
	reach := 3 * max(float64(f.last.Allowed), segment)
	if c.sending <= 1 {
		return reach // its bursts delay nobody else
	}
	step := min(max(rate*busyBurst/float64(max(c.opening, 1)), minGrowth*f.window, segment), f.window)
	return min(max(f.window, segment)+step*elapsed/max(f.roundTrip.total(), elapsed), reach, f.reach+segment)
}

// setWindow turns what a flow was granted into a window. spare is what a modest
// flow may take on top, since nobody else wants it.
func (l *Link) setWindow(now time.Duration, f *Flow, wanted, spare float64) {
	segment, perRate := float64(f.path.Segment), f.efficiency()*f.cycle(wanted)
	switch {
	case f.hungry():
		f.window, f.opening = f.granted*perRate, f.granted < 0.9*float64(f.Share)
	case f.unread:
		f.window = min(f.window, max(float64(f.Share)*perRate, 2*segment))
	default:
		// It has room to double, and may always start again as a newcomer does.
		f.window = min(max(2*f.granted, f.granted+spare, float64(l.FirstWindow)/perRate), max(float64(f.Share), spare)) * perRate
		if now-f.lostAt < lossMemory && !l.Busy && !f.Silent() {
			// A lost segment holds the window's left edge for a round trip or two.
			f.window *= 3
		}
	}
	// With a single segment, each waits for a delayed ACK.
	f.window = min(max(f.window, segment), 1<<30)
}
