package cc

import (
	"math"
	"testing"
	"time"

	"acns/config"
)

// cdgRound plays a round with the given smallest and largest RTT, in ms above
// the base, and reports whether CDG backed off on closing the round before it.
// The window is unused, so that only decreases move it.
func cdgRound(f *scriptedFlow, low, high float64) bool {
	f.t.Helper()
	before := f.window()
	f.idle = true
	f.now += ccBaseRTT
	f.rtt = ccBaseRTT + time.Duration(low*float64(ccTick))
	f.ack(1, true)
	f.rtt = ccBaseRTT + time.Duration(high*float64(ccTick))
	f.ack(1, false)
	return f.window() < before
}

// cdgAfterGradients returns a flow of 100 segments that has seen one pair of gradients.
func cdgAfterGradients(t *testing.T, cfg config.Host, low, high float64) *scriptedFlow {
	t.Helper()
	f := newScriptedFlow(t, cfg, 100, 2)
	cdgRound(f, 10, 20)
	cdgRound(f, 10+low, 20+high)
	cdgRound(f, 10+low, 20+high)
	return f
}

func TestCDGGrowsAsReno(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.CDG), 10, 40)
	f.random = ccCertainly
	f.rounds(2)
	f.wantWindow("after slow start", 40, 0)
	f.rounds(20)
	f.wantWindow("20 rounds later", 60, 0.5)
}

func TestCDGBackoffProbability(t *testing.T) {
	for _, c := range []struct {
		name            string
		threshold       uint32
		low, high, mean float64 // ms
	}{
		{"the minimum's gradient, over 8 rounds", 2, 6, 24, 6.0 / 8},
		{"the maximum's, when that is flat", 2, 0, 24, 24.0 / 8},
		{"a slight one", 2, 0.2, 0.2, 0.2 / 8},
		{"the raw one in slow start", ccNoLimit, 6, 24, 6},
	} {
		p := 1 - math.Exp(-c.mean/3)
		for x, want := range map[float64]bool{p - 0.001: true, p + 0.001: false} {
			f := newScriptedFlow(t, ccConfig(config.CDG), 100, c.threshold)
			f.random = uint32((1 - x) * math.MaxUint32)
			cdgRound(f, 0, 0)
			cdgRound(f, c.low, c.high)
			if got := cdgRound(f, 0, 0); got != want {
				t.Errorf("%s: with P = %.4f and X = %.4f, backoff is %v", c.name, p, x, got)
			}
			if want {
				f.wantWindow(c.name, 70, 0.001)
			}
			if want && f.slowStart() {
				t.Errorf("%s: slow start goes on after a backoff", c.name)
			}
		}
	}
}

func TestCDGAverageForgets(t *testing.T) {
	for _, window := range []int{1, 8, 32} {
		for age, want := range map[int]bool{window - 1: true, window: false} {
			cfg := ccConfig(config.CDG)
			cfg.CDG.Window = window
			f := newScriptedFlow(t, cfg, 100, 2)
			cdgRound(f, 0, 0)
			for range 1 + age {
				cdgRound(f, 5, 5)
			}
			f.random = ccCertainly
			if got := cdgRound(f, 5, 5); got != want {
				t.Errorf("average of %d rounds, a rise %d rounds ago: backoff is %v", window, age, got)
			}
		}
	}
}

func TestCDGIgnoresDelayedACKs(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.CDG), 100, 2)
	f.random = ccCertainly
	cdgRound(f, 0, 0)
	cdgRound(f, 0, 0)
	f.rtt, f.delayed = 2*ccBaseRTT, true
	f.ack(1, false)
	if cdgRound(f, 0, 0) {
		t.Error("a delayed ACK caused a backoff")
	}

	f.rtt, f.delayed = 2*ccBaseRTT, true
	f.ack(1, true)
	f.delayed = false
	if cdgRound(f, 0, 0) {
		t.Error("a round with only a delayed ACK caused a backoff")
	}
}

