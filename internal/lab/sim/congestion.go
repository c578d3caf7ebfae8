package sim

import (
	"math"
	"time"

	"acns/protocol"
)

// congestionControl decides how much a connection sends. It counts segments.
type congestionControl interface {
	// allowance returns the window, the segments a second, and whether the sender
	// keeps to those or only sizes its bursts by them.
	allowance() (window, pace float64, paced bool)
	sending(*transmission)
	acknowledged(*acknowledgement)
	timedOut()
}

// acknowledgement is what one ACK has told a sender.
type acknowledgement struct {
	latest           *transmission
	rtt              time.Duration
	segments, flight int64 // delivered, and in flight before
	lost             bool
	// congested is set for the first loss or mark of a round trip, and recovering
	// until that round trip is over.
	congested, recovering bool
	command               protocol.Command // the latest
	held                  bool             // some request got freeze or fallback
	fallbacks             int              // the segments that those with fallback stand for
}

func (a *acknowledgement) add(t *transmission) {
	if a.segments += t.to - t.from; t.command != 0 {
		a.command, a.held = t.command, a.held || t.command != protocol.Normal
	}
	if t.command == protocol.Fallback {
		a.fallbacks += t.asks
	}
}

func newControl(c *connection) congestionControl {
	base := cubic{c: c, window: initialWindow, threshold: math.Inf(1)}
	switch c.Kind {
	case BBR:
		return newBBR(c)
	case ACNS:
		return &agent{cubic: base}
	}
	return &base
}

// The constants of RFC 9438.
const (
	cubicScale   = 0.4
	cubicBackOff = 0.7
	renoGrowth   = 3 * (1 - cubicBackOff) / (1 + cubicBackOff)
)

// cubic acts like CUBIC with HyStart's test of delay. For QUIC it is paced, and grows
// as Reno does.
type cubic struct {
	c                 *connection
	window, threshold float64
	peak, reno        float64
	epoch             time.Duration // zero until it grows again
	used              float64       // the most that was in flight lately
	usedUntil         int64
	slow              int // round trips in a row that were long
}

func (k *cubic) inSlowStart() bool { return k.window < k.threshold }

func (k *cubic) allowance() (window, pace float64, paced bool) {
	gain := 1.25
	if k.inSlowStart() {
		gain = 2
	}
	return k.window, gain * k.window / k.c.srtt.Seconds(), k.c.Kind == QUIC
}

func (k *cubic) sending(*transmission) {
	if flight := float64(k.c.inFlight); flight > k.used || k.c.delivered >= k.usedUntil {
		k.used, k.usedUntil = flight, k.c.delivered+k.c.inFlight
	}
}

func (k *cubic) timedOut() {
	k.backOff()
	k.window = 1
}

func (k *cubic) backOff() {
	k.peak, k.epoch = k.window, 0
	k.window = max(k.window*cubicBackOff, 2)
	k.threshold = k.window
}

// limited reports whether the window is what keeps the sender from sending more.
func (k *cubic) limited() bool {
	if k.inSlowStart() {
		return k.window < 2*k.used
	}
	return k.used >= math.Floor(k.window)*2/3
}

func (k *cubic) acknowledged(a *acknowledgement) {
	c, acked := k.c, float64(a.segments)
	switch {
	case a.congested:
		k.backOff()
	case a.recovering && !k.inSlowStart() || !k.limited():
	case k.inSlowStart():
		const samples, least, most = 8, 4 * time.Millisecond, 16 * time.Millisecond
		if k.slow++; a.rtt < c.minRTT+min(max(c.minRTT/8, least), most) {
			k.slow = 0
		}
		if k.window += acked; k.slow >= samples && k.window >= 2*samples {
			k.threshold = k.window
		}
	case c.Kind == QUIC:
		k.window += acked / k.window
	default:
		if k.epoch == 0 {
			k.epoch, k.peak, k.reno = c.now, max(k.peak, k.window), k.window
		}
		t := (c.now - k.epoch + c.minRTT).Seconds()
		k.reno += renoGrowth * acked / k.window
		aim := k.peak + cubicScale*math.Pow(t-math.Cbrt(max(k.peak-k.threshold, 0)/cubicScale), 3)
		k.window += min(max(aim-k.window, k.reno-k.window, 0), k.window/2) * acked / k.window
	}
}
