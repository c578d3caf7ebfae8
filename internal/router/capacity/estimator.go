// Package capacity estimates, from passing traffic, the speed of a link beyond the
// router and the queue in front of it. It is pure: time and counters are arguments.
//
// While that queue holds anything, the link delivers at its capacity. So the rate
// is set to keep it at a few milliseconds. Each step has three parts:
//
//	measure  the delay to each far end (gauge.go), and what the link delivers (meter.go)
//	judge    whose word counts (peers.go, signal.go), and whether the queue is our link's: it must go
//	         when less is sent (drain.go), and grow when others send more (trial.go)
//	act      set the rate (law.go), cap it if the link drops instead (ceiling.go), or hold it
//	         under the speed of a steady link (plateau.go)
//
//	Open ──a queue──▶ Tracking ◀──a queue, or none──▶ Probing
//	                   │   ▲                          │   ▲
//	                   ▼   │                          ▼   │
//	           Draining or Testing         Testing, Capped or Holding
//
// Only a queue or heavy loss lowers the estimate, so idleness, light use and a lack of
// samples all err towards the open link.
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
	// minRound is the time that a change takes to show through the samples' filter.
	minRound = 100 * time.Millisecond / correctionRounds
	// A link is busy from 1/busyDivisor of its capacity, where a drain leaves it, and
	// for busyLife after, which outlasts the longest round trip. Under 1/idleDivisor it
	// is idle, which is below minFactor.
	busyDivisor, idleDivisor = 2, 4
	busyLife                 = time.Second
	// One step counts as maxStep at most, so that a stall of ours does not wipe out the estimate.
	maxStep = 100 * time.Millisecond
)

// Estimator follows one direction of a link.
type Estimator struct {
	meter
	peers   peers
	signal  signal
	untimed marker.Rate // that such flows offer in this step
	at      time.Duration

	base, jitter time.Duration // smoothed
	busyAt       time.Duration // when half of the capacity was last used
	silentAt     time.Duration // when there was last no signal
	claimedAt    time.Duration // when TCP last showed a queue while no ping had met one
	wantedAt     time.Duration // when any flow last wanted more
	doubtedAt    time.Duration // when a flow that is not timed last wanted more

	state    State
	capacity float64       // bytes a second; zero until a queue has been seen
	factor   float64       // the rate over the capacity
	usual    float64       // the capacity's mean with a queue
	lingered time.Duration // for how much longer an Open link has shown a delay than none
	queuedAt time.Duration // when a queue was last seen
	tracked  float64       // the capacity then

	drain   drain
	trial   trial
	ceiling ceiling
	plateau plateau
}

// New returns an Estimator for the upload or the download.
func New(download bool) *Estimator {
	return &Estimator{meter: meter{download: download}, peers: peers{}}
}

// Resume begins with an earlier estimate. The link may have changed since, so it
// counts as one that has not met a queue for long.
func (e *Estimator) Resume(capacity marker.Rate) {
	if capacity != 0 {
		e.state, e.capacity, e.factor = Probing, float64(capacity), maxGain
		e.tracked, e.usual = e.capacity, e.capacity
	}
}

// Source is how a round trip was timed.
type Source uint8

// The sources, the least sure first.
const (
	WindowEdge Source = iota // the data that a wider window lets go, which is also late if the sender has none
	Answer                   // TCP's own: an ACK, or the echo of a timestamp
	PeerPing                 // of a far end
	Ping                     // of a router beyond the link, or of a host that the user trusts
)

// Report takes a sample from a far address.
func (e *Estimator) Report(now time.Duration, from netip.Addr, s Sample, source Source) {
	p := e.peers.find(from)
	if p.add(now, s, source); !p.ignored {
		e.sampled = true
		e.cross(now-s.Base-max(s.Delay, 0), max(s.Delay, 0))
	}
}

// Flow is what one flow has done since the step before.
type Flow struct {
	Peer        netip.Addr
	Gauge       *Gauge // nil if it is not timed
	Rate, Share marker.Rate
	// Wanting is set if it would send more, and New if it has become busy within a second.
	Wanting, New bool
	// Sent and Resent are segments. They are zero if the router may have dropped some.
	Sent, Resent float64
}

