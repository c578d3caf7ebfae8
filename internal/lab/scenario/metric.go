package scenario

import (
	"errors"

	"acns/internal/lab/result"
)

type (
	caseMetric  func(*result.Case, Figure) (float64, error)
	flowsMetric func(*result.Case, []result.Flow, Figure) (float64, error)
)

// metric is a way to get a number from a case, from some of its flows, or both.
type metric struct {
	words, unit string
	ofCase      caseMetric
	ofFlows     flowsMetric
	timed       bool // it reads Figure.From
	needsLevel  bool
}

var metrics = map[string]metric{
	"goodput": {
		words: "goodput", unit: "Mbit/s",
		ofCase:  summary(func(s result.Summary) float64 { return s.GoodputMbps }),
		ofFlows: total(func(f result.Flow) float64 { return f.GoodputMbps }),
	},
	"retransmits": {
		words:   "retransmits",
		ofCase:  summary(func(s result.Summary) float64 { return float64(s.Retransmits) }),
		ofFlows: total(func(f result.Flow) float64 { return float64(f.Retransmits) }),
	},
	"utilization": {words: "share of the link", ofCase: summary(func(s result.Summary) float64 { return s.Utilization })},
	"jain":        {words: "Jain index", ofCase: summary(func(s result.Summary) float64 { return s.Jain })},
	"rtt":         {words: "mean RTT", unit: "ms", ofCase: summary(func(s result.Summary) float64 { return s.RTTMS })},
	"drops":       {words: "drops", ofCase: summary(func(s result.Summary) float64 { return float64(s.QueueDrops + s.RouterDrops) })},
	"late_drops":  {words: "drops after the warm-up", ofCase: summary(func(s result.Summary) float64 { return float64(s.LateDrops) })},
	"unfinished":  {words: "unfinished transfers", ofCase: summary(func(s result.Summary) float64 { return float64(s.Unfinished) })},
	"share":       {words: "share", ofFlows: total(func(f result.Flow) float64 { return f.Share })},
	"lost":        {words: "lost datagrams", ofFlows: total(func(f result.Flow) float64 { return float64(f.Lost) })},

	"delay_mean":   spread("mean delay", func(s result.Summary) (int, float64) { return s.Delay.Count, s.Delay.Mean }),
	"delay_median": spread("median delay", func(s result.Summary) (int, float64) { return s.Delay.Count, s.Delay.Median }),
	"delay_p99":    spread("p99 delay", func(s result.Summary) (int, float64) { return s.Delay.Count, s.Delay.P99 }),
	"probe_median": spread("median probe delay", func(s result.Summary) (int, float64) { return s.ProbeDelay.Count, s.ProbeDelay.Median }),
	"completion":   spread("mean completion", func(s result.Summary) (int, float64) { return s.Completion.Count, s.Completion.Mean }),

	"delay_max": {words: "peak delay", unit: "ms", ofCase: peakDelay, timed: true},
	"cycle":     {words: "window cycle", unit: "s", ofFlows: cycle},
	"converge":  {words: "time to the fair share", unit: "s", ofFlows: converge, timed: true, needsLevel: true},
	"drain":     {words: "time to low delay", unit: "s", ofCase: drain, timed: true, needsLevel: true},
	"refill":    {words: "time to a full link", unit: "s", ofCase: refill, timed: true, needsLevel: true},
}

var errNoSamples = errors.New("nothing was measured")

func summary(get func(result.Summary) float64) caseMetric {
	return func(c *result.Case, _ Figure) (float64, error) { return get(c.Summary), nil }
}

func total(get func(result.Flow) float64) flowsMetric {
	return func(_ *result.Case, flows []result.Flow, _ Figure) (sum float64, _ error) {
		for _, f := range flows {
			sum += get(f)
		}
		return sum, nil
	}
}

// spread is a metric of a distribution. An empty one must not pass for a low one.
func spread(words string, get func(result.Summary) (count int, ms float64)) metric {
	return metric{words: words, unit: "ms", ofCase: func(c *result.Case, _ Figure) (float64, error) {
		count, ms := get(c.Summary)
		if count == 0 {
			return 0, errNoSamples
		}
		return ms, nil
	}}
}
