package sim

import (
	"testing"
	"time"

	"acns/internal/lab/capacity"
	"acns/internal/router/loop"
	"acns/marker"
)

// These households show a router that finds its rates.

// autoAt returns a line of one rate both ways, and a router as "acnsd init" sets it up.
func autoAt(rate marker.Rate, flows ...Flow) Household {
	h := bareLine(flows...)
	l := Line{Capacity: capacity.Steady(rate), Buffer: bytesIn(modemBuffer, rate), Auto: true}
	h.Lines, h.HopRTT = [2]Line{l, l}, rigRTT/2
	return h
}

// several returns flows like f, each with a server of its own.
func several(n uint8, f Flow) (flows []Flow) {
	for range n {
		flows = append(flows, f)
		f.Server++
	}
	return flows
}

func going(dir loop.Direction, f Flow) Flow {
	f.Direction = dir
	return f
}

// withCall runs a household beside a call, and returns the figures of its first flows and the call's p95.
func withCall(t *testing.T, s *Simulator, h Household) (Figures, time.Duration) {
	t.Helper()
	h.Flows = append(h.Flows, going(h.Flows[0].Direction, datagrams("call", callPayload, callRate)))
	all := simulate(t, s, h).Figures()
	return all[0], all[len(all)-1].Delays.Quantile(0.95)
}

// slowServers look as if they filled a link.
var slowServers = map[string]func(*Household){
	"a far queue":   func(h *Household) { addFar(h, CUBIC, Line{Buffer: uint32(2 * mbit)}) },
	"a far policer": func(h *Household) { addFar(h, BBR, Line{Buffer: 20 * fullFrame, Polices: true}) },
	"paced": func(h *Household) {
		f := download("slow", CUBIC)
		f.Rate, f.NoTimestamps = 300_000/8, true
		h.Flows = append(h.Flows, several(2, f)...)
	},
}

func addFar(h *Household, kind Kind, far Line) {
	f := download("slow", kind)
	f.Place, far.Capacity = Far, capacity.Steady(2*mbit)
	h.Flows, h.Far = append(h.Flows, several(3, f)...), far
}

func TestSlowServersDoNotThrottleANewFlow(t *testing.T) {
	t.Parallel()
	const rate = 20 * mbit
	s := newSimulator(t)
	for name, add := range slowServers {
		for _, kind := range []Kind{CUBIC, QUIC} {
			for _, hopRTT := range []time.Duration{0, rigRTT / 2} {
				fast := download("fast", kind)
				fast.Server, fast.Start = 9, 8*time.Second
				h := autoAt(rate, fast)
				h.Warmup, h.Duration, h.HopRTT = 10*time.Second, 15*time.Second, hopRTT
				add(&h)
				if f, _ := withCall(t, s, h); usedBy(f.Goodput, rate-2*mbit) < 0.8 {
					t.Errorf("%s, %s, hops at %v: it got %.1f Mbit/s", name, kind, hopRTT, f.Goodput)
				}
			}
		}
	}
}

func TestSlowServersDoNotThrottleAFlowUnderWay(t *testing.T) {
	t.Parallel()
	const rate = 20 * mbit
	s := newSimulator(t)
	for name, add := range slowServers {
		for _, hopRTT := range []time.Duration{0, rigRTT / 2} {
			fast := download("fast", QUIC)
			fast.Server = 9
			h := autoAt(rate, fast)
			h.Duration, h.HopRTT = 12*time.Second, hopRTT
			add(&h)
			for i := range h.Flows[1:] {
				h.Flows[1+i].Start = 3 * time.Second
			}
			f, _ := withCall(t, s, h)
			if usedBy(f.Goodput, rate-2*mbit) < 0.8 {
				t.Errorf("%s, hops at %v: it got %.1f Mbit/s", name, hopRTT, f.Goodput)
			}
			for dir := range h.Lines {
				h.Lines[dir].Auto, h.Lines[dir].Shaped = false, rate*95/100
			}
			if fixed, _ := withCall(t, s, h); f.Goodput < 0.9*fixed.Goodput || usedBy(fixed.Goodput, rate-2*mbit) < 0.7 {
				t.Errorf("%s, hops at %v: it got %.1f Mbit/s, and %.1f at a fixed rate", name, hopRTT, f.Goodput, fixed.Goodput)
			}
		}
	}
}

