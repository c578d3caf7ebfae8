package scenario

import (
	"math"
	"slices"
	"testing"
	"time"

	"acns/internal/lab/result"
)

func TestJudge(t *testing.T) {
	s := mustParse(t, `
flows: [{name: x, count: 2}, {name: y}]
cases: [{name: base}, {name: new}, {name: unrun}]
targets:
  - {case: [new, unrun], metric: goodput, over: {case: base}, min: 0.97}
  - {case: new, metric: goodput, flow: x, over: {flow: y}, min: 0.5, max: 2}
  - {case: new, metric: delay_median, max: 5}
  - {case: new, metric: drops, over: {case: base}, max: 0.05}
`)
	got := s.Judge(&result.Result{Cases: []result.Case{
		{Name: "base", Summary: result.Summary{GoodputMbps: 10}},
		{Name: "new", Summary: result.Summary{GoodputMbps: 9}, Flows: []result.Flow{
			{Group: "x", GoodputMbps: 3}, {Group: "x", GoodputMbps: 3}, {Group: "y", GoodputMbps: 3},
		}},
	}})
	want := []result.Target{
		{Name: "new: goodput ÷ case base", Goal: "≥ 0.97", Measured: 0.9},
		{Name: "new: goodput of x ÷ y", Goal: "0.5 to 2", Measured: 2, Met: true},
		{Name: "new: median delay (ms)", Goal: "≤ 5", Problem: "nothing was measured"},
		{Name: "new: drops ÷ case base", Goal: "≤ 0.05", Problem: "0 against zero"},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

// over returns 20 s of a series.
func over(value func(seconds float64) float64) []float64 {
	values := make([]float64, 200)
	for i := range values {
		values[i] = value(float64(i+1) / 10)
	}
	return values
}

func step(before, at, after float64) []float64 {
	return over(func(s float64) float64 {
		if s <= at {
			return before
		}
		return after
	})
}

func TestDynamics(t *testing.T) {
	bulk := func(name string, goodput, window []float64) result.Flow {
		return result.Flow{Group: name, Kind: result.Bulk, Series: result.FlowSeries{GoodputMbps: goodput, Window: window}}
	}
	sawtooth := over(func(s float64) float64 { return 50 + 20*math.Mod(s, 2.5) })
	r := &result.Result{Cases: []result.Case{{
		Setup: result.Setup{WarmupS: 3, PayloadShare: 0.9},
		Series: result.Series{
			TimeS: over(func(s float64) float64 { return s }), RateMbps: step(10, 0, 10), GoodputMbps: step(4, 12, 9),
			DelayMS: step(40, 6, 2), DelayMaxMS: step(45, 6, 3),
		},
		Flows: []result.Flow{bulk("old", step(9, 7, 5), sawtooth), bulk("new", step(1, 7, 5), step(0, 5, 10))},
	}}}
	const none, s = -1, time.Second
	// Smoothing over half a second sees a step complete 0.3 s late.
	for figure, want := range map[Figure]float64{
		{Metric: "cycle", Flow: "old"}:                             2.5,
		{Metric: "cycle", Flow: "new"}:                             none,
		{Metric: "converge", Flow: "new", From: 5 * s, Level: 0.1}: 2.3,
		{Metric: "drain", From: 5 * s, Level: 3}:                   1.3,
		{Metric: "drain", From: 5 * s, Level: 1}:                   none,
		{Metric: "refill", From: 10 * s, Level: 0.95}:              2.3,
		{Metric: "delay_max"}:                                      45,
		{Metric: "delay_max", From: 6 * s}:                         3,
		{Metric: "delay_max", From: 30 * s}:                        none,
	} {
		got, err := figure.measure(r)
		if err != nil {
			got = none
		}
		if math.Abs(got-want) > 0.02 {
			t.Errorf("%+v: got %g (%v), want %g", figure, got, err, want)
		}
	}
}
