package cc

import (
	"slices"
	"testing"
	"time"

	"acns/config"
)

// dstarCycle delivers so many segments in each of a cycle's three round trips.
func dstarCycle(f *scriptedFlow, segments int) {
	f.t.Helper()
	for range 3 {
		f.deliver(segments)
	}
}

// dstarSettled returns a flow with B = 100 and the least gain, at the start of a cycle.
func dstarSettled(t *testing.T) *scriptedFlow {
	t.Helper()
	f := newScriptedFlow(t, ccConfig(config.DStar), 10, ccNoLimit)
	dstarCycle(f, 100)
	dstarCycle(f, 100)
	f.wantWindow("DRAIN after slow start", 4, 0)
	f.rounds(2)
	f.wantWindow("after DRAIN", 104, 0)
	return f
}

func TestDStarSlowStart(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.DStar), 10, ccNoLimit)
	var got []float64
	for range 8 {
		dstarCycle(f, min(int(f.window()), 60))
		got = append(got, f.window())
	}
	// B + B/2 until B stops at 60; then DRAIN, and B + 4.
	if want := []float64{15, 22, 33, 49, 73, 90, 4, 64}; !slices.Equal(got, want) {
		t.Errorf("windows are %v, want %v", got, want)
	}
}

func TestDStarGain(t *testing.T) {
	for _, c := range []struct {
		name      string
		delivered int
		rtt       time.Duration
		want      float64
	}{
		{"steady", 100, ccBaseRTT, 100 + 4},
		{"more bandwidth", 104, ccBaseRTT, 104 + 4 + 2*4},
		{"less", 90, ccBaseRTT, 90 + 4 + 2*10},
		{"the gain is bounded by B", 20, ccBaseRTT, 20 + 4 + 20},
		{"a queue does not count, and B is rounded up", 104, 50 * ccTick, 84 + 4 + 2*16},
	} {
		f := dstarSettled(t)
		f.rtt = c.rtt
		dstarCycle(f, c.delivered)
		f.wantWindow(c.name, c.want, 0)
	}
}

func TestDStarLargeProductDoesNotOverflow(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.DStar), 10, ccNoLimit)
	f.rtt, f.minRTT = 600*ccTick, 600*ccTick
	dstarCycle(f, 500_000)
	f.wantWindow("10 Gbit/s by satellite", 750_000, 0)
}

func TestDStarBelievesTheHandshake(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.DStar), 10, ccNoLimit)
	f.rtt = 2 * f.minRTT // all data meets a queue
	dstarCycle(f, 100)
	f.wantWindow("after the first cycle", 50+25, 0)
}

func TestDStarRefreshesItsMinimumRTT(t *testing.T) {
	f := dstarSettled(t)
	f.rtt = 2 * ccBaseRTT // a longer route
	for f.window() > 4 && f.now < time.Hour+time.Minute {
		f.deliver(200)
	}
	if at := f.now - time.Hour; at < 10*time.Second || at > 10*time.Second+f.rtt {
		t.Errorf("DRAIN came %v after the full hour, want 10 s", at)
	}
	f.rounds(2)
	dstarCycle(f, 200)
	dstarCycle(f, 200)
	f.wantWindow("with the new minimum", 204, 0)
}

func TestDStarDoesNotDrainAnEmptyQueue(t *testing.T) {
	f := dstarSettled(t)
	for f.now < time.Hour+11*time.Second && !t.Failed() {
		f.deliver(100)
		f.wantWindow("at the minimum RTT", 104, 0)
	}
}

func TestDStarSignals(t *testing.T) {
	for _, signal := range []cubicStepKind{cubicStepKindSTEP_LOSS, cubicStepKindSTEP_MARK} {
		f := dstarSettled(t)
		f.event(signal, 1)
		f.wantWindow("outside slow start", 104, 0)

		f = newScriptedFlow(t, ccConfig(config.DStar), 10, ccNoLimit)
		dstarCycle(f, 100)
		f.event(signal, 1)
		f.wantWindow("in slow start", 4, 0)
		f.rounds(2)
		f.wantWindow("after DRAIN", 104, 0)
	}

	f := dstarSettled(t)
	f.event(cubicStepKindSTEP_TIMEOUT, 0)
	f.wantWindow("after a timeout", 1, 0)
	dstarCycle(f, 20)
	f.wantWindow("in slow start again", 30, 0)
}

func TestDStarKeepsItsEstimateWhileTheApplicationRests(t *testing.T) {
	f := dstarSettled(t)
	f.idle = true
	dstarCycle(f, 5)
	f.wantWindow("after a quiet cycle", 104, 0)
}

func TestDStarKeepsItsInitialWindowForASlowApplication(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.DStar), 10, ccNoLimit)
	f.idle = true
	dstarCycle(f, 1)
	f.wantWindow("after a cycle of single segments", 10, 0)
}