func TestSlowServersDoNotThrottleAVideoCall(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	for _, dir := range []loop.Direction{loop.Upload, loop.Download} {
		for _, n := range []uint8{3, 8, 30} {
			call, slow := going(dir, download("call", Video)), going(dir, download("slow", CUBIC))
			call.Server, call.Rate, call.Start, slow.Place = 40, 5*mbit/2, 8*time.Second, Far
			h := autoAt(60*mbit, append([]Flow{call}, several(n, slow)...)...)
			h.Far, h.Warmup = Line{Capacity: capacity.Steady(4 * mbit), Buffer: uint32(4 * mbit)}, 14*time.Second
			if f := simulate(t, s, h).Figures()[0]; f.Goodput < 2.3 {
				t.Errorf("direction %d, %d servers: it got %.1f Mbit/s", dir, n, f.Goodput)
			}
		}
	}
}

func TestASteadyLinkSparesCallsTheModemsQueueAndIsSeenToChange(t *testing.T) {
	t.Parallel()
	const rate, changeAt = 20 * mbit, 20 * time.Second
	s := newSimulator(t)
	for _, dir := range []loop.Direction{loop.Upload, loop.Download} {
		h := autoAt(rate, append(several(3, going(dir, download("bulk", CUBIC))), going(dir, datagrams("call", callPayload, callRate)))...)
		h.Warmup, h.Duration = 10*time.Second, changeAt
		if f := simulate(t, s, h).Figures(); usedBy(f[0].Goodput, rate) < 0.92 || f[1].Delays.Quantile(0.5) > 2*ms {
			t.Errorf("direction %d: %.1f Mbit/s, and the call's median is %v", dir, f[0].Goodput, f[1].Delays.Quantile(0.5))
		}
		for _, then := range []marker.Rate{rate / 2, rate * 5 / 4, 3 * rate} {
			h.Lines[dir].Capacity.Steps = []capacity.Step{{Rate: rate}, {At: changeAt, Rate: then}}
			h.Warmup, h.Duration = changeAt+2*time.Second, changeAt+4*time.Second
			if f := simulate(t, s, h).Figures(); usedBy(f[0].Goodput, then) < 0.9 || f[1].Delays.Quantile(0.95) > 20*ms {
				t.Errorf("direction %d, to %d: %.1f Mbit/s, and the call's p95 is %v", dir, then, f[0].Goodput, f[1].Delays.Quantile(0.95))
			}
		}
	}
}

// Without samples, all that the trial of the flood lets through would pass for delivered.
func TestAFloodDoesNotBlindAnUploadToOneServer(t *testing.T) {
	t.Parallel()
	bulk, flood := going(loop.Upload, download("bulk", CUBIC)), going(loop.Upload, datagrams("flood", 1200, rigRate*3/2))
	flood.Start, flood.Server = 2*time.Second, 2
	h := autoAt(rigRate, bulk, bulk, flood)
	h.HopRTT = 0
	if f := simulate(t, newSimulator(t), h).Figures()[0]; f.Goodput < 4 {
		t.Errorf("the others got %.1f Mbit/s", f.Goodput)
	}
}

