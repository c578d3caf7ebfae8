package bench

import (
	"slices"
	"time"

	"acns/internal/lab/result/comparison"
)

// Version is the version of Result's JSON.
const Version = 1

// minFlowsApart is the least difference in flows over which their memory stands
// out from the Go heap's own ups and downs.
const minFlowsApart = 10_000

// Result is what a benchmark measured. Each Spread is over the rounds.
type Result struct {
	Version    int             `json:"version"`
	Machine    string          `json:"machine"`
	Repeats    int             `json:"repeats"`
	Seconds    float64         `json:"duration_s"`
	Throughput []ThroughputRow `json:"throughput,omitempty"`
	Agent      []ThroughputRow `json:"agent,omitempty"`
	Latency    []LatencyRow    `json:"latency,omitempty"`
	Flows      []FlowRow       `json:"flows,omitempty"`
	// Steered and SteeredFlows are Throughput and Flows for TCP without agents.
	Steered      []ThroughputRow `json:"steered,omitempty"`
	SteeredFlows []FlowRow       `json:"steered_flows,omitempty"`
	Gigabit      []GigabitRow    `json:"gigabit,omitempty"`
	Crowd        []GigabitRow    `json:"crowd,omitempty"`
	// Home was measured in a virtual machine under HomeKernel, in HomeRepeats rounds.
	Home        []HomeRow `json:"home,omitempty"`
	HomeKernel  string    `json:"home_kernel,omitempty"`
	HomeRepeats int       `json:"home_repeats,omitempty"`
	// Notes name the figures that do not show what their case is about.
	Notes []string `json:"notes,omitempty"`
}

// Empty reports whether no case has finished.
func (r Result) Empty() bool { return !r.hasNative() && len(r.Home) == 0 }

func (r Result) hasNative() bool {
	return len(r.Throughput)+len(r.Agent)+len(r.Latency)+len(r.Flows)+len(r.Steered)+len(r.Gigabit)+len(r.Crowd) > 0
}

// ThroughputRow is one contender under four TCP flows.
type ThroughputRow struct {
	Contender string            `json:"contender"`
	Offloads  bool              `json:"offloads"`
	Gbps      comparison.Spread `json:"gbps"`
	Kpps      comparison.Spread `json:"kpps"`
	Ratio     comparison.Spread `json:"ratio"` // of goodput to the baseline's
	// Cores is how many processors the whole machine kept busy, and
	// DaemonCores how many acnsd did.
	Cores       comparison.Spread `json:"cores"`
	DaemonCores comparison.Spread `json:"daemon_cores"`
	Retransmits comparison.Spread `json:"retransmits"`
	// Seen is the part of the packets that acnsd counted. Well below 1, its
	// queue overflowed and the speed is not its own.
	Seen *comparison.Spread `json:"seen,omitempty"`
}

// LatencyRow is one contender on an idle link. Times are round trips, of which
// one way passes acnsd.
type LatencyRow struct {
	Contender string            `json:"contender"`
	MedianUS  comparison.Spread `json:"median_us"`
	P99US     comparison.Spread `json:"p99_us"`
	AddedUS   comparison.Spread `json:"added_us"` // to the median of plain forwarding
	Ratio     comparison.Spread `json:"ratio"`
}

// FlowRow is one contender with one number of flows.
type FlowRow struct {
	Contender string            `json:"contender"`
	Flows     int               `json:"flows"`
	Tracked   int               `json:"tracked"` // by acnsd, the least of the rounds
	Kpps      comparison.Spread `json:"kpps"`
	Ratio     comparison.Spread `json:"ratio"` // of that to plain forwarding's
	// PacketNS is the processor time of a packet from sender to receiver, and
	// AddedNS what it has above plain forwarding's.
	PacketNS comparison.Spread `json:"packet_ns"`
	AddedNS  comparison.Spread `json:"added_ns"`
	// Growth is PacketNS over the same contender's with the fewest flows.
	Growth comparison.Spread `json:"growth"`
	// BytesPerFlow is the memory that acnsd and its BPF maps have above what
	// they had with the fewest flows, over the flows added.
	BytesPerFlow *comparison.Spread `json:"bytes_per_flow,omitempty"`
}

