package cc

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"acns/config"
	"acns/protocol"
)

const (
	ccHold     = cubicLossResponseLOSS_HOLD
	ccFallBack = cubicLossResponseLOSS_FALL_BACK
	ccDecrease = cubicLossResponseLOSS_DECREASE
)

// hear plays one ACK for each command, the oldest first.
func (f *scriptedFlow) hear(commands ...protocol.Command) {
	f.t.Helper()
	for _, f.answer = range commands {
		f.ack(1, false)
	}
}

func (f *scriptedFlow) wantResponse(what string, lost uint32, want cubicLossResponse) {
	f.t.Helper()
	if got := f.lose(lost); got != want {
		f.t.Errorf("%s: response %d, want %d", what, got, want)
	}
}

func TestTrendValues(t *testing.T) {
	f := avoidingFlow(t, config.DefaultHost())
	for i, want := range []float64{1, 1.5879, 2.0092, 2.3110} {
		if got := f.trend(); math.Abs(got-want) > 1e-4 {
			t.Errorf("after %d fallbacks the trend is %.4f, want %.4f", i, got, want)
		}
		f.hear(protocol.Fallback)
	}
}

func TestTrendMatchesItsEquation(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, history := range []int{1, 10, 16} {
		cfg := config.DefaultHost()
		cfg.Trend.History, cfg.Trend.Sigma = history, 7
		f := avoidingFlow(t, cfg)
		var heard []protocol.Command
		for range 200 {
			heard = append(heard, protocol.Command(1+random.IntN(3)))
			f.hear(heard[len(heard)-1])
			var sum, chi float64
			for lambda := 1; lambda <= history; lambda++ {
				command, weight := protocol.Normal, math.Exp(-float64(lambda)/7)
				if lambda <= len(heard) {
					command = heard[len(heard)-lambda]
				}
				sum, chi = sum+weight*float64(command), chi+weight
			}
			if math.Abs(f.trend()-sum/chi) > 2e-4 {
				t.Fatalf("history of %d, after %v: the trend is %.4f, want %.4f", history, heard, f.trend(), sum/chi)
			}
		}
	}
}

func TestTrendJudgesALoss(t *testing.T) {
	const newest = 0.29395 // the weight of the newest command
	for _, c := range []struct {
		heard    []protocol.Command
		response cubicLossResponse
		recorded float64
	}{
		{[]protocol.Command{1}, ccHold, 2},
		{[]protocol.Command{3}, ccHold, 2},
		{[]protocol.Command{3, 3}, ccFallBack, 3},
		{[]protocol.Command{3, 3, 3}, ccDecrease, 3},
	} {
		eachVariant(t, func(t *testing.T, cfg config.Host) {
			f := avoidingFlow(t, cfg)
			f.hear(c.heard...)
			window, trend := f.window(), f.trend()
			f.wantResponse("a lone loss", 1, c.response)
			beta := map[config.Variant]float64{config.Cubic: 0.7, config.CDG: 0.5, config.HTCP: 0.5, config.DStar: 1}
			want := map[cubicLossResponse]float64{ccHold: window, ccFallBack: window - 1, ccDecrease: window * beta[cfg.Variant]}
			f.wantWindow("after the loss", want[c.response], map[cubicLossResponse]float64{ccDecrease: 1.5}[c.response])
			if want := 1 + newest*(c.recorded-1) + (trend-1)*math.Exp(-1.0/3); math.Abs(f.trend()-want) > 1e-3 {
				t.Errorf("after %v and a loss the trend is %.4f, want %.4f", c.heard, f.trend(), want)
			}
		})
	}
}

// normalFlow returns a CUBIC flow that hears nothing but normal, with a fixed window.
func normalFlow(t *testing.T) *scriptedFlow {
	t.Helper()
	f := avoidingFlow(t, config.DefaultHost())
	f.answer, f.idle = protocol.Normal, true
	f.rounds(1)
	return f
}

