package survey

import (
	"fmt"
	"math"
	"slices"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/internal/lab/sim"
)

// How far the simulator may be from the real kernel.
const (
	RateTolerance    = 0.10 // of the real goodput
	DelayToleranceMS = 3.0  // in the median
)

// Measure is what both the simulator and the lab know of some flows, after the warm-up.
type Measure struct {
	GoodputMbps, MedianDelayMS float64
}

// Pair is one entry of a case's flows or streams, simulated and real.
type Pair struct {
	Case, Entry     string
	Simulated, Real Measure
}

// RateAgrees reports whether the goodputs are within RateTolerance.
func (p Pair) RateAgrees() bool {
	return math.Abs(p.Simulated.GoodputMbps-p.Real.GoodputMbps) <= RateTolerance*p.Real.GoodputMbps
}

// DelayAgrees reports whether the median delays are within DelayToleranceMS.
func (p Pair) DelayAgrees() bool {
	return math.Abs(p.Simulated.MedianDelayMS-p.Real.MedianDelayMS) <= DelayToleranceMS
}

// SameSetup returns an error if a result is evidently not that of the case.
func SameSetup(c scenario.Case, measured *result.Case) error {
	s := measured.Setup
	rates := []float64{float64(c.Link.Rate)}
	if c.HasModem() {
		rates = []float64{float64(c.MeanRate(scenario.Download)), float64(c.MeanRate(scenario.Upload))}
	}
	near := func(a, b float64) bool { return math.Abs(a-b) <= b/1000 } // a result's figures are rounded
	var differs string
	switch {
	case s.Queue != string(c.Queue) || s.Law != c.Law || s.Dataplane != c.Dataplane:
		differs = fmt.Sprintf("queue %s, law %s and dataplane %s", s.Queue, s.Law, s.Dataplane)
	case !near(s.DurationS, c.Duration.Seconds()) || !near(s.WarmupS, c.Warmup.Seconds()):
		differs = fmt.Sprintf("a duration of %gs and a warmup of %gs", s.DurationS, s.WarmupS)
	case !near(s.RTTMS, milliseconds(c.Link.RTT)):
		differs = fmt.Sprintf("an RTT of %gms", s.RTTMS)
	case !slices.ContainsFunc(rates, func(rate float64) bool { return near(s.RateMbps, rate*8/1e6) }):
		differs = fmt.Sprintf("a rate of %gmbit", s.RateMbps)
	case !slices.EqualFunc(measured.Groups, c.Entries(), func(g result.Group, e scenario.Entry) bool { return g.Name == e.Name }):
		differs = "other flows"
	default:
		return nil
	}
	return fmt.Errorf("case %s was measured with %s; give the same scenario, --duration, --dataplane and --set as to \"acnslab run\"", c.Name, differs)
}

// Compare sets each entry of a run beside that of a result with the SameSetup.
func Compare(run *sim.Run, measured *result.Case) []Pair {
	var pairs []Pair
	for i, f := range run.Figures() {
		sum := measured.Groups[i].Summary
		// An entry's summary leaves out the delay of datagrams, but a stream is one flow.
		if j := slices.IndexFunc(measured.Flows, func(m result.Flow) bool { return m.Group == f.Name && m.Kind == result.UDP }); j >= 0 {
			sum.Delay = measured.Flows[j].Delay
		}
		pairs = append(pairs, Pair{
			Case: measured.Name, Entry: f.Name,
			Simulated: Measure{f.Goodput, milliseconds(f.Delays.Quantile(0.5))}, Real: Measure{sum.GoodputMbps, sum.Delay.Median},
		})
	}
	return pairs
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
