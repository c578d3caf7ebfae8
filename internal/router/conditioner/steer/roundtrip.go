package steer

import (
	"time"

	"acns/internal/router/conditioner/stopwatch"
)

const (
	// maxHandshake bounds a first estimate, which a lost SYN may have stretched.
	maxHandshake = 0.7
	// A sample counts as a round trip and outlierMargin too long at most, since
	// any pause of the sender's looks like a long round trip.
	outlierMargin = 0.005
	// A probe widens the estimate by probeFactor, and has paid if the flow's
	// rate rises by probeYield within probeRounds.
	probeFactor = 1.6
	probeYield  = 1.2
	probeRounds = 3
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
	senderWatch, receiverWatch stopwatch.Stopwatch
	timestamps                 bool

	probing          bool
	probeAt          time.Duration // when the probe ends, or the next may begin
	probeGap         time.Duration
	unprobed, before float64 // sender, and the rate, when the probe began
}

func newRoundTrip(p Path) roundTrip {
	return roundTrip{
		sender: min(p.SenderSide.Seconds(), maxHandshake), receiver: min(p.ReceiverSide.Seconds(), maxHandshake),
		timestamps: p.Timestamps, probeGap: minProbeGap,
	}
}

func (r *roundTrip) total() float64 { return max(r.sender+r.receiver+r.queue, minLoop) }

func (r *roundTrip) observe(now time.Duration, p, last *Progress, queue float64) {
	r.queue = queue
	rtt, acked := duration(r.total()), p.Acked.Value != last.Acked.Value
	if lap, ok := r.receiverWatch.Stop(now, p.Acked); ok {
		r.receiver = r.smooth(r.receiver, lap.Elapsed-duration(queue))
	} else if acked && p.Acked.Value == p.Sent.Value && p.Acked.At >= p.Sent.At {
		// The receiver is so near that it has answered already.
		r.receiver = r.smooth(r.receiver, p.Acked.At-p.Sent.At-duration(queue))
	}
	if stopwatch.After(p.Sent.Value, p.Acked.Value) {
		r.receiverWatch.Start(p.Sent, rtt)
	}

	question, answer := p.TSval, p.TSecr
	if !r.timestamps {
		// The data that passes an edge is sent once a later ACK has moved it on.
		question, answer = stopwatch.Stamp{Value: last.Edge + 1, At: p.Acked.At}, p.Sent
	}
	if lap, ok := r.senderWatch.Stop(now, answer); ok && (r.timestamps || lap.Elapsed.Seconds() < r.sender) {
		r.sender = r.smooth(r.sender, lap.Elapsed)
	}
	switch {
	case !acked || !r.timestamps && !stopwatch.After(p.Edge, last.Edge):
	case stopwatch.After(question.Value, answer.Value):
		r.senderWatch.Start(question, rtt)
	case answer.At >= question.At: // so is the sender
		r.sender = min(r.sender, r.smooth(r.sender, answer.At-question.At))
	}
}

func (r *roundTrip) smooth(estimate float64, sample time.Duration) float64 {
	const gain = 1.0 / 8
	return estimate + (min(sample.Seconds(), estimate+r.total()+outlierMargin)-estimate)*gain
}

// probe tests whether a flow without timestamps is modest or has a longer path.
// loop is the flow's latest loop time. It reports whether it changed the estimate.
func (r *roundTrip) probe(now time.Duration, modest bool, rate, loop float64) bool {
	wait := duration(min(max(loop, r.total(), minRateSpan), maxHandshake))
	switch {
	case r.timestamps:
	case !r.probing && !modest:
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
