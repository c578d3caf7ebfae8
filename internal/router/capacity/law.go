package capacity

import "time"

//	queue seen   capacity = what is delivered   rate = capacity · (1 + (target − delay) / span)
//	no queue     capacity ≥ what is delivered   rate = capacity · a gain that grows to 1.5

const (
	// An error in the delay is removed over correctionRounds, since each change shows only one later.
	correctionRounds = 3
	// minFactor of the capacity drains a queue nearly as fast as a pause, and keeps
	// the samples coming.
	minFactor = 0.3
	// A download has crossed the link already. So its shaper passes passedPart of the capacity, and
	// windows and the lanes' ceilings make the rest of a cut. With less, a second queue delays and
	// drops calls. With 0.9, the modem drained more slowly, and a call's p95 on recorded LTE was 5 ms longer.
	passedPart = 0.6
	// A delay counts as a queue from 1/queueDivisor of the target, so the rate is under
	// control on both sides of that.
	queueDivisor = 2
	// It is beyond doubt from clearTargets. A first estimate needs that, or one that has lingered.
	clearTargets = 2
	// A queue of under ownPackets, on a link that is not busy, is not ours. A sender's
	// ordinary burst makes that much anywhere.
	ownPackets = 4
	// The capacity is a mean over capacitySpans of the meter's, which is still within one
	// correction. One sample moves it by maxSampleGain at most, so an outage does not wipe it out.
	capacitySpans = 2
	maxSampleGain = 0.4
	// If the queue may be the other direction's, the link may deliver less only for our own cut, or
	// for the ACKs that wait there. The capacity then falls over ambiguousSpans as long, or each
	// cut would call for the next.
	ambiguousSpans = 8

	// Without a queue the gain is as much again as the link has delivered beyond its last
	// capacity. So a link that has sped up is soon found, and one that has not is hardly overrun.
	// At maxGain a wrong guess queues half a round trip, and a right one grows by half in each.
	maxGain = 1.5
	// That capacity counts as no less than its mean over usualRounds of a queue. A dip in the
	// estimate would otherwise pass for a link that has sped up since.
	usualRounds = 12
	// Flows may leave their shares unused. So the gain also grows with the square of time, from
	// gainAfter rounds, when a download's queue would show, and over gainRounds. In the
	// simulator, a straight rise over four rounds made the queue of a QUIC download swing to 60 ms.
	// On a slow link a round lasts gainPackets, since a queue shows only by packets.
	gainAfter, gainRounds = 2, 12
	gainPackets           = 8

	// A direction that stands by sends standByFactor of its usual capacity, which is beyond the estimate's
	// error. It gives way all the same to a delay of standByRounds, which only a slowed link makes.
	standByFactor = 0.93
	standByRounds = 2
	// It keeps any gain from provedGain up, since it has then long been without a queue.
	provedGain = 1.1
)

// isQueued reports whether there is a queue that our traffic may have made.
func (e *Estimator) isQueued() bool {
	delay := e.Delay()
	ours := e.capacity > 0 && e.at-e.busyAt < e.Lag()+delay || delay.Seconds()*e.throughput() >= ownPackets*fullPacket
	// What an outage has held up shows as a long delay, which soon passes by itself.
	ours = ours && e.at-e.silentAt > e.Lag()
	if e.capacity == 0 { // a first estimate from that would be far too low, so it waits for a later packet
		return ours && e.isClearlyQueued() && e.crossedAt > e.silentAt || e.lingered > busyLife && (ours || e.signal.source == Ping && !e.Idle())
	}
	return ours && delay >= e.Target()/queueDivisor
}

// isClearlyQueued reports whether the delay is beyond what noise or a bias in the samples makes.
func (e *Estimator) isClearlyQueued() bool { return e.Delay() > clearTargets*e.Target() }

// correction returns by how much of the capacity the rate should exceed it, if a change shows after a round.
func (e *Estimator) correction(round time.Duration) float64 {
	return float64(e.Target()-e.Delay()) / float64(correctionRounds*round)
}

// track follows a link that has a queue. It has delivered some bytes in the gap since the sample before.
// The queue is ambiguous if it may be the other direction's.
func (e *Estimator) track(elapsed time.Duration, delivered float64, gap time.Duration, ambiguous bool) {
	if e.capacity == 0 {
		e.capacity, e.usual, e.drain.latest = e.throughput(), e.throughput(), e.at
		if !e.isClearlyQueued() {
			e.drain.latest -= drainEvery // it may be a bias, or the top of a full modem
		}
	}
	e.factor = max(1+e.correction(e.Lag()), minFactor)
	// The link was busy since the sample before only if no pause can have emptied it.
	if span := capacitySpans * e.meterSpan(); gap > 0 && gap <= max(capacitySpans*deliverySpan, e.packets(deliveryPackets), e.Delay()) {
		if ambiguous && e.throughput() < e.capacity {
			span *= ambiguousSpans
		}
		e.capacity = max(e.capacity+(delivered/gap.Seconds()-e.capacity)*min(float64(gap)/float64(span+gap), maxSampleGain), 1)
	}
	e.usual += (e.capacity - e.usual) * part(elapsed, usualRounds*e.Lag())
	e.state, e.queuedAt, e.tracked = Tracking, e.at, max(e.capacity, e.usual)
}

// probe follows a link that has none.
func (e *Estimator) probe(elapsed time.Duration) {
	if e.drain.episodeAt = 0; e.capacity == 0 {
		if e.Delay() < e.Target()/queueDivisor {
			elapsed = -elapsed
		}
		e.lingered = min(max(e.lingered+elapsed, 0), 2*busyLife)
		return
	}
	e.capacity += max(e.throughput()-e.capacity, 0) * part(elapsed, capacitySpans*e.meterSpan())
	round := max(e.Lag(), e.packets(gainPackets))
	waited := max(float64(e.Unqueued())/float64(round)-gainAfter, 0) / gainRounds
	gain := min(e.capacity/e.tracked+(maxGain-1)*waited*waited, maxGain)
	if gain == maxGain && e.download { // the link is far from full, so a peak does no harm
		e.capacity = max(e.capacity, e.throughput())
	}
	e.state, e.factor = Probing, max(1+e.correction(round), gain, 1)
}

// standBy keeps a direction from making a queue, so that all the delay is the other's.
func (e *Estimator) standBy(elapsed time.Duration) {
	if e.queuedAt, e.drain.episodeAt = e.queuedAt+elapsed, 0; e.factor < provedGain && e.capacity > 0 {
		e.factor = standByFactor * min(max(e.usual/e.capacity, 1/provedGain), 1)
	}
}
