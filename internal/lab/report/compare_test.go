package report

import (
	"bytes"
	"math"
	"strings"
	"testing"

	"acns/internal/lab/result/comparison"
)

func around(v float64) comparison.Spread {
	return comparison.Spread{Median: v, Min: 0.98 * v, Max: 1.01 * v}
}

func contender(name string, mbps, delayMS float64) comparison.Contender {
	d := comparison.Delay{MeanMS: around(delayMS), MedianMS: around(0.9 * delayMS), P99MS: around(2 * delayMS)}
	for i := range 101 {
		f := float64(i) / 100
		d.CDF = append(d.CDF, comparison.Point{MS: 2 * delayMS * f * math.Sqrt(f), Fraction: f})
	}
	completion := around(delayMS / 10)
	return comparison.Contender{
		Name: name, Runs: 3, GoodputMbps: around(mbps), Delay: d, Ping: d, Jain: around(0.99),
		FlowMbps:          []comparison.Spread{around(0.45 * mbps), around(0.55 * mbps)},
		CompletionSeconds: &completion,
		Transfers:         []comparison.Transfer{{Bytes: 1e5, Seconds: delayMS / 40}, {Bytes: 1e6, Seconds: delayMS / 8}},
	}
}

func renderComparison(t *testing.T, contenders ...comparison.Contender) document {
	t.Helper()
	var out bytes.Buffer
	err := Comparison(&out, comparison.Comparison{Machine: "a test", Repeats: 3, Scenarios: []comparison.Scenario{
		{Name: "two-flows", Description: "Made-up figures.", Seconds: 20, PayloadMbps: 9.6, Contenders: contenders},
	}})
	if err != nil {
		t.Fatal(err)
	}
	return parse(t, out.Bytes())
}

func TestComparisonShowsFiguresSpreadAndWinners(t *testing.T) {
	d := renderComparison(t, contender("quick", 8, 4), contender("full", 9.5, 80))
	d.wantCharts(t, "Throughput against delay", "Queueing delay of the flows' packets", "Queueing delay of a ping",
		"Goodput of each flow", "Completion time by size", "Mean completion time")
	d.wantRow(t, "quick", "8.00 7.84–8.08", "*4.00 3.92–4.04")
	d.wantRow(t, "full", "*9.50 9.31–9.60", "80.0 78.4–80.8")
}

func TestComparisonNeverRanksAContenderThatDidNotRun(t *testing.T) {
	broken := comparison.Contender{Name: "cake", Failures: []string{"no <sch_cake>"}}
	d := renderComparison(t, broken, contender("fifo", 9, 80))
	d.wantRow(t, "cake", absent, absent)
	d.wantRow(t, "fifo", "*9.00 8.82–9.09", "*80.0 78.4–80.8")
	d.wantRow(t, "cake", "no <sch_cake>")

	renderComparison(t, broken).wantCharts(t)
}

func TestComparisonDrawsZeroAndMissingValues(t *testing.T) {
	d := renderComparison(t, contender("idle", 0, 0), contender("odd", math.NaN(), math.Inf(1)))
	d.wantRow(t, "idle", "0")
}

func TestComparisonShowsWhatMakesAFigureDoubtful(t *testing.T) {
	c := contender("fifo", 9, 80)
	c.Notes = []string{"a transfer did not finish"}
	if want := "fifo: a transfer did not finish"; !strings.Contains(renderComparison(t, c).text, want) {
		t.Errorf("the page does not say %q", want)
	}
}
