package sim

import (
	"slices"
	"time"
)

type bbrMode uint8

const (
	startup bbrMode = iota
	drain
	probeBandwidth
	probeRTT
)

const (
	bbrStartGain     = 2.885
	bbrWindowGain    = 2
	bbrLeastWindow   = 4
	bbrPlateau       = 1.25 // startup ends after bbrPlateauRounds without this much growth
	bbrPlateauRounds = 3
	bbrRTTLife       = 10 * time.Second
	bbrProbeTime     = 200 * time.Millisecond
)

var bbrGains = [...]float64{1.25, 0.75, 1, 1, 1, 1, 1, 1}

// bbr acts like the first version of BBR: it paces at the most that was delivered in
// ten round trips, and takes little notice of loss.
type bbr struct {
	c            *connection
	mode         bbrMode
	window       float64
	rates        [10]float64
	round        int
	roundEnds    int64
	plateau      float64
	flatRounds   int
	rtt          time.Duration
	rttAt, since time.Duration // when rtt was measured, and the phase began
	phase        int
}

func newBBR(c *connection) *bbr { return &bbr{c: c, window: initialWindow, rtt: c.RTT, rttAt: c.now} }

func (b *bbr) bandwidth() float64 { return slices.Max(b.rates[:]) }
func (b *bbr) pipe() float64      { return b.bandwidth() * b.rtt.Seconds() }

func (b *bbr) allowance() (window, pace float64, paced bool) {
	switch b.mode {
	case startup:
		return b.window, bbrStartGain * max(b.bandwidth(), initialWindow/b.c.RTT.Seconds()), true
	case drain:
		return b.window, b.bandwidth() / bbrStartGain, true
	case probeRTT:
		return min(b.window, bbrLeastWindow), b.bandwidth(), true
	case probeBandwidth:
	}
	const margin = 0.99
	return b.window, margin * bbrGains[b.phase] * b.bandwidth(), true
}

func (*bbr) sending(*transmission) {}
func (b *bbr) timedOut()           { b.window = 1 }

func (b *bbr) acknowledged(a *acknowledgement) {
	c, t := b.c, a.latest
	newRound := t.delivered >= b.roundEnds
	rate := float64(c.delivered-t.delivered) / max(c.now-t.deliveredAt, t.at-t.sentAt, b.rtt).Seconds()
	counts := !t.appLimited && b.mode != probeRTT || rate >= b.bandwidth()
	if newRound {
		if b.roundEnds = c.delivered; counts {
			b.round++
			b.rates[b.round%len(b.rates)] = 0
		}
	}
	if slot := &b.rates[b.round%len(b.rates)]; counts {
		*slot = max(*slot, rate)
	}
	if newRound && counts && b.mode == startup {
		if b.flatRounds++; b.bandwidth() >= bbrPlateau*b.plateau {
			b.plateau, b.flatRounds = b.bandwidth(), 0
		}
	}
	b.changeMode(a)

	// It leaves room for three bursts, and for ACKs that come in bunches.
	aim := bbrWindowGain*b.pipe() + 3*max(b.bandwidth()*burstSpan, 2)
	if b.window += float64(a.segments); b.mode != startup || b.window > bbrStartGain*aim {
		b.window = min(b.window, max(aim, bbrLeastWindow))
	}
}

func (b *bbr) changeMode(a *acknowledgement) {
	c := b.c
	expired, flight := c.now-b.rttAt > bbrRTTLife, float64(c.inFlight)
	if a.rtt < b.rtt || expired {
		b.rtt, b.rttAt = a.rtt, c.now
	}
	switch gain := bbrGains[b.phase]; {
	case expired:
		b.mode, b.since = probeRTT, c.now
	case b.mode == probeRTT && flight > bbrLeastWindow:
		b.since = c.now
	case b.mode == startup && b.flatRounds >= bbrPlateauRounds:
		b.mode = drain
	case b.mode == drain && flight <= b.pipe()+bbrLeastWindow, b.mode == probeRTT && c.now-b.since > bbrProbeTime:
		b.mode, b.phase, b.since = probeBandwidth, (2+c.random.IntN(len(bbrGains)-1))%len(bbrGains), c.now
	case b.mode != probeBandwidth:
	case gain > 1 && !a.lost && float64(a.flight) < gain*b.pipe(): // it probes until the pipe is that full
	case c.now-b.since > b.rtt, gain < 1 && flight <= b.pipe():
		b.phase, b.since = (b.phase+1)%len(bbrGains), c.now
	}
}
