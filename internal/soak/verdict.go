package soak

import (
	"slices"

	"acns/internal/compare/result"
	"acns/internal/usage"
)

const (
	// minSamples leaves three to each half of what follows the warm-up.
	minSamples = 8
	// tolerance is the part of its early level by which a quantity may grow.
	tolerance = 0.1
)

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

// quantities lists what must stay level. Growth within the slack is noise
// however small the level: the Go runtime takes memory by the megabyte and
// keeps every thread that it has started.
var quantities = []struct {
	name  string
	slack float64
	of    func(Reading) float64
}{
	{"memory (kB)", 1000, func(r Reading) float64 { return float64(r.HeapBytes) / 1000 }},
	{"descriptors", 1, func(r Reading) float64 { return float64(r.Descriptors) }},
	{"threads", 3, func(r Reading) float64 { return float64(r.Threads) }},
	{"BPF memory (kB)", 100, func(r Reading) float64 { return float64(r.BPFBytes) / 1000 }},
	{"BPF entries", 100, func(r Reading) float64 { return float64(r.BPFEntries) }},
	{"tracked", 100, func(r Reading) float64 { return float64(r.Tracked) }},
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
			Early: result.SpreadOf(settled[:len(settled)/2]).Median, Late: result.SpreadOf(settled[len(settled)/2:]).Median,
		}
		t.Allowed = max(q.slack, tolerance*t.Early)
		t.Flat = t.Late-t.Early <= t.Allowed
		trends = append(trends, t)
	}
	return trends
}
