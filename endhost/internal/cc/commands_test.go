package cc

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"acns/config"
	"acns/protocol"
)

func TestFreezeHoldsAndNothingIsMadeUp(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		f := avoidingFlow(t, cfg)
		before := f.window()
		f.answer = protocol.Freeze
		f.rounds(200)
		f.wantWindow("frozen for 8 s", before, 0)
		f.answer = protocol.Normal
		f.rounds(2)
		if grown := f.window() - before; grown <= 0 || grown > 5 {
			t.Errorf("two rounds after the freeze the window has grown by %.2f", grown)
		}
	})
}

func TestFallbackStepsDownAndStaysDown(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		f := avoidingFlow(t, cfg)
		before := f.window()
		f.hear(protocol.Fallback)
		if step := before - f.window(); step <= 0 || step > 1 {
			t.Errorf("a fallback for one segment took %.3f off the window", step)
		}
		f.rounds(3)
		lowered := f.window()
		if lowered > 0.6*before {
			t.Errorf("three rounds of fallbacks left %.1f of %.1f segments", lowered, before)
		}
		f.answer = protocol.Freeze
		f.rounds(10)
		f.wantWindow("frozen afterwards", lowered, 0)
	})
}

func TestWindowGoesBelowASegmentAndComesBack(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		f := avoidingFlow(t, cfg)
		f.answer = protocol.Fallback
		f.rounds(100)
		f.lose(1)
		if w := f.window(); w <= 0 || w >= 1 {
			t.Errorf("endless fallbacks and a loss left a window of %v", w)
		}
		if f.step.RequestGap != 1 {
			t.Errorf("the least window asks every %d segments", f.step.RequestGap)
		}
		f.answer = protocol.Normal
		f.rounds(100)
		if f.window() < 10 {
			t.Errorf("100 normal rounds later the window is %v", f.window())
		}
	})
}

func TestFirstCommandEndsSlowStart(t *testing.T) {
	for _, command := range []protocol.Command{protocol.Freeze, protocol.Fallback} {
		eachVariant(t, func(t *testing.T, cfg config.Host) {
			f := newScriptedFlow(t, cfg, 80, ccNoLimit)
			for range 20 {
				f.hear(command)
			}
			f.wantWindow("back at the window that asked", 40, 0)
			f.answer = protocol.Normal
			f.rounds(4)
			if f.slowStart() || f.window() > 50 {
				t.Errorf("slow start goes on: the window is %v", f.window())
			}
		})
	}
}

func TestSlowStartBrakesAtAQueue(t *testing.T) {
	for queue, want := range map[time.Duration]float64{0: 14, 20 * ccTick: 11} {
		f := newScriptedFlow(t, ccConfig(config.Cubic), 10, ccNoLimit)
		f.answer, f.rtt = protocol.Normal, f.minRTT+queue
		f.ack(4, true)
		f.wantWindow("with a queue of "+queue.String(), want, 0.01)
	}
}

// Without acnsd on the path every answer is normal.
func TestAVariantThatYieldsIsNotPushed(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.CDG), 1000, 2)
	f.answer, f.random = protocol.Normal, math.MaxUint32
	cdgRound(f, 0, 0)
	cdgRound(f, 6, 6)
	if !cdgRound(f, 0, 0) {
		t.Fatal("CDG did not back off")
	}
	f.random, f.rtt, f.idle = 0, f.minRTT, false
	before := f.window()
	f.rounds(12)
	f.wantWindow("after twelve rounds", before+12, 1)
}

func TestATinyWindowRegrowsInAFewPackets(t *testing.T) {
	f := newScriptedFlow(t, ccConfig(config.Cubic), 2, 2)
	f.rtt, f.minRTT = 200*ccTick, 200*ccTick
	packets := func(n int, answer protocol.Command) {
		f.answer = answer
		for range n {
			f.now += time.Duration(float64(f.rtt) / f.window())
			f.ack(1, true)
		}
	}
	packets(20, protocol.Fallback)
	f.wantWindow("after a run of fallbacks", 1.0/16, 0.001)
	packets(3, protocol.Normal)
	if f.window() < 0.2 {
		t.Errorf("three packets later the window is %.3f", f.window())
	}
}

func TestCommandExpires(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		f := avoidingFlow(t, cfg)
		f.hear(protocol.Freeze)
		before := f.window()
		f.answer = 0
		f.rounds(2)
		f.wantWindow("two rounds after the last answer", before, 0)
		f.rounds(10)
		if f.window() < before+4 {
			t.Errorf("twelve rounds after the last answer the window is %v, from %v", f.window(), before)
		}
	})
}

func TestUndo(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		for _, signal := range []cubicStepKind{cubicStepKindSTEP_LOSS, cubicStepKindSTEP_TIMEOUT} {
			f := avoidingFlow(t, cfg)
			before := f.window()
			f.event(signal, 1)
			f.event(cubicStepKindSTEP_UNDO, 0)
			f.ack(1, false)
			f.wantWindow("after the undo", before, 0.1)
		}
	})

	f := avoidingFlow(t, config.DefaultHost())
	f.event(cubicStepKindSTEP_LOSS, 1)
	f.hear(protocol.Fallback)
	f.event(cubicStepKindSTEP_UNDO, 0)
	f.wantWindow("an undo after a fallback", 70, 1)
}

