// Package capacity estimates, from passing traffic, the speed of a link beyond the
// router and the queue in front of it. It is pure: time and counters are arguments.
//
// While that queue holds anything, the link delivers at its capacity. So the rate
// is set to keep it at a few milliseconds:
//
//	queue seen   capacity = what is delivered   rate = capacity · (1 + (target − delay) / span)
//	no queue     capacity ≥ what is delivered   rate = capacity · a gain that grows to 1.5
//
// Only a queue lowers the estimate, so idleness, light use and a lack of samples
// all err towards the open link.
package capacity

import (
	"net/netip"
	"time"

	"acns/marker"
)

const (
	fullPacket = 1514
	// Slowest (64 kbit/s, in bytes a second) stands in for a capacity that is not known yet.
	Slowest = 8000
	// The remote queue is held at baseTarget, the time of targetPackets, and half of the
	// samples' jitter. Half of that must show through two ends' timestamps, which tick
	// every millisecond, and through the wait for one packet.
	baseTarget    = 3500 * time.Microsecond
	targetPackets = 0.6
	// maxJitter is that of a busy Wi-Fi. A wider spread is a queue that comes and goes.
	maxJitter = 20 * time.Millisecond
	// The path's round trip and its jitter are averaged over so many steps, which is
	// 130 and 260 ms: longer than one correction, so that they do not follow it.
	baseSteps, jitterSteps = 32, 64
	// An error in the delay is removed over correctionRounds round trips, since each
	// change shows only one later. minCorrection does the same for the samples' filter.
	correctionRounds = 3
	minCorrection    = 100 * time.Millisecond
	// minFactor of the capacity drains a queue nearly as fast as a pause, and keeps
	// the samples coming.
	minFactor = 0.3
	// A delay counts as a queue from 1/queueDivisor of the target, so the rate is under
	// control on both sides of that.
	queueDivisor = 2
	// Without a queue the rate rises to maxGain times the capacity over gainRounds. A
	// wrong guess then queues half a round trip, and a right one grows by half in each.
	// On a slow link a round lasts gainPackets, since a queue shows only by packets.
	maxGain     = 1.5
	gainRounds  = 4
	gainPackets = 8
	// Deliveries are averaged over deliverySpan, which covers a few grants of a cable or
	// cellular link, and over deliveryPackets, so that one packet is a fifth at most.
	deliverySpan    = 30 * time.Millisecond
	deliveryPackets = 5
	maxDeliverySpan = 10 * deliverySpan
	// The capacity is a mean over capacitySpans of those, which is still within one correction.
	capacitySpans = 2
	// A queue of under ownPackets, on a link that is not busy, is not ours. A sender's
	// ordinary burst makes that much anywhere.
	ownPackets = 4
	// A link is busy from 1/busyDivisor of its capacity, where a drain leaves it, and
	// for busyLife after, which outlasts the longest round trip. Under 1/idleDivisor it
	// is idle, which is below minFactor.
	busyDivisor, idleDivisor = 2, 4
	busyLife                 = time.Second
	// One sample moves the estimate by maxSampleGain at most, and one step counts as
	// maxStep at most. So neither an outage nor a stall of ours wipes it out.
	maxSampleGain = 0.4
	maxStep       = 100 * time.Millisecond
	// A delay has a new peak once it has grown by 1/peakDivisor, which is beyond its noise.
	peakDivisor = 8
)

// Estimator follows one direction of a link.
type Estimator struct {
	download bool
	peers    peers
	signal   signal
	at       time.Duration

	sent                 history
	crossedAt            time.Duration // what was sent before this has crossed the link
	delivered            float64       // bytes ever
	sampled              bool          // since the step before
	sampledAt            time.Duration
	unsampled            time.Duration // of an upload, which recentT does not have yet
	deliveredThen        float64
	recentBytes, recentT float64 // decayed sums

	capacity float64       // bytes a second; zero until a queue has been seen
	factor   float64       // the rate over the capacity
	base     time.Duration // smoothed
	jitter   time.Duration
	queuedAt time.Duration // when a queue was last seen
	busyAt   time.Duration // when half of the capacity was last used

	// An episode lasts while the delay is over its target.
	episodeAt, peak time.Duration
	before          float64 // the capacity when it began
	drain           drain
	epoch           int // counts the drains that have left something over
	leftover        time.Duration
}