// The kernel does not flag the ACK for the odd segment at the end of a flight.
func TestCDGIgnoresALoneACKAmongBatchedOnes(t *testing.T) {
	for before, want := range map[uint32]bool{2: false, 1: true} {
		f := newScriptedFlow(t, ccConfig(config.CDG), 100, 2)
		f.random = ccCertainly
		cdgRound(f, 0, 0)
		cdgRound(f, 0, 0)
		f.ack(before, false)
		f.rtt = 2 * ccBaseRTT
		f.ack(1, false)
		if got := cdgRound(f, 0, 0); got != want {
			t.Errorf("a late ACK for one segment after one for %d: backoff is %v", before, got)
		}
	}
}

func TestCDGSkipsRoundsAndIneffectualBackoffs(t *testing.T) {
	for after, want := range map[int]string{5: "..x.x.x.x.x......x.x", 0: "..x.x.x.x.x.x.x.x.x."} {
		cfg := ccConfig(config.CDG)
		cfg.CDG.IneffectualAfter = after
		f := newScriptedFlow(t, cfg, 10_000, 2)
		f.random = ccCertainly
		got := make([]byte, len(want))
		for i := range got {
			got[i] = '.'
			if cdgRound(f, float64(i), float64(i)) {
				got[i] = 'x'
			}
		}
		if string(got) != want {
			t.Errorf("b = %d, ever rising RTT: backoffs are %s, want %s", after, got, want)
		}
	}
}

func TestCDGLossCountsOnlyAtAFullQueue(t *testing.T) {
	for _, c := range []struct {
		queue           string
		low, high, want float64
	}{
		{"unknown", 0, 0, 50}, {"full", 1, 0, 50}, {"empty", 0, -1, 100}, {"rising", 1, 1, 100}, {"falling", -1, -1, 100},
	} {
		cfg := ccConfig(config.CDG)
		f := cdgAfterGradients(t, cfg, c.low, c.high)
		f.lose(1)
		f.wantWindow("loss, queue "+c.queue, c.want, 0)

		f = cdgAfterGradients(t, cfg, c.low, c.high)
		f.event(cubicStepKindSTEP_MARK, 0)
		f.wantWindow("mark, queue "+c.queue, 50, 0)

		cfg.CDG.LossTolerance = false
		f = cdgAfterGradients(t, cfg, c.low, c.high)
		f.lose(1)
		f.wantWindow("loss without tolerance, queue "+c.queue, 50, 0)
	}
}

func TestCDGYieldsOnLoss(t *testing.T) {
	cfg := ccConfig(config.CDG)
	cfg.CDG.YieldOnLoss = true
	f := cdgAfterGradients(t, cfg, 1, 1)
	f.lose(1)
	f.wantWindow("a loss at a queue that is not full", 50, 0)
	f.idle, f.rtt = false, ccBaseRTT
	f.rounds(32)
	f.wantWindow("32 rounds later", 52, 0.1)
	f.now += 5 * time.Second
	f.rounds(10)
	f.wantWindow("10 rounds after the loss is forgotten", 62, 0.3)
}

func TestCDGShadowWindow(t *testing.T) {
	for _, c := range []struct {
		name          string
		shadow, empty bool
		beta, want    float64
	}{
		{"the shadow is halved", true, false, 0.7, (100 + 2) / 2},
		{"switched off", false, false, 0.7, (70 + 2) / 2},
		{"an empty queue clears it", true, true, 0.7, (70 + 2) / 2},
		{"a loss never raises the window", true, false, 0.3, 30 + 2},
	} {
		cfg := ccConfig(config.CDG)
		cfg.CDG.Window, cfg.CDG.ShadowWindow, cfg.CDG.Beta = 1, c.shadow, c.beta
		f := newScriptedFlow(t, cfg, 100, 2)
		f.random = ccCertainly
		cdgRound(f, 0, 10)
		cdgRound(f, 1, 11)
		cdgRound(f, 1, 11)
		f.wantWindow(c.name+", after the backoff", 100*c.beta, 0.001)
		f.random, f.idle = ccNever, false
		f.ack(uint32(200*c.beta)-1, false) // two windows
		f.ack(1, false)
		if c.empty {
			cdgRound(f, 1, 10)
		}
		cdgRound(f, 2, 10)
		cdgRound(f, 2, 10)
		f.lose(1)
		f.wantWindow(c.name, c.want, 0.01)
	}
}
