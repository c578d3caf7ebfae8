package loop

import "time"

const (
	// maxHandshake bounds a first estimate, which a lost SYN may have stretched to
	// a second. A geostationary satellite's path is just under it.
	maxHandshake = 0.7
	// A sample counts as a round trip and outlierMargin too long at most, since
	// any pause of the sender's looks like a long round trip.
	outlierMargin = 0.005
	// sampleGain is TCP's own, for its smoothed round trip.
	sampleGain = 1.0 / 8
	// A probe widens the estimate by probeFactor, which is just beyond the slack of a
	// round. It has paid if the flow's rate rises by a third of that, probeYield,
	// within probeRounds: one for the window to open, and two for the rate's mean.
	probeFactor = 1.6
	probeYield  = 1.2
	probeRounds = 3
	// The gap after a probe that has not paid doubles, so that a stream is seldom
	// probed, and yet a longer path is found within seconds.
	minProbeGap = 500 * time.Millisecond
	maxProbeGap = 4 * time.Second
)

// roundTrip estimates the two parts of a flow's round trip.
//
// The receiver's side is the time from data to its ACK. The sender's is the time
// from a timestamp to its echo. Without timestamps it is the time from an edge of
// the window to the data that passes it, which is right only while the window
// limits the sender. So there a shorter sample is believed, and a longer one is
// put to the test: if a wider window raises the rate, the path has grown longer.
type roundTrip struct {
	sender, receiver           float64 // less the queue
	queue                      float64
	senderWatch, receiverWatch stopwatch
	senderLap, receiverLap     lap           // that have ended in this turn
	restedAt                   time.Duration // when the sender was last idle
	timestamps                 bool
	checked                    bool // the handshake has been held against a lap

	probing          bool
	probeAt          time.Duration // when the probe ends, or the next may begin
	probeGap         time.Duration
	unprobed, before float64 // sender, and the rate, when the probe began
}

func newRoundTrip(p *Connection) roundTrip {
	return roundTrip{
		sender: min(p.SenderSide.Seconds(), maxHandshake), receiver: min(p.ReceiverSide.Seconds(), maxHandshake),
		timestamps: p.Timestamps, probeGap: minProbeGap,
	}
}

func (r *roundTrip) total() float64 { return max(r.sender+r.receiver+r.queue, minLoop) }

func (r *roundTrip) observe(now time.Duration, c, last *Counters, queue float64, rests bool) {
	if r.queue = queue; rests {
		r.restedAt = now
	}
	rtt, acked := duration(r.total()), c.Acked.Value != last.Acked.Value
	if r.receiverLap = r.receiverWatch.stop(now, c.Acked, true); r.receiverLap != (lap{}) {
		r.receiver = r.smooth(r.receiver, r.receiverLap.elapsed-duration(queue))
	} else if acked && c.Acked.Value == c.Sent.Value && c.Acked.At >= c.Sent.At {
		// The receiver is so near that it has answered already.
		r.receiver = r.smooth(r.receiver, c.Acked.At-c.Sent.At-duration(queue))
	}
	if after(c.Sent.Value, c.Acked.Value) {
		r.receiverWatch.start(c.Sent, rtt)
	}

	question, answer, edge := c.TSval, c.TSecr, last.Acked.Value+last.Given
	if !r.timestamps {
		// The data that passes an edge is sent once an ACK has moved it on. That was
		// after the turn before, and a sample must rather be too long than too short.
		question, answer = Stamp{edge + 1, r.senderWatch.seenAt}, c.Sent
	}
	r.senderLap = r.senderWatch.stop(now, answer, r.timestamps)
	if l := r.senderLap; l.began > r.restedAt && (r.timestamps || l.elapsed.Seconds() < r.sender) {
		r.sender = r.smooth(r.sender, l.elapsed)
	}
	switch {
	case !acked || !r.timestamps && !after(c.Acked.Value+c.Given, edge):
	case after(question.Value, answer.Value):
		r.senderWatch.start(question, rtt)
	case answer.At >= question.At: // so is the sender
		r.sender = min(r.sender, r.smooth(r.sender, answer.At-question.At))
	}
	// A queue that drains sooner than it was expected to makes samples far too short. From
	// below zero, an estimate that distrusts long samples would take minutes to recover.
	r.receiver = max(r.receiver, -r.sender)
}

func (r *roundTrip) smooth(estimate float64, sample time.Duration) float64 {
	return estimate + (min(sample.Seconds(), estimate+r.total()+outlierMargin)-estimate)*sampleGain
}

// probe tests whether a flow without timestamps is application-limited or has a longer path.
// loop is the flow's latest loop time. It reports whether it changed the estimate.
func (r *roundTrip) probe(now time.Duration, underWindow bool, rate, loop float64) bool {
	wait := duration(min(max(loop, r.total(), minRateSpan), maxHandshake))
	switch {
	case r.timestamps:
	case !r.probing && !underWindow:
		// The rate has to settle before it can be compared.
		r.probeAt = max(r.probeAt, now+probeRounds*wait)
	case now < r.probeAt:
	case r.probing && rate > probeYield*r.before:
		r.probing, r.probeGap = false, minProbeGap
	case r.probing:
		r.sender = min(r.sender, r.unprobed)
		r.probing, r.probeAt, r.probeGap = false, now+r.probeGap, min(2*r.probeGap, maxProbeGap)
		return true
	case rate > 0 && r.sender < maxHandshake:
		r.probing, r.unprobed, r.before = true, r.sender, rate
		r.sender += (probeFactor - 1) * r.total()
		r.probeAt = now + probeRounds*wait
		return true
	}
	return false
}