// New returns an Estimator for the upload or the download.
func New(download bool) *Estimator { return &Estimator{download: download, peers: peers{}} }

// Report takes a sample from a far address. A trusted one is a ping's.
func (e *Estimator) Report(now time.Duration, from netip.Addr, s Sample, trusted bool) {
	p := e.peers.find(from)
	p.trusted = trusted
	p.add(now, s)
	e.sampled = true
	e.crossedAt = max(e.crossedAt, now-s.Base-max(s.Delay, 0))
}

// Carry notes the rate of a flow to or from a far address, for the next Step.
func (e *Estimator) Carry(peer netip.Addr, rate marker.Rate) { e.peers.find(peer).rate += rate }

// Capacity returns the link's speed, or zero if it has never been full.
func (e *Estimator) Capacity() marker.Rate { return marker.Rate(e.capacity) }

// Throughput returns what the link has delivered lately.
func (e *Estimator) Throughput() marker.Rate { return marker.Rate(e.throughput()) }

// Rate returns the rate to send at, or zero for any.
func (e *Estimator) Rate() marker.Rate { return marker.Rate(e.capacity * e.factor) }

// State is what an Estimator is doing.
type State uint8

// The states.
const (
	Open     State = iota // the link has never been full
	Probing               // there is no queue, so the rate rises
	Tracking              // there is one, so the link delivers at its capacity
	Draining              // the rate is halved, to tell a queue from a longer path
)

func (s State) String() string { return [...]string{"open", "probing", "tracking", "draining"}[s] }

// State returns the state that the latest Step left.
func (e *Estimator) State() State {
	switch {
	case e.capacity == 0:
		return Open
	case e.drain.running():
		return Draining
	case e.queuedAt == e.at:
		return Tracking
	}
	return Probing
}

// Draining reports whether the shaper should run at Rate/DrainDivisor for the moment.
func (e *Estimator) Draining() bool { return e.drain.running() && e.at < e.drain.until }

// Delay returns the queueing delay beyond the router, or zero without a signal.
func (e *Estimator) Delay() time.Duration {
	if !e.signal.ok {
		return 0
	}
	return max(e.signal.Delay, 0)
}

// Unqueued returns how long ago a queue was last seen.
func (e *Estimator) Unqueued() time.Duration { return e.at - e.queuedAt }

// Idle reports whether the link carries too little to hold a queue.
func (e *Estimator) Idle() bool { return e.throughput() < max(e.capacity/idleDivisor, 2*Slowest) }

// Informed reports whether there are samples to go by.
func (e *Estimator) Informed() bool { return e.signal.ok }

// TimedByTCP reports whether there would be without pings.
func (e *Estimator) TimedByTCP() bool { return e.signal.byTCP }

// Busy reports whether the link has been well used lately, or may have been.
func (e *Estimator) Busy() bool { return e.capacity == 0 || e.at-e.busyAt < busyLife }

// Target returns the delay that is aimed for beyond the router.
func (e *Estimator) Target() time.Duration {
	return baseTarget + e.packets(targetPackets) + e.jitter/2
}

func (e *Estimator) throughput() float64 {
	return e.recentBytes / max(e.recentT, time.Millisecond.Seconds())
}

// packets returns the time that the link takes for n full packets.
func (e *Estimator) packets(n float64) time.Duration {
	return time.Duration(n * fullPacket / max(e.capacity, e.throughput(), Slowest) * float64(time.Second))
}