func TestTheQueueIsShortWhoeverFillsTheLink(t *testing.T) {
	t.Parallel()
	const rate = 20 * mbit
	quic, tcp, near := download("bulk", QUIC), download("bulk", CUBIC), download("near", CUBIC)
	quic.Server, near.Server, near.Place, near.RTT, near.Rate = 5, 9, Near, nearRTT, mbit/2
	late := quic
	late.Start = 3 * time.Second
	s := newSimulator(t)
	for name, c := range map[string]struct {
		flows   []Flow
		noProbe bool
	}{
		"QUIC alone":                    {flows: several(3, quic)},
		"a crowd of QUIC":               {flows: several(16, quic)},
		"QUIC that joins TCP":           {flows: append(several(2, tcp), late)},
		"the same without probes":       {append(several(2, tcp), late), true},
		"TCP beside a server before it": {flows: append(several(3, tcp), near)},
		"QUIC beside such a server":     {flows: append(several(3, quic), near)},
	} {
		for _, dir := range []loop.Direction{loop.Upload, loop.Download} {
			h := autoAt(rate)
			for _, f := range c.flows {
				h.Flows = append(h.Flows, going(dir, f))
			}
			if c.noProbe {
				h.HopRTT = 0
			}
			if f, p95 := withCall(t, s, h); usedBy(f.Goodput, rate) < 0.85 || p95 > 30*ms {
				t.Errorf("%s, direction %d: %.1f Mbit/s, and the call's p95 is %v", name, dir, f.Goodput, p95)
			}
		}
	}
}

func TestNeitherDirectionPaysForTheOthersQueue(t *testing.T) {
	t.Parallel()
	const rate = 10 * mbit
	quic, unstamped := download("", QUIC), download("", CUBIC)
	unstamped.NoTimestamps = true
	s := newSimulator(t)
	for name, ends := range map[string][2]Flow{"QUIC": {quic, quic}, "no timestamps": {unstamped, unstamped}, "TCP up": {download("", CUBIC), quic}} {
		up, down := going(loop.Upload, ends[loop.Upload]), ends[loop.Download]
		up.Name, down.Name = "up", "down"
		h := autoAt(rate, append(several(2, up), several(2, down)...)...)
		h.Lines[loop.Download].Capacity, h.Warmup = capacity.Steady(3*rate), 8*time.Second
		if f := simulate(t, s, h).Figures(); usedBy(f[0].Goodput, rate) < 0.75 || usedBy(f[1].Goodput, 3*rate) < 0.8 {
			t.Errorf("%s: %.1f Mbit/s up and %.1f down", name, f[0].Goodput, f[1].Goodput)
		}
	}
}

func TestALinkThatDropsIsFoundByItsLoss(t *testing.T) {
	t.Parallel()
	const rate = 20 * mbit
	s := newSimulator(t)
	for _, dir := range []loop.Direction{loop.Upload, loop.Download} {
		for _, kind := range []Kind{CUBIC, BBR} {
			h := autoAt(rate, several(4, going(dir, download("bulk", kind)))...)
			h.Lines[dir].Polices, h.Lines[dir].Buffer = true, 64_000
			run := simulate(t, s, h)
			f, estimate := run.Figures()[0], float64(run.Remotes[dir].EstimateBPS)/8/float64(rate)
			if usedBy(f.Goodput, rate) < 0.88 || f.Lost > 0.01 || estimate < 0.85 || estimate > 1.15 {
				t.Errorf("%s, direction %d: %.1f Mbit/s, %.1f%% resent, and an estimate of %.2f", kind, dir, f.Goodput, 100*f.Lost, estimate)
			}
		}
	}
}

func TestRandomLossIsNoPolicer(t *testing.T) {
	t.Parallel()
	const rate = 20 * mbit
	s := newSimulator(t)
	for _, dir := range []loop.Direction{loop.Upload, loop.Download} {
		for _, loss := range []float64{0.002, 0.02} {
			h := autoAt(rate, several(4, going(dir, download("bulk", BBR)))...)
			if h.Loss = loss; usedBy(simulate(t, s, h).Figures()[0].Goodput, rate) < 0.8 {
				t.Errorf("direction %d, loss %g: %+v", dir, loss, simulate(t, s, h).Figures()[0].Goodput)
			}
		}
	}
}