func TestLossCountsAsCongestion(t *testing.T) {
	avoidingFlow(t, config.DefaultHost()).wantResponse("without ACNS", 1, ccDecrease)
	normalFlow(t).wantResponse("in a burst", 10, ccDecrease)

	f := normalFlow(t)
	f.rtt += 5 * ccTick
	f.rounds(1)
	f.wantResponse("at a queue of which no router warned", 1, ccDecrease)

	f = normalFlow(t)
	f.answer = 0
	f.rounds(10)
	f.wantResponse("once answers have stopped", 1, ccDecrease)

	f = normalFlow(t)
	f.event(cubicStepKindSTEP_LOSS, 1)
	f.event(cubicStepKindSTEP_LOSS, 10)
	f.wantWindow("when an episode of random loss turns heavy", 70, 0.01)

	f = normalFlow(t)
	f.event(cubicStepKindSTEP_LOSS, 1)
	f.event(cubicStepKindSTEP_MARK, 0)
	f.event(cubicStepKindSTEP_MARK, 0)
	f.wantWindow("after marks in an episode of random loss", 70, 0.01)

	f = normalFlow(t)
	f.event(cubicStepKindSTEP_LOSS, 1)
	f.event(cubicStepKindSTEP_TIMEOUT, 0)
	f.wantWindow("after a timeout", 1, 0)
	if got := float64(f.step.Window.Threshold) / ccSegment; math.Abs(got-70) > 0.01 {
		t.Errorf("after a timeout in an episode of random loss the threshold is %v, want 70", got)
	}
}

func TestAnEpisodeOfManyMarksCostsTwoDecreases(t *testing.T) {
	const repeated, countable = 0, 1
	for _, c := range []struct {
		name        string
		marks       int
		kind        uint32
		markedAgain bool
		want        float64
	}{
		{"an AQM's few", 3, countable, false, 70},
		{"a kernel's repeats", 50, repeated, false, 70},
		{"many", 4, countable, false, 49},
		{"many, running into the next round trip", 50, countable, true, 49},
		{"few, and one in the next round trip", 1, countable, true, 49},
	} {
		f := normalFlow(t)
		for range c.marks {
			f.event(cubicStepKindSTEP_MARK, c.kind)
		}
		f.event(cubicStepKindSTEP_RECOVERED, 0)
		f.ack(1, false)
		if c.markedAgain {
			f.event(cubicStepKindSTEP_MARK, c.kind)
		}
		f.wantWindow(c.name, c.want, 0.5)

		f.event(cubicStepKindSTEP_RECOVERED, 0)
		f.now += 2 * f.rtt
		f.event(cubicStepKindSTEP_MARK, c.kind)
		f.wantWindow(c.name+", then a later mark", math.Floor(c.want*0.7), 0)
	}
}

func TestSteadyLightLossCountsAsRandom(t *testing.T) {
	f := normalFlow(t)
	for range 100 {
		f.deliver(100)
		f.wantResponse("1% loss", 1, ccHold)
	}
}

func TestARoutersOwnQueueLeavesLossRandom(t *testing.T) {
	f := normalFlow(t)
	f.rtt += 5 * ccTick
	f.hear(protocol.Freeze, protocol.Normal)
	f.rounds(1)
	f.wantResponse("at the router's queue", 1, ccHold)
}

func TestHeavyLossMakesAllLossCountForAWhile(t *testing.T) {
	wait := func(f *scriptedFlow, d time.Duration) {
		f.now += d
		f.deliver(1000)
	}
	f := normalFlow(t)
	f.lose(10)
	wait(f, 5*time.Second)
	f.wantResponse("soon after heavy loss", 1, ccDecrease)
	wait(f, 10*time.Minute)
	f.wantResponse("long after", 1, ccHold)

	f.lose(10)
	wait(f, time.Second)
	f.hear(protocol.Freeze, protocol.Normal)
	wait(f, 0)
	f.wantResponse("after a stray freeze", 1, ccDecrease)
	f.answer = protocol.Freeze
	for range 100 {
		f.ack(1, false)
	}
	f.answer = protocol.Normal
	wait(f, 0)
	f.wantResponse("once a router is the bottleneck", 1, ccHold)
}