// Step takes the bytes that have ever crossed the interface in this direction: for
// an upload after the router's queue, and for a download before it. steering says
// that the caller follows Rate.
func (e *Estimator) Step(now time.Duration, bytes uint64, steering bool) {
	elapsed := min(now-e.at, maxStep)
	e.at, e.signal = now, e.peers.consult(now)
	if e.signal.ok {
		if e.base == 0 {
			e.base = e.signal.Base
		}
		e.base += (e.signal.Base - e.base) / baseSteps
		e.jitter += (min(e.signal.spread, maxJitter) - e.jitter) / jitterSteps
	}
	e.deliver(now, elapsed, bytes)
	delivered, gap := e.sinceSample(now)
	throughput, delay, target := e.throughput(), e.Delay(), e.Target()
	if throughput > e.capacity/busyDivisor {
		e.busyAt = now
	}
	if e.drain.running() {
		e.judge(now)
		return
	}
	round := max(e.base, minCorrection/correctionRounds)
	e.factor = max(1+float64(target-delay)/float64(correctionRounds*round), minFactor)

	ours := e.capacity > 0 && now-e.busyAt < round+delay || delay.Seconds()*throughput >= ownPackets*fullPacket
	if delay < target/queueDivisor || !ours {
		if e.capacity > 0 {
			e.capacity = max(e.capacity, throughput)
		}
		pause := max(round, e.packets(gainPackets))
		growth := float64(now-e.queuedAt-pause) / float64(gainRounds*pause)
		e.factor = max(1+(e.factor-1)*float64(round)/float64(pause), 1+(maxGain-1)*min(max(growth, 0), 1))
		e.episodeAt = 0
		return
	}
	if e.capacity == 0 {
		e.capacity, e.drain.latest = throughput, now
	}
	e.queuedAt = now
	if steering {
		e.test(now, delay, target, round)
	}
	// The link was busy since the sample before only if no pause can have emptied it.
	if gap > 0 && gap <= max(capacitySpans*deliverySpan, e.packets(deliveryPackets), delay) {
		span := capacitySpans * max(deliverySpan, e.packets(deliveryPackets))
		e.capacity = max(e.capacity+(delivered/gap.Seconds()-e.capacity)*min(float64(gap)/float64(span+gap), maxSampleGain), 1)
	}
}

// sinceSample returns what was delivered between a sample of this step and the one
// before, and in what time. Without a new sample, that time is zero.
func (e *Estimator) sinceSample(now time.Duration) (delivered float64, gap time.Duration) {
	if !e.sampled {
		return 0, 0
	}
	delivered, gap = e.delivered-e.deliveredThen, now-e.sampledAt
	e.sampled, e.deliveredThen, e.sampledAt = false, e.delivered, now
	return delivered, gap
}

// deliver counts the bytes that have crossed the link.
func (e *Estimator) deliver(now, elapsed time.Duration, bytes uint64) {
	total := float64(bytes)
	if !e.download {
		if !e.signal.ok {
			e.crossedAt = max(e.crossedAt, now-e.base)
		}
		e.sent.add(now, bytes)
		total = e.sent.at(e.crossedAt)
		// Only a sample tells what has crossed. Its bytes belong to all the time since the
		// one before, or the throughput would peak at each, and pass for more capacity.
		if e.unsampled += elapsed; e.signal.ok && !e.sampled {
			return
		}
		elapsed, e.unsampled = e.unsampled, 0
	}
	delivered := max(total-e.delivered, 0)
	e.delivered += delivered
	span := max(deliverySpan, min(e.packets(deliveryPackets), maxDeliverySpan))
	keep := float64(span) / float64(span+elapsed)
	e.recentBytes, e.recentT = e.recentBytes*keep+delivered, e.recentT*keep+elapsed.Seconds()
}

// test begins a drain if one is due, or if the delay does not yield.
func (e *Estimator) test(now, delay, target, round time.Duration) {
	switch {
	case delay <= target:
		e.episodeAt = 0
	case e.episodeAt == 0:
		e.episodeAt, e.peak, e.before = now, delay, e.capacity
	case delay > e.peak+e.peak/peakDivisor+drainMargin/2:
		e.episodeAt, e.peak = now, delay
	}
	// A correction takes its rounds, and waits in the queue on the way there and back.
	stuck := e.episodeAt != 0 && now-e.episodeAt > correctionRounds*round+2*delay
	if stuck || e.episodeAt == 0 && (e.drain.hidden > 0 || now-e.drain.latest > drainEvery) {
		if !stuck {
			e.before = e.capacity
		}
		e.drain.begin(now, delay, round)
		e.factor = 1
	}
}

// judge follows a drain to its end.
func (e *Estimator) judge(now time.Duration) {
	leftover, done := e.drain.observe(now, e.signal.Delay)
	if !done {
		return
	}
	e.episodeAt, e.queuedAt = 0, now
	if leftover > e.drain.from-leftover {
		e.capacity = max(e.capacity, e.before) // it fell for a delay that was mostly no queue
	}
	if leftover > 0 {
		e.epoch, e.leftover = e.epoch+1, leftover
		for _, p := range e.peers {
			for i := range p.samples {
				p.samples[i].delay -= leftover
			}
		}
	}
}
