package compare

import (
	"context"
	"fmt"
	"time"

	"acns/internal/lab"
	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/scenario"
	"acns/internal/lab/usage"
)

// joinedWithin is how near to an equal share a late flow must come.
const joinedWithin = 0.2

// Outcome is what a comparison keeps of one run. It crosses the virtual
// machine's serial port, which is too slow for the run's series.
type Outcome struct {
	Failure   string // if not empty, there is nothing else
	Summary   result.Summary
	FlowMbps  []float64 // of the bulk flows
	Transfers []comparison.Transfer
	Join      float64        // seconds; zero without a late flow
	Entries   []result.Group // only on a subscriber's line
	Notes     []string
	// PayloadMbps is the most goodput that the link can carry.
	PayloadMbps float64
	// Cores is how many processors the machine kept busy after the warm-up.
	Cores float64
}

// strain says why the figures may be the machine's more than the contender's,
// or returns "".
func (o Outcome) strain(cores int) string {
	const busy, stallMS = 0.9, 10
	switch {
	case o.Cores > busy*float64(cores):
		return "the machine's processors were all busy"
	case o.Summary.StallMS > stallMS:
		return "the machine kept the delay line waiting"
	}
	return ""
}

// measure runs one case on this machine.
func measure(ctx context.Context, c scenario.Case) Outcome {
	var load loadMeter
	r, err := lab.Run(ctx, &scenario.Scenario{Name: "compare", Cases: []scenario.Case{c}}, lab.Options{
		Progress: func(p lab.Progress) {
			if p.Elapsed >= c.Warmup {
				load.read()
			}
		},
	})
	if err != nil {
		return Outcome{Failure: err.Error()}
	}
	o := outcomeOf(r)
	o.Cores = load.cores()
	return o
}

func outcomeOf(r *result.Result) Outcome {
	c := r.Cases[0]
	o := Outcome{Summary: c.Summary, Notes: c.Warnings, PayloadMbps: c.Setup.RateMbps * c.Setup.PayloadShare}
	if len(c.Directions) > 0 {
		o.Entries, o.PayloadMbps = c.Groups, result.Mean(c.Series.RateMbps)*c.Setup.PayloadShare
	}
	for _, f := range c.Flows {
		switch f.Kind {
		case result.Bulk:
			o.FlowMbps = append(o.FlowMbps, f.GoodputMbps)
		case result.Sized:
			o.Transfers = append(o.Transfers, comparison.Transfer{Bytes: f.SizeBytes, Seconds: f.CompletionMS / 1000})
		}
		if f.Unfinished {
			o.Notes = append(o.Notes, fmt.Sprintf("a transfer of %d kB did not finish, and counts with the time it had", f.SizeBytes/1000))
		}
		if f.Group != lateFlow {
			continue
		}
		start := time.Duration(f.StartS * float64(time.Second))
		join := scenario.Scenario{Targets: []scenario.Target{{
			Figure: scenario.Figure{Case: c.Name, Metric: "converge", Flow: lateFlow, From: start, Level: joinedWithin},
		}}}
		judged := join.Judge(r)[0]
		if o.Join = judged.Measured; judged.Problem != "" {
			o.Join = c.Setup.DurationS - f.StartS
			o.Notes = append(o.Notes, "the late flow did not reach its share, and counts with the time it had")
		}
	}
	return o
}

// loadMeter follows the machine's load from its first reading to its last.
type loadMeter struct {
	began, ended time.Time
	first, last  time.Duration
}

func (m *loadMeter) read() {
	busy, err := usage.MachineCPU()
	if err != nil {
		return // the load only explains a figure, and is zero if unknown
	}
	if m.ended, m.last = time.Now(), busy; m.began.IsZero() {
		m.began, m.first = m.ended, busy
	}
}

func (m *loadMeter) cores() float64 {
	if !m.ended.After(m.began) {
		return 0
	}
	return float64(m.last-m.first) / float64(m.ended.Sub(m.began))
}