// roundTrip returns a percentile of the round trips, in microseconds.
func (s sample) roundTrip(percentile int) float64 {
	sorted := slices.Sorted(slices.Values(s.roundTrips))
	return float64(sorted[(len(sorted)-1)*percentile/100]) / float64(time.Microsecond)
}

// paired returns the spread of a figure that relates two samples of one round.
func paired[Sample sample | lineSample](own, other []Sample, figure func(own, other Sample) float64) comparison.Spread {
	values := make([]float64, len(own))
	for round := range own {
		values[round] = figure(own[round], other[round])
	}
	return comparison.SpreadOf(values)
}

// throughputRows and latencyRows take the baseline's samples first.
func throughputRows(offloads bool, names []string, samples [][]sample) []ThroughputRow {
	rows := make([]ThroughputRow, len(names))
	for i, own := range samples {
		rows[i] = ThroughputRow{
			Contender: names[i], Offloads: offloads,
			Gbps: comparison.SpreadBy(own, sample.gbps), Kpps: comparison.SpreadBy(own, sample.kpps),
			Ratio:       paired(own, samples[0], func(s, base sample) float64 { return s.gbps() / base.gbps() }),
			Cores:       comparison.SpreadBy(own, func(s sample) float64 { return s.machineCPU.Seconds() / s.seconds }),
			DaemonCores: comparison.SpreadBy(own, func(s sample) float64 { return s.daemonCPU.Seconds() / s.seconds }),
			Retransmits: comparison.SpreadBy(own, func(s sample) float64 { return s.retransmits }),
		}
		if i > 0 && names[i] != hostSide {
			rows[i].Seen = new(comparison.SpreadBy(own, func(s sample) float64 { return s.seen / s.packets }))
		}
	}
	return rows
}

func latencyRows(names []string, samples [][]sample) []LatencyRow {
	rows := make([]LatencyRow, len(names))
	for i, own := range samples {
		rows[i] = LatencyRow{
			Contender: names[i],
			MedianUS:  comparison.SpreadBy(own, func(s sample) float64 { return s.roundTrip(50) }),
			P99US:     comparison.SpreadBy(own, func(s sample) float64 { return s.roundTrip(99) }),
			AddedUS:   paired(own, samples[0], func(s, base sample) float64 { return s.roundTrip(50) - base.roundTrip(50) }),
			Ratio:     paired(own, samples[0], func(s, base sample) float64 { return s.roundTrip(50) / base.roundTrip(50) }),
		}
	}
	return rows
}

// flowRows takes the samples of all contenders for each count in turn, with the
// counts rising.
func flowRows(counts []int, names []string, samples [][]sample) []FlowRow {
	var rows []FlowRow
	for i, name := range names {
		for c, flows := range counts {
			own, base, fewest := samples[c*len(names)+i], samples[c*len(names)], samples[i]
			row := FlowRow{
				Contender: name, Flows: flows,
				Tracked:  int(comparison.SpreadBy(own, func(s sample) float64 { return float64(s.tracked) }).Min),
				Kpps:     comparison.SpreadBy(own, sample.kpps),
				Ratio:    paired(own, base, func(s, base sample) float64 { return s.kpps() / base.kpps() }),
				PacketNS: comparison.SpreadBy(own, sample.nsPerPacket),
				AddedNS:  paired(own, base, func(s, base sample) float64 { return s.nsPerPacket() - base.nsPerPacket() }),
				Growth:   paired(own, fewest, func(s, few sample) float64 { return s.nsPerPacket() / few.nsPerPacket() }),
			}
			if added := flows - counts[0]; i > 0 && added >= minFlowsApart {
				row.BytesPerFlow = new(paired(own, fewest, func(s, few sample) float64 { return (s.memory - few.memory) / float64(added) }))
			}
			rows = append(rows, row)
		}
	}
	return rows
}
