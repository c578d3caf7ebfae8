package lab

import (
	"slices"
	"testing"
	"time"

	"acns/internal/lab/capture"
	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
)

func TestSummaryLeavesOutTheWarmup(t *testing.T) {
	const s, ms = time.Second, time.Millisecond
	bulk := func(start time.Duration, bytes ...int64) *source {
		flow := result.Flow{Kind: result.Bulk, Retransmits: 2, Series: result.FlowSeries{RTTMS: []float64{900, 40, 60}}}
		return &source{Flow: flow, start: start, ended: 3 * s, bytes: bytes}
	}
	r := recording{
		times: []time.Duration{s, 2 * s, 3 * s}, warm: 1, warmDrops: 5, drops: 7,
		sources:  []*source{bulk(0, 999, 500_999, 750_999), bulk(2*s, 0, 0, 250_000)},
		commands: []result.Commands{{Dropped: 10}, {Dropped: 11, Freeze: 4}, {Dropped: 13, Freeze: 4}},
		delays: []capture.Sample{
			{Port: firstPort, At: s / 2, Delay: 99 * ms},
			{Port: firstPort, At: 1500 * ms, Delay: 2 * ms},
			{Port: probePort, At: 1500 * ms, Delay: 50 * ms},
			{Port: firstPort + 1, At: 2500 * ms, Delay: 4 * ms},
			{Port: firstPort, At: 3100 * ms, Delay: 77 * ms},
		},
	}
	link := scenario.Link{Rate: 757_000, Changes: []scenario.Change{{At: 2 * s, Rate: 1_514_000 - 757_000/2}}}
	c := r.summarize(scenario.Case{Link: link})
	sum := c.Summary
	for name, figure := range map[string][2]float64{
		"goodput":                  {sum.GoodputMbps, 4},
		"utilization":              {sum.Utilization, result.Round(1e6 / (724_000 * 2.5))},
		"first flow's goodput":     {c.Flows[0].GoodputMbps, 3},
		"late flow's, as it ran":   {c.Flows[1].GoodputMbps, 2},
		"late flow's share":        {c.Flows[1].Share, 0.25},
		"Jain index":               {sum.Jain, result.Round(25.0 / 26)},
		"RTT":                      {sum.RTTMS, 50},
		"mean delay":               {sum.Delay.Mean, 3},
		"probe's delay":            {sum.ProbeDelay.Median, 50},
		"drops by acnsd":           {float64(sum.RouterDrops), 13},
		"drops after the warm-up":  {float64(sum.LateDrops), 5},
		"retransmits":              {float64(sum.Retransmits), 4},
		"freezes in last interval": {float64(c.Series.Commands[2].Freeze), 0},
	} {
		if figure[0] != figure[1] {
			t.Errorf("%s: got %g, want %g", name, figure[0], figure[1])
		}
	}
	if want := []float64{99, 2, 4}; !slices.Equal(c.Series.DelayMaxMS, want) {
		t.Errorf("peak delays over time: got %v, want %v", c.Series.DelayMaxMS, want)
	}
}