func TestADelayedACKIsNoQueue(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	if f := simulate(t, s, autoAt(mbit, going(loop.Upload, download("bulk", CUBIC)))).Figures()[0]; usedBy(f.Goodput, mbit) < 0.75 {
		t.Errorf("with probes it got %.2f Mbit/s", f.Goodput)
	}
	for _, ackDelay := range []time.Duration{40 * ms, 100 * ms, 200 * ms} {
		for _, n := range []uint8{1, 3} {
			bulk := going(loop.Upload, download("bulk", CUBIC))
			bulk.AckDelay = ackDelay
			h := autoAt(mbit, several(n, bulk)...)
			// In some runs each segment that is timed is the first of two that share an ACK.
			for h.HopRTT = 0; h.Seed < 4; h.Seed++ {
				if f := simulate(t, s, h).Figures()[0]; usedBy(f.Goodput, mbit) < 0.95 {
					t.Errorf("seed %d: %d flows whose ACKs wait %v got %.2f Mbit/s", h.Seed, n, ackDelay, f.Goodput)
				}
			}
		}
	}
}

func TestAnOutageOfAnIdleLinkLeavesNoTrace(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	for _, dir := range []loop.Direction{loop.Upload, loop.Download} {
		for _, lasts := range []time.Duration{300 * ms, time.Second} {
			bulk, radio := going(dir, download("bulk", CUBIC)), going(dir, download("radio", CUBIC))
			bulk.Start, radio.Server, radio.Rate = 4700*ms, 5, 300_000/8
			h := autoAt(rigRate, append(several(3, bulk), several(2, radio)...)...)
			for dir := range h.Lines {
				h.Lines[dir].Capacity.Steps = []capacity.Step{{Rate: rigRate}, {At: 5*time.Second - lasts}, {At: 5 * time.Second, Rate: rigRate}}
			}
			h.Warmup, h.Duration = 7*time.Second, 13*time.Second
			// In some runs only one sample of each upload comes before its own queue.
			for _, h.Seed = range []uint64{0, 3, 8} {
				if f, p95 := withCall(t, s, h); usedBy(f.Goodput, rigRate) < 0.8 || p95 > 40*ms {
					t.Errorf("direction %d, %v, seed %d: %.1f Mbit/s, and the call's p95 is %v", dir, lasts, h.Seed, f.Goodput, p95)
				}
			}
		}
	}
}

func TestTheAdviceAboutAFixedRateGoesByTheEvidence(t *testing.T) {
	t.Parallel()
	const rate = 50 * mbit
	s := newSimulator(t)
	for name, c := range map[string]struct {
		modem  marker.Rate
		add    func(*Household)
		advice string
	}{
		"a slower modem": {30 * mbit, func(h *Household) { h.Flows = several(2, download("bulk", CUBIC)) }, "sure"},
		"a far queue":    {rate, slowServers["a far queue"], "unsure"},
		"a live stream": {rate, func(h *Household) {
			h.Flows = []Flow{download("live", CUBIC)}
			h.Flows[0].Rate, h.Flows[0].NoTimestamps = 3*mbit, true
		}, "none"},
	} {
		h := modemAt(rate)
		h.Lines[loop.Download].Capacity = capacity.Steady(c.modem)
		c.add(&h)
		r := simulate(t, s, h).Remotes[loop.Download]
		sure := float64(r.SuggestedRateBPS) / 8 / float64(c.modem)
		if (sure > 0.85 && sure < 1) != (c.advice == "sure") || c.advice != "sure" && sure != 0 || (r.UnsureRateBPS != 0) != (c.advice == "unsure") {
			t.Errorf("%s: want %s, got %+v", name, c.advice, r)
		}
	}
}

// Samples are sparse behind a queue of a second.
func TestASteepFallIsFollowed(t *testing.T) {
	t.Parallel()
	const rate, then = 40 * mbit, 2 * mbit
	h := autoAt(rate, several(3, going(loop.Upload, download("bulk", CUBIC)))...)
	h.Lines[loop.Upload].Capacity.Steps = []capacity.Step{{Rate: rate}, {At: 5 * time.Second, Rate: then}}
	h.Lines[loop.Upload].Buffer, h.Warmup = uint32(then), 9*time.Second
	if f, p95 := withCall(t, newSimulator(t), h); usedBy(f.Goodput, then) < 0.75 || p95 > 60*ms {
		t.Errorf("%.1f Mbit/s, and the call's p95 is %v", f.Goodput, p95)
	}
}