// Carry notes a flow for the next Step.
func (e *Estimator) Carry(f Flow) {
	if e.peers.find(f.Peer).carry(f); f.Gauge == nil {
		e.untimed += f.Rate
	}
	e.ceiling.sent, e.ceiling.resent = e.ceiling.sent+f.Sent, e.ceiling.resent+f.Resent
}

// Role is what the caller does with an estimate.
type Role uint8

// The roles.
const (
	Observe Role = iota // it has a rate of its own
	Follow
	Share // it follows, but the other direction may have a part in a round trip's delay
	// StandBy is Share while all of that delay is laid to the other direction.
	StandBy
)

// Step takes the bytes that have ever crossed the interface in this direction: for
// an upload after the router's queue, and for a download before it.
func (e *Estimator) Step(now time.Duration, bytes uint64, role Role) {
	elapsed := min(now-e.at, maxStep)
	e.measure(now, bytes)
	delivered, gap := e.sinceSample()
	if role == Observe {
		e.ceiling = ceiling{span: span{began: now, bytes: float64(bytes)}}
		e.peers.shareLoss(0)
	} else {
		e.watchLoss(elapsed, bytes)
		e.doubt()
	}
	ambiguous := role >= Share && !e.signal.OneWay
	switch {
	case e.state == Testing:
		e.try()
	case e.state == Draining:
		e.judgeDrain()
	case role == StandBy && ambiguous && e.Delay() < standByRounds*e.Lag() && (e.factor < provedGain || e.isQueued()):
		e.standBy(elapsed)
	case e.isQueued():
		if e.track(elapsed, delivered, gap, ambiguous); role != Observe && !e.plateau.isAbove() { // a hold follows, which is a drain too
			e.testQueue()
		}
	default:
		e.probe(elapsed)
	}
	if role != Observe {
		e.watchPlateau(elapsed, ambiguous)
	}
}

func (e *Estimator) measure(now time.Duration, bytes uint64) {
	// A trial or a flood may crowd out the timed flows, without which all of an upload would count as
	// delivered. So their word is upheld meanwhile, until nobody sends more than the shaper lets pass.
	before, upheld := e.signal, !e.download && e.capacity > 0 && (e.state == Testing || e.untimed > e.ShaperRate(e.Rate()))
	e.untimed = 0
	if e.at, e.signal = now, e.peers.consult(now, upheld); upheld && before.ok && !e.signal.ok {
		e.signal.testimony, e.signal.ok = before.testimony, true
	}
	if e.signal.ok {
		base := e.signal.Base
		if e.signal.byTCP { // a change shows after the flows' round trip, and a witness is nearer
			base = e.signal.tcp.Base
		}
		if e.base == 0 {
			e.base = base
		}
		e.base += (base - e.base) / baseSteps
		e.jitter += (min(e.signal.spread, maxJitter) - e.jitter) / jitterSteps
	} else {
		e.silentAt = now
		e.cross(now-e.base, 0)
	}
	if e.signal.byTCP && e.signal.tcp.Delay > e.Target() && !e.isWitnessed() {
		e.claimedAt = now
	}
	if e.signal.wanting {
		e.wantedAt = now
	}
	if e.signal.untimed.wanting {
		e.doubtedAt = now
	}
	e.count(now, min(e.meterSpan(), maxDeliverySpan), bytes, e.signal.ok)
	if e.throughput() > e.capacity/busyDivisor {
		e.busyAt = now
	}
}

// State is what an Estimator is doing.
type State uint8

// The states.
const (
	Open     State = iota // the link has never been full
	Probing               // there is no queue, so the rate rises
	Tracking              // there is one, so the link delivers at its capacity
	Draining              // the rate is halved, to tell a queue from a longer path
	Testing               // the shaper is open, to tell our link from a far one
	Capped                // the link drops what is too much
	Holding               // the link is steady, so the rate stays about its level
)

func (s State) String() string {
	return [...]string{"open", "probing", "tracking", "draining", "testing", "capped", "holding"}[s]
}

// State returns the state that the latest Step left.
func (e *Estimator) State() State {
	switch {
	case e.state != Testing && e.isCapped():
		return Capped
	case e.state == Probing && e.isHeld():
		return Holding
	}
	return e.state
}

