package cc

import (
	"math"
	"testing"
	"time"

	"acns/config"
)

// cubicCurve is W_cubic(t) of RFC 9438, for an epoch that begins at start.
func cubicCurve(plateau, start float64, t time.Duration) float64 {
	const c = 0.4
	return c*math.Pow(t.Seconds()-math.Cbrt((plateau-start)/c), 3) + plateau
}

func TestCubicFollowsItsCurve(t *testing.T) {
	for _, window := range []float64{1000, 200_000} {
		f := newScriptedFlow(t, ccConfig(config.Cubic), uint32(window), 2)
		f.rtt = 400 * ccTick // long, so that Reno's window stays below the curve
		f.lose(1)
		f.wantWindow("after a loss", 0.7*window, window/1e4)
		start, k := f.now, math.Cbrt(0.3*window/0.4)
		for (f.now - start).Seconds() < 1.8*k {
			f.rounds(1)
			if f.now-start > 3*f.rtt {
				f.wantWindow((f.now - start).String(), cubicCurve(window, 0.7*window, f.now-start), window/100)
			}
		}
	}
}

func TestCubicKeepsUpWithReno(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.Cubic), 100, 2)
	f.rtt = ccTick
	f.lose(1)
	f.rounds(40)
	f.wantWindow("below the window before the loss", 70+40*3*0.3/1.7, 0.3)
	f.rounds(20)
	before := f.window()
	f.rounds(10)
	f.wantWindow("above it", before+10*3*0.3/1.7, 0.2)
}

func TestCubicConvergesFast(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.Cubic), 1000, 2)
	f.rtt = 200 * ccTick
	f.lose(1)
	f.lose(1)
	f.rounds(32) // K is 6.4 s
	f.wantWindow("on the lowered plateau", 700*1.7/2, 2)
}

func TestCubicClockStopsWhileTheWindowIsUnused(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.Cubic), 1000, 2)
	f.rtt = 200 * ccTick
	f.lose(1)
	f.rounds(10)
	before := f.window()
	f.idle = true
	f.rounds(100)
	f.wantWindow("unused", before, 0)
	f.idle = false
	f.rounds(10)
	f.wantWindow("in use again", cubicCurve(1000, 700, 4*time.Second), 5)
}

func TestCubicTimeout(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.Cubic), 100, 2)
	f.event(cubicStepKindSTEP_TIMEOUT, 0)
	f.event(cubicStepKindSTEP_TIMEOUT, 0) // a second one lowers nothing
	f.wantWindow("after the timeout", 1, 0)
	f.rounds(6)
	f.wantWindow("in slow start", 64, 0)
	f.rounds(1)
	f.wantWindow("at 0.7 of the old window", 70.5, 0.5)
}

func TestCubicUndoRestoresTheCurve(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.Cubic), 1000, 2)
	f.rtt = 200 * ccTick
	f.lose(1)
	f.rounds(10)
	f.event(cubicStepKindSTEP_LOSS, 1)
	f.event(cubicStepKindSTEP_UNDO, 0)
	f.rounds(10)
	f.wantWindow("4 s after the true loss", cubicCurve(1000, 700, 4*time.Second), 5)
}

func TestHyStart(t *testing.T) {
	rising := func(t *testing.T, rise time.Duration) *scriptedFlow {
		t.Helper()
		f := newScriptedFlow(t, ccConfig(config.Cubic), 10, ccNoLimit)
		f.rounds(2)
		f.wantWindow("after two rounds", 40, 0)
		f.rtt += rise
		f.rounds(1)
		return f
	}
	t.Run("a rise below an eighth is noise", func(t *testing.T) {
		rising(t, 4900*time.Microsecond).wantWindow("a round later", 80, 0)
	})
	t.Run("a lasting rise ends slow start", func(t *testing.T) {
		f := rising(t, 5*ccTick)
		f.wantWindow("a quarter of the growth from the eighth sample on", 40+7+33.0/4, 0)
		f.rounds(4)
		if !f.slowStart() {
			t.Error("slow start ended within five cautious rounds")
		}
		f.rounds(1)
		if f.slowStart() {
			t.Error("slow start outlasted five cautious rounds")
		}
	})
	t.Run("a passing rise does not", func(t *testing.T) {
		f := rising(t, 5*ccTick)
		f.rtt = ccBaseRTT
		f.rounds(1)
		before := f.window()
		f.rounds(1)
		f.wantWindow("doubling again", 2*before, 1)
	})
}
