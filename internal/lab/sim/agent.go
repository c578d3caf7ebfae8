package sim

import (
	"math"
	"time"

	"acns/protocol"
)

// These are the agent's, whose reasons are in endhost/internal/cc/bpf/commands.h.
const (
	smallWindow       = 8
	leastWindow       = 1.0 / 16
	requestsPerWindow = 32
	fallbackDrain     = 0.010
	growthStep        = 0.0005
	startQueue        = 4 * time.Millisecond
	shortQueue        = 10 * time.Millisecond
	slowRound         = 0.3
)

// agent acts like acns-agent's CUBIC: commands bound what CUBIC makes of the window.
type agent struct {
	cubic
	rtt       float64
	unasked   int
	inForce   protocol.Command
	commanded bool
	stale     float64 // segments that predate the end of slow start
	run       float64 // windows of unbroken fallback
	doublings float64
	round     float64 // segments
	roundAt   time.Duration
}

func (g *agent) allowance() (window, pace float64, paced bool) {
	rtt := g.rtt
	if rtt == 0 {
		rtt = g.c.srtt.Seconds()
	}
	switch {
	case g.window < g.threshold/2:
		return max(g.window, 1), 2 * g.window / rtt, true
	case (g.commanded || g.window < 1) && g.window < smallWindow: // the rate is the control
		return max(math.Ceil(g.window), 2), g.window / ((rtt + g.c.minRTT.Seconds()) / 2), true
	}
	return g.window, 1.2 * g.window / rtt, true
}

func (g *agent) sending(t *transmission) {
	g.cubic.sending(t)
	if g.unasked += int(t.to - t.from); g.window < smallWindow || g.unasked >= max(int(g.window)/requestsPerWindow, 2) {
		t.asks, g.unasked = g.unasked, 0
	}
}

func (g *agent) acknowledged(a *acknowledgement) {
	before, starting, acked, stale := g.window, g.inSlowStart(), float64(a.segments), g.stale > 0
	g.cubic.acknowledged(a)
	g.hear(a, before)
	switch {
	case a.congested:
		g.commanded, g.window = false, min(g.window, before)
	case g.inForce == 0:
	case g.inForce == protocol.Normal && !a.held && starting:
		if a.rtt > g.c.minRTT+max(startQueue, g.c.minRTT/16) {
			g.window = before + (g.window-before)/4
		}
	case g.inForce == protocol.Normal && !a.held:
		g.keepInCorridor(before, acked)
	case starting:
		g.stale = before
		g.settle(min(max(float64(a.flight), before/2), before))
	case stale:
		g.settle(before)
	default:
		gain := min(min(fallbackDrain/g.rtt, 0.25)*math.Exp2(math.Floor(2*g.run)), 0.5)
		g.run = min(g.run+float64(a.fallbacks)/max(before, smallWindow), 8)
		g.settle(before - gain*min(float64(a.fallbacks), before))
	}
}

// settle makes CUBIC go on from a window, and forget its own plans.
func (g *agent) settle(window float64) {
	g.window = max(window, leastWindow)
	g.threshold, g.peak, g.epoch = g.window, g.window, 0
}

func (g *agent) hear(a *acknowledgement, window float64) {
	now := g.c.now
	if g.rtt += (a.rtt.Seconds() - g.rtt) / min(max(window, 1), 8); g.c.delivered == a.segments {
		g.rtt = a.rtt.Seconds()
	}
	if a.command != 0 {
		g.inForce = a.command
	}
	if a.command == protocol.Normal || a.command == protocol.Freeze {
		g.run = 0
	}
	g.stale, g.round = g.stale-float64(a.segments), g.round+float64(a.segments)
	switch {
	case a.held:
		g.commanded, g.doublings, g.round, g.roundAt = true, 0, 0, now
	case g.round >= window && (g.round >= smallWindow || (now-g.roundAt).Seconds() > slowRound):
		g.doublings, g.round, g.roundAt = min(g.doublings+max(min(1+math.Floor(g.doublings/2), 2), g.roundsWorth(window)), 20), 0, now
	}
}

func (g *agent) keepInCorridor(before, acked float64) {
	step, perAck := before*min(growthStep*math.Exp2(g.doublings)/max(g.rtt, 0.001), 1), acked/max(before, 1)
	if g.commanded {
		g.window = min(g.window, before+min(step, before/24)*perAck)
		g.threshold = min(g.threshold, g.window)
	}
	if !g.limited() || seconds(g.rtt) >= g.c.minRTT+max(shortQueue, g.c.minRTT/4) {
		return
	}
	if least := before + min(step/4, before/8)*perAck*g.roundsWorth(before); g.window < least {
		g.settle(least)
	}
}

// roundsWorth returns how many of the corridor's rounds one of a window counts as.
func (g *agent) roundsWorth(window float64) float64 {
	if window >= 1 {
		return 1
	}
	return min(max(math.Floor(g.rtt/window/slowRound), 1), 8)
}
