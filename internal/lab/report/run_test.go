package report

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/plot/plotter"

	"acns/internal/lab/result"
)

// madeUpCase has flows of 1, 2, 3... Mbit/s, sampled ten times a second.
func madeUpCase(name string, flows, samples int, router bool) result.Case {
	level := func(v float64) []float64 { return slices.Repeat([]float64{v}, samples) }
	c := result.Case{
		Name:    name,
		Setup:   result.Setup{Queue: "fifo", RateMbps: 10, DurationS: float64(samples) / 10},
		Summary: result.Summary{GoodputMbps: 9.5, Utilization: 0.99, Delay: result.Distribution{Count: 9, Median: 3, P99: 12}, QueueDrops: 2, RouterDrops: 5},
		Series:  result.Series{RateMbps: level(10), GoodputMbps: level(9.5), DelayMS: level(3), DelayMaxMS: level(5)},
	}
	for i := range samples {
		c.Series.TimeS = append(c.Series.TimeS, float64(i+1)/10)
	}
	if router {
		c.Series.Commands = slices.Repeat([]result.Commands{{Normal: 5, Freeze: 3, Fallback: 1}}, samples)
	}
	for i := range flows {
		mbps := float64(i + 1)
		c.Flows = append(c.Flows, result.Flow{
			Name: fmt.Sprint("bulk-", i), Group: "bulk", Kind: result.Bulk, Sender: "acns", Variant: "cubic", GoodputMbps: mbps,
			Series: result.FlowSeries{GoodputMbps: level(mbps), Window: level(30)},
		})
	}
	return c
}

func renderRuns(t *testing.T, results ...result.Result) (document, int) {
	t.Helper()
	var out bytes.Buffer
	if err := Runs(&out, "a test", results); err != nil {
		t.Fatal(err)
	}
	return parse(t, out.Bytes()), out.Len()
}

func TestRunShowsFiguresAndPlots(t *testing.T) {
	d, _ := renderRuns(t, result.Result{Cases: []result.Case{madeUpCase("without", 2, 100, false), madeUpCase("with", 2, 100, true)}})
	d.wantCharts(t, "Total goodput", "Mean queueing delay",
		"Goodput", "Queueing delay", "Congestion window",
		"Goodput", "Queueing delay", "Congestion window", "The router's commands")
	d.wantRow(t, "with", "9.50", "99.0", "3.00", "12.0", "7")
	d.wantRow(t, "bulk-1", "cubic (acns)", "0", "2.00")
}

func TestRunStatesMissesAndWarnings(t *testing.T) {
	c := madeUpCase("with", 1, 10, true)
	c.Warnings = []string{"the delay line stalled"}
	missed := result.Result{Scenario: "hard", Cases: []result.Case{c}, Targets: []result.Target{
		{Name: "fairness", Goal: "≥ 0.98", Measured: 0.9799},
		{Name: "delay", Goal: "≤ 5", Problem: "no packets"},
	}}
	met := result.Result{Scenario: "easy", Targets: []result.Target{{Name: "drops", Goal: "= 0", Met: true}}}
	d, _ := renderRuns(t, missed, met)
	d.wantRow(t, "fairness", "≥ 0.98", "0.9799", "✗ missed")
	d.wantRow(t, "delay no packets", "≤ 5", absent, "✗ missed")
	d.wantRow(t, "drops", "= 0", "0", "✓ met")
	d.wantRow(t, "easy", "1 target met")
	for _, want := range []string{"2 of 3 targets missed", "the delay line stalled"} {
		if !strings.Contains(d.text, want) {
			t.Errorf("the page does not say %q", want)
		}
	}
}

func TestLongRunOfManyFlowsStaysSmall(t *testing.T) {
	d, size := renderRuns(t, result.Result{Cases: []result.Case{madeUpCase("soak", 128, 12_000, true)}})
	d.wantRow(t, "bulk × 128", "cubic (acns)", "0", "64.5 1.00–128")
	if size > 100_000 {
		t.Errorf("the page has %d bytes, want at most 100 kB", size)
	}
}

func TestThinnedTraceKeepsAPeak(t *testing.T) {
	s := madeUpCase("", 0, 10_001, false).Series
	s.DelayMaxMS[7777] = 90
	points := overRun(s.TimeS, s.DelayMaxMS, slices.Max)
	var peak float64
	for _, p := range points {
		peak = max(peak, p.Y)
	}
	if end := points[len(points)-1].X; len(points) > maxPoints || peak != 90 || end != 1000.1 {
		t.Errorf("%d points up to %g s with a peak of %g, want at most %d up to 1000.1 s with one of 90", len(points), end, peak, maxPoints)
	}
}

func TestNamesAreNotMarkup(t *testing.T) {
	const name = `</svg><script>"&`
	c := madeUpCase(name, 1, 10, true)
	c.Flows[0].Name = name
	d, _ := renderRuns(t, result.Result{Description: name, Cases: []result.Case{c, c}})
	d.wantRow(t, name, "9.50")
	renderComparison(t, contender(name, 9, 3)).wantRow(t, name)
}

func TestRunWithoutSamples(t *testing.T) {
	d, _ := renderRuns(t, result.Result{Cases: []result.Case{madeUpCase("cut short", 1, 0, true), {}}})
	d.wantCharts(t)
}

func TestSmoothSpreadsABurstAndKeepsALevel(t *testing.T) {
	s := madeUpCase("", 0, 9, false).Series
	got := smooth(s.TimeS, []float64{1, 1, 1, 1, 6, 1, 1, 1, 1})
	if want := []float64{1, 1, 2, 2, 2, 2, 2, 1, 1}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestLineRestsAtZeroBetweenTransfers(t *testing.T) {
	g := group{flows: []result.Flow{
		{Kind: result.Sized, StartS: 1, Series: result.FlowSeries{Window: []float64{0, 4, 0, 0, 0, 0}}},
		{Kind: result.Sized, StartS: 4, Series: result.FlowSeries{Window: []float64{0, 0, 0, 0, 8, 0}}},
	}}
	got := g.layers([]float64{1, 2, 3, 4, 5, 6}, func(f result.FlowSeries) []float64 { return f.Window })[0].points
	if want := (plotter.XYs{{X: 2, Y: 4}, {X: 3}, {X: 4}, {X: 5, Y: 8}}); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