// Capacity returns the link's speed, or zero if it has never been full.
func (e *Estimator) Capacity() marker.Rate {
	if e.isCapped() {
		return marker.Rate(e.ceiling.level)
	}
	return marker.Rate(e.capacity)
}

// Rate returns the rate for the flows to share, or zero for any.
func (e *Estimator) Rate() marker.Rate {
	if e.isCapped() {
		return marker.Rate(e.ceiling.rate())
	}
	if e.isHeld() {
		return marker.Rate(e.plateau.limit)
	}
	return marker.Rate(e.capacity * e.factor)
}

// ShaperRate returns the rate for the shaper, given the one that the flows share.
func (e *Estimator) ShaperRate(rate marker.Rate) marker.Rate {
	switch {
	case e.download && (e.state == Testing || e.at < e.trial.openUntil):
		return trialGain * max(rate, e.Throughput())
	case e.state == Testing:
		return uploadGain * max(rate, e.Throughput())
	case e.state == Draining && e.at < e.drain.until:
		return rate / drainDivisor
	case e.download && e.State() == Tracking:
		return max(rate, marker.Rate(passedPart*e.capacity))
	}
	return rate
}

// Throughput returns what the link has delivered lately.
func (e *Estimator) Throughput() marker.Rate { return marker.Rate(e.throughput()) }

// Delay returns the queueing delay beyond the router, or zero without a signal.
func (e *Estimator) Delay() time.Duration {
	if !e.signal.ok {
		return 0
	}
	return max(e.signal.Delay, 0)
}

// Target returns the delay that is aimed for beyond the router.
func (e *Estimator) Target() time.Duration {
	return baseTarget + e.packets(targetPackets) + e.jitter/2
}

// Lag returns a round: the time after which a change of the rate begins to show.
func (e *Estimator) Lag() time.Duration { return max(e.base, minRound) }

// Unqueued returns how long ago a queue was last seen.
func (e *Estimator) Unqueued() time.Duration { return e.at - e.queuedAt }

// Idle reports whether the link carries too little to hold a queue.
func (e *Estimator) Idle() bool { return e.throughput() < max(e.capacity/idleDivisor, 2*Slowest) }

// Busy reports whether the link has been well used lately, or may have been.
func (e *Estimator) Busy() bool { return e.capacity == 0 || e.at-e.busyAt < busyLife }

// HasRoom reports whether the link is thought to carry far more than is sent, or is being tried for that.
func (e *Estimator) HasRoom() bool {
	return e.state == Testing || e.State() == Probing && e.factor >= maxGain
}

// Informed reports whether there are samples to go by.
func (e *Estimator) Informed() bool { return e.signal.ok }

// TimedByTCP reports whether TCP's samples are enough. They are not if all are of the least sure
// kind, or until a ping has met the queue that they show. That is not checked again at every
// fall: pings show less delay than data on a link that has slowed down, and on recorded LTE they
// added 6 ms to a call's p95.
func (e *Estimator) TimedByTCP() bool {
	return e.signal.byTCP && e.signal.answered && e.at-e.claimedAt > PingLife
}

// Wanted reports whether some flow has lately wanted more.
func (e *Estimator) Wanted() bool { return e.at-e.wantedAt < busyLife }

// OneWay reports whether TCP tells this direction's queue from the other's.
func (e *Estimator) OneWay() bool { return e.signal.byTCP && e.signal.OneWay }

// Source returns the surest of those that the delay is known from.
func (e *Estimator) Source() Source { return e.signal.source }

// meterSpan returns the time over which deliveries are even.
func (e *Estimator) meterSpan() time.Duration { return max(deliverySpan, e.packets(deliveryPackets)) }

// packets returns the time that the link takes for n full packets.
func (e *Estimator) packets(n float64) time.Duration {
	return time.Duration(n * fullPacket / max(e.capacity, e.throughput(), Slowest) * float64(time.Second))
}

// part returns how far an average over span moves towards a sample that covers elapsed.
func part(elapsed, span time.Duration) float64 { return float64(elapsed) / float64(elapsed+span) }
