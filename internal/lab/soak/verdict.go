package soak

import (
	"slices"

	"acns/internal/lab/result/comparison"
	"acns/internal/lab/usage"
)

// minSamples leaves three to each half of what follows the warm-up.
const minSamples = 8

// Trend says whether one quantity of one daemon stayed level.
type Trend struct {
	Daemon   string `json:"daemon"`
	Quantity string `json:"quantity"`
	// Early and Late are the medians of the two halves of the samples that
	// follow the first quarter, in which heaps and tables fill.
	Early   float64 `json:"early"`
	Late    float64 `json:"late"`
	Peak    float64 `json:"peak"`
	Allowed float64 `json:"allowed_growth"`
	Flat    bool    `json:"flat"`
}

// Reading is one daemon at one moment.
type Reading struct {
	usage.Process
	// Tracked is the flows or connections that the daemon reports.
	Tracked int `json:"tracked"`
}

// quantities lists what must stay level. Each may grow by its slack, or by its
// tolerance times its early level: the Go runtime takes memory by the megabyte
// and keeps every thread that it has started, and tables follow the traffic.
var quantities = []struct {
	name             string
	slack, tolerance float64
	of               func(Reading) float64
}{
	{"memory (kB)", 1000, 0.1, func(r Reading) float64 { return float64(r.HeapBytes) / 1000 }},
	{"descriptors", 1, 0, func(r Reading) float64 { return float64(r.Descriptors) }},
	{"threads", 3, 0, func(r Reading) float64 { return float64(r.Threads) }},
	{"BPF memory (kB)", 100, 0.01, func(r Reading) float64 { return float64(r.BPFBytes) / 1000 }},
	{"BPF entries", 100, 0.1, func(r Reading) float64 { return float64(r.BPFEntries) }},
	{"tracked", 100, 0.1, func(r Reading) float64 { return float64(r.Tracked) }},
}

// judge returns the trends of a daemon's readings, of which there must be at
// least minSamples.
func judge(daemon string, readings []Reading) []Trend {
	var trends []Trend
	for _, q := range quantities {
		values := make([]float64, len(readings))
		for i, r := range readings {
			values[i] = q.of(r)
		}
		settled := values[len(values)/4:]
		t := Trend{
			Daemon: daemon, Quantity: q.name, Peak: slices.Max(values),
			Early: comparison.SpreadOf(settled[:len(settled)/2]).Median, Late: comparison.SpreadOf(settled[len(settled)/2:]).Median,
		}
		t.Allowed = max(q.slack, q.tolerance*t.Early)
		t.Flat = t.Late-t.Early <= t.Allowed
		trends = append(trends, t)
	}
	return trends
}
