package cc

import (
	"fmt"
	"testing"
	"time"

	"acns/config"
)

// htcpFlow returns a flow whose RTT has ranged from low to high.
func htcpFlow(t *testing.T, scaling, adaptive bool, low, high time.Duration) *scriptedFlow {
	t.Helper()
	cfg := ccConfig(config.HTCP)
	cfg.HTCP.RTTScaling, cfg.HTCP.AdaptiveBackoff = scaling, adaptive
	f := newScriptedFlow(t, cfg, 10_000, 2)
	f.idle = true
	for _, f.rtt = range []time.Duration{high, low} {
		for range 10 {
			f.ack(1, false)
		}
	}
	f.idle = false
	return f
}

func TestHTCPAlpha(t *testing.T) {
	const raw = 1 + 10*2 + 1 // equation 2, three seconds after congestion
	for _, c := range []struct {
		scaling, adaptive bool
		rtt, since        time.Duration
		want              float64
	}{
		{false, false, 80 * ccTick, time.Second, 1},
		{false, false, 80 * ccTick, 1500 * ccTick, 1 + 5 + 0.0625},
		{false, false, 80 * ccTick, 3 * time.Second, raw},
		{false, false, 80 * ccTick, 61 * time.Second, 1 + 600 + 900},
		{true, false, 80 * ccTick, 3 * time.Second, 0.8 * raw},
		{true, false, ccTick, 3 * time.Second, 0.1 * raw},
		{true, false, 500 * ccTick, 3 * time.Second, 2 * raw},
		{true, false, ccTick, 1100 * ccTick, 1},
		{false, true, 80 * ccTick, 3 * time.Second, 2 * (1 - 0.8) * raw},
		{true, true, 80 * ccTick, 3 * time.Second, 2 * (1 - 0.8) * 0.8 * raw},
	} {
		f := htcpFlow(t, c.scaling, c.adaptive, c.rtt, c.rtt)
		f.now += time.Minute
		f.lose(1)
		before := f.window()
		f.now += c.since
		f.ack(uint32(before+0.5), true)
		f.wantWindow(fmt.Sprintf("%+v", c), before+c.want, c.want/1000)
	}
}

func TestHTCPBeta(t *testing.T) {
	for _, c := range []struct {
		adaptive bool
		high     time.Duration
		want     float64
	}{
		{false, 60 * ccTick, 0.5}, {true, 60 * ccTick, 40.0 / 60}, {true, 41 * ccTick, 0.8}, {true, 200 * ccTick, 0.5},
	} {
		f := htcpFlow(t, true, c.adaptive, ccBaseRTT, c.high)
		f.lose(1)
		f.wantWindow(fmt.Sprintf("%+v", c), 10_000*c.want, 0.5)
	}
}

func TestHTCPLargestRTTFades(t *testing.T) {
	f := htcpFlow(t, true, true, ccBaseRTT, 72*ccTick)
	f.lose(1)
	f.lose(1)
	f.wantWindow("after two losses", 10_000*40.0/72*40/68, 0.5)
}

func TestHTCPClockStartsAfterRecovery(t *testing.T) {
	f := htcpFlow(t, false, false, ccBaseRTT, ccBaseRTT)
	f.event(cubicStepKindSTEP_LOSS, 1)
	f.now += 2 * time.Second
	f.ack(1, false)
	f.event(cubicStepKindSTEP_RECOVERED, 0)

	before := f.window()
	f.now += time.Second
	f.ack(uint32(before+0.5), true)
	f.wantWindow("a second after a long recovery", before+1, 0.001)
}
