package scenario

import (
	"errors"

	"acns/internal/lab/result"
)

type (
	caseMetric  func(*result.Case, Figure) (float64, error)
	flowsMetric func(*result.Case, []result.Flow, Figure) (float64, error)
)

// metric is a way to get a number from a case, from one of its entries, from
// both, or from its modem.
type metric struct {
	words, unit string
	ofCase      caseMetric
	ofFlows     flowsMetric
	ofModem     func(result.Modem) (float64, error)
	timed       bool // it reads Figure.From
	needsLevel  bool
	programs    []Program // if there are any, it needs a flow that runs one of them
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
	"drops":      {words: "drops", ofCase: summary(func(s result.Summary) float64 { return float64(s.QueueDrops + s.RouterDrops) })},
	"late_drops": {words: "drops after the warm-up", ofCase: summary(func(s result.Summary) float64 { return float64(s.LateDrops) })},
	"invalid":    {words: "invalid packets", ofCase: summary(func(s result.Summary) float64 { return float64(s.InvalidDrops) })},
	"unfollowed": {words: "flows without room for a record", ofCase: summary(func(s result.Summary) float64 { return float64(s.Unfollowed) })},
	"share":      {words: "share", ofFlows: total(func(f result.Flow) float64 { return f.Share })},
	"lost":       {words: "lost datagrams", ofFlows: total(func(f result.Flow) float64 { return float64(f.Lost) })},

	"utilization": figure("share of the link", "", func(s result.Summary) (float64, bool) { return s.Utilization, true }),
	"jain":        figure("Jain index", "", func(s result.Summary) (float64, bool) { return s.Jain, true }),
	"slowest":     figure("slowest flow", "Mbit/s", func(s result.Summary) (float64, bool) { return s.SlowestMbps, true }),
	"rtt":         figure("mean RTT", "ms", func(s result.Summary) (float64, bool) { return s.RTTMS, s.RTTMS > 0 }),
	"unfinished":  figure("unfinished transfers", "", func(s result.Summary) (float64, bool) { return float64(s.Unfinished), true }),
	"resent":      figure("part resent", "", func(s result.Summary) (float64, bool) { return s.Resent, s.Segments > 0 }),
	"loss":        figure("part lost", "", func(s result.Summary) (float64, bool) { return s.Loss, s.Datagrams > 0 }),

	"delay_mean":   spread("mean delay", delay, mean),
	"delay_median": spread("median delay", delay, median),
	"delay_p99":    spread("p99 delay", delay, p99),
	"own_mean":     spread("mean own delay", ownDelay, mean),
	"own_median":   spread("median own delay", ownDelay, median),
	"own_p99":      spread("p99 own delay", ownDelay, p99),
	"added_median": spread("median added delay", addedDelay, median),
	"added_p95":    spread("p95 added delay", addedDelay, p95),
	"added_p99":    spread("p99 added delay", addedDelay, p99),
	"probe_median": spread("median probe delay", func(s result.Summary) result.Distribution { return s.ProbeDelay }, median),
	"completion":   spread("mean completion", func(s result.Summary) result.Distribution { return s.Completion }, mean),

	"picture_rate": felt("picture rate", "Mbit/s", func(f result.Felt) (float64, bool) { return f.PictureMbps, true }, VideoCall, Player),
	"frozen":       felt("frozen time", "s", func(f result.Felt) (float64, bool) { return f.FrozenS, f.FrozenS > 0 || f.PictureMbps > 0 }, VideoCall, Player),
	"frame_median": felt("median frame delay", "ms", func(f result.Felt) (float64, bool) { return f.FrameDelay.Median, f.FrameDelay.Count > 0 }, VideoCall),
	"frame_p95":    felt("p95 frame delay", "ms", func(f result.Felt) (float64, bool) { return f.FrameDelay.P95, f.FrameDelay.Count > 0 }, VideoCall),
	"load_time":    felt("mean load time", "ms", func(f result.Felt) (float64, bool) { return f.LoadTime.Mean, f.LoadTime.Count > 0 }, Page),

	"modem_use":    {words: "use of the modem", ofModem: func(m result.Modem) (float64, error) { return m.Use, nil }},
	"modem_median": modemQueue("median queue in the modem", median),
	"modem_p99":    modemQueue("p99 queue in the modem", p99),

	"delay_max": {words: "peak delay", unit: "ms", ofCase: peakDelay, timed: true},
	"cycle":     {words: "window cycle", unit: "s", ofFlows: cycle},
	"converge":  {words: "time to the fair share", unit: "s", ofFlows: converge, timed: true, needsLevel: true},
	"drain":     {words: "time to low delay", unit: "s", ofCase: drain, timed: true, needsLevel: true},
	"refill":    {words: "time to a full link", unit: "s", ofCase: refill, timed: true, needsLevel: true},
}

func delay(s result.Summary) result.Distribution      { return s.Delay }
func ownDelay(s result.Summary) result.Distribution   { return s.OwnDelay }
func addedDelay(s result.Summary) result.Distribution { return s.AddedDelay }

func mean(d result.Distribution) float64   { return d.Mean }
func median(d result.Distribution) float64 { return d.Median }
func p95(d result.Distribution) float64    { return d.P95 }
func p99(d result.Distribution) float64    { return d.P99 }

var errNoSamples = errors.New("nothing was measured")

func ifMeasured(v float64, measured bool) (float64, error) {
	if !measured {
		return 0, errNoSamples
	}
	return v, nil
}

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

// figure is a metric that a case's summary has, and each entry's too.
func figure(words, unit string, get func(result.Summary) (v float64, measured bool)) metric {
	return metric{
		words: words, unit: unit,
		ofCase: func(c *result.Case, _ Figure) (float64, error) { return ifMeasured(get(c.Summary)) },
		ofFlows: func(c *result.Case, _ []result.Flow, f Figure) (float64, error) {
			for _, g := range c.Groups {
				if g.Name == f.Flow {
					return ifMeasured(get(g.Summary))
				}
			}
			return 0, errNoSamples
		},
	}
}

// felt is a metric of what the user of one of the programs notices.
func felt(words, unit string, get func(result.Felt) (v float64, measured bool), programs ...Program) metric {
	return metric{words: words, unit: unit, programs: programs, ofFlows: func(c *result.Case, _ []result.Flow, f Figure) (float64, error) {
		for _, g := range c.Groups {
			if g.Name == f.Flow && g.Felt != nil {
				return ifMeasured(get(*g.Felt))
			}
		}
		return 0, errNoSamples
	}}
}

// spread is a metric of a distribution. An empty one must not pass for a low one.
func spread(words string, of func(result.Summary) result.Distribution, pick func(result.Distribution) float64) metric {
	return figure(words, "ms", func(s result.Summary) (float64, bool) { return pick(of(s)), of(s).Count > 0 })
}

func modemQueue(words string, pick func(result.Distribution) float64) metric {
	return metric{words: words, unit: "ms", ofModem: func(m result.Modem) (float64, error) {
		return ifMeasured(pick(m.Queue), m.Queue.Count > 0)
	}}
}