func TestPauseRestartsSlowStart(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		for timeouts, want := range map[uint32]float64{1: 50, 2: 25, 1000: 10} {
			f := avoidingFlow(t, cfg)
			f.event(cubicStepKindSTEP_IDLE, timeouts)
			f.wantWindow("after the pause", want, 0)
			if !f.slowStart() {
				t.Error("no slow start after a pause")
			}
		}
	})
}

func TestPacingGapIsNoPause(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		f := avoidingFlow(t, cfg)
		f.answer = protocol.Fallback
		f.rounds(100)
		least := f.window()
		f.now += time.Duration(float64(f.rtt) / least)
		f.event(cubicStepKindSTEP_IDLE, 2)
		if f.window() != least || f.slowStart() {
			t.Errorf("the gap between two segments took the window from %v to %v", least, f.window())
		}
		f.now += time.Minute
		f.event(cubicStepKindSTEP_IDLE, 200)
		f.wantWindow("after a true pause", 2, 0)
	})
}

func TestAShortPathIsPacedOnlyUnderARouter(t *testing.T) {
	const lan, wan = 200 * time.Microsecond, 5 * time.Millisecond
	for _, c := range []struct {
		rtt    time.Duration
		answer protocol.Command
		paced  bool
	}{
		{lan, protocol.Normal, false},
		{lan, protocol.Freeze, true},
		{lan, protocol.Fallback, true},
		{wan, protocol.Normal, true},
	} {
		f := newScriptedFlow(t, config.DefaultHost(), 100, 2)
		f.rtt, f.minRTT, f.answer = c.rtt, c.rtt, c.answer
		f.rounds(1)
		if f.step.Paced != c.paced {
			t.Errorf("RTT %v, %v: paced is %v", c.rtt, c.answer, f.step.Paced)
		}
	}
}

func TestAFastShortPathAsksEveryHalfMillisecond(t *testing.T) {
	for window, want := range map[uint32]uint32{2: 1, 10: 10, 1000: 10_000} {
		f := newScriptedFlow(t, config.DefaultHost(), window, 2)
		f.rtt, f.idle = 50*time.Microsecond, true
		f.ack(1, false)
		if f.step.RequestGap != want {
			t.Errorf("window %d: a request every %d segments, want %d", window, f.step.RequestGap, want)
		}
	}
}

func TestRequestsAreFrequentButFew(t *testing.T) {
	for _, rtt := range []time.Duration{ccTick, 600 * ccTick} {
		for _, window := range []uint32{2, 10, 1000, 100_000} {
			f := newScriptedFlow(t, config.DefaultHost(), window, 2)
			f.rtt, f.idle = rtt, true
			f.ack(1, false)
			if gap := f.step.RequestGap; gap == 0 || gap > window || gap < window/100 {
				t.Errorf("RTT %v, window %d: a request every %d segments", rtt, window, gap)
			}
		}
	}
}

// Whatever happens, the window stays in range, and neither congestion nor a
// router's objection raises it.
func TestRandomEvents(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		random := rand.New(rand.NewPCG(3, 4))
		magnitude := func(bits int) uint32 { return random.Uint32N(1 << random.IntN(bits+1)) }
		f := newScriptedFlow(t, cfg, 10, ccNoLimit)
		for i := range 20_000 {
			before := f.step.Window.Size
			var mayRise bool
			f.now += time.Duration(magnitude(26)) * time.Microsecond
			if random.IntN(20) == 0 {
				kind := cubicStepKindSTEP_LOSS + cubicStepKind(random.IntN(6))
				f.event(kind, 1+magnitude(20))
				mayRise = kind >= cubicStepKindSTEP_UNDO
			} else {
				if random.IntN(50) == 0 {
					f.answer = protocol.Command(random.IntN(4))
				}
				f.rtt, f.random = time.Duration(magnitude(26))*time.Microsecond, random.Uint32()
				f.ack(magnitude(15), random.IntN(4) == 0)
				mayRise = f.answer < protocol.Freeze
			}
			if size := f.step.Window.Size; size == 0 || size > ccSegment<<20 || size > before && !mayRise {
				t.Fatalf("step %d, from %d: %+v", i, before, *f.step)
			}
		}
	})
}

func TestAnUnusedWindowDecays(t *testing.T) {
	eachVariant(t, func(t *testing.T, cfg config.Host) {
		for _, c := range []struct {
			used      uint32
			low, high float64
		}{{2, 10, 12}, {20, 40, 42}, {60, 95, 110}, {0, 95, 110}} {
			f := avoidingFlow(t, cfg)
			f.idle, f.used = true, c.used
			for range 3 * time.Second / ccBaseRTT {
				f.deliver(2)
			}
			if got := float64(f.step.Window.Size) / ccSegment; got < c.low || got > c.high {
				t.Errorf("after 3 s with %d segments in use the window is %.1f, want %g to %g", c.used, got, c.low, c.high)
			}
		}
	})
}
