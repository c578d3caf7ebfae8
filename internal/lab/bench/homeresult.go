package bench

import (
	"fmt"
	"io"

	"acns/internal/lab/result/comparison"
)

const (
	// guestSpeed is the instructions that the guest runs in a second.
	guestSpeed = 1e9
	// From saturatedPercent on, packets wait for the processor and are handled in
	// batches, which costs less for each.
	saturatedPercent = 90
)

// HomeRow is one contender under one load in the virtual machine. Its percents
// are of a processor that runs 10⁹ instructions a second.
type HomeRow struct {
	Contender string  `json:"contender"`
	LineMbps  float64 `json:"line_mbps"`
	Downloads int     `json:"downloads"` // zero on an idle line
	// BusyPercent is the whole machine's, test network included. AddedPercent is
	// what that has above the baseline's for the same goodput.
	BusyPercent  comparison.Spread `json:"busy_percent"`
	AddedPercent comparison.Spread `json:"added_percent"`
	// TimesCAKE is AddedPercent over CAKE's for the same goodput, and AddedInstructions
	// that work for each packet, ACKs included. An idle line has neither.
	TimesCAKE         *comparison.Spread `json:"times_cake,omitempty"`
	AddedInstructions *comparison.Spread `json:"added_instructions,omitempty"`
	// DaemonPercent includes what the kernel does in acnsd's system calls.
	DaemonPercent *comparison.Spread `json:"daemon_percent,omitempty"`
	Wakeups       *comparison.Spread `json:"wakeups_per_s,omitempty"`
	Mbps          comparison.Spread  `json:"mbps"`
	Packets       comparison.Spread  `json:"packets_per_s"`
	Retransmits   comparison.Spread  `json:"retransmits_per_s"`
	RoundTripMS   comparison.Spread  `json:"round_trip_ms"`
}

// addedTo returns the processors that s kept busy beyond what the baseline would
// have for as much goodput.
func (s lineSample) addedTo(base lineSample) float64 {
	if base.goodput() == 0 {
		return s.busy - base.busy
	}
	return s.busy - base.busy*s.goodput()/base.goodput()
}

func (s lineSample) roundTripMS() float64 { return 1e3 * s.roundTrip.Seconds() }

// homeRows takes the baseline's samples first, and CAKE's second.
func homeRows(load homeLoad, shapers []shaper, samples [][]lineSample) []HomeRow {
	base, peer := samples[0], samples[1]
	rows := make([]HomeRow, len(shapers))
	for i, own := range samples {
		row := HomeRow{
			Contender: shapers[i].name, LineMbps: megabits(load.rate), Downloads: load.downloads,
			BusyPercent:  comparison.SpreadBy(own, func(s lineSample) float64 { return 100 * s.busy }),
			AddedPercent: paired(own, base, func(s, base lineSample) float64 { return 100 * s.addedTo(base) }),
			Mbps:         comparison.SpreadBy(own, lineSample.mbps),
			Packets:      comparison.SpreadBy(own, func(s lineSample) float64 { return s.packets }),
			Retransmits:  comparison.SpreadBy(own, func(s lineSample) float64 { return s.resent }),
			RoundTripMS:  comparison.SpreadBy(own, lineSample.roundTripMS),
		}
		if i > 0 && load.downloads > 0 {
			row.TimesCAKE = timesPeer(own, peer, base)
			row.AddedInstructions = new(paired(own, base, func(s, base lineSample) float64 { return guestSpeed * s.addedTo(base) / s.packets }))
		}
		if shapers[i].dataplane != "" {
			row.DaemonPercent = new(comparison.SpreadBy(own, func(s lineSample) float64 { return 100 * s.daemon }))
			row.Wakeups = new(comparison.SpreadBy(own, func(s lineSample) float64 { return s.wakeups }))
		}
		rows[i] = row
	}
	return rows
}

// timesPeer returns nil if in some round the peer added nothing to divide by.
func timesPeer(own, peer, base []lineSample) *comparison.Spread {
	ratios := make([]float64, len(own))
	for round := range own {
		added := peer[round].addedTo(base[round]) * own[round].goodput() / peer[round].goodput()
		if added <= 0 {
			return nil
		}
		ratios[round] = own[round].addedTo(base[round]) / added
	}
	return new(comparison.SpreadOf(ratios))
}

func (r HomeRow) load() string {
	if r.Downloads == 0 {
		return "idle"
	}
	return fmt.Sprintf("%g Mbit/s × %d", r.LineMbps, r.Downloads)
}

func homeNotes(rows []HomeRow) (notes []string) {
	for _, row := range rows {
		if row.BusyPercent.Max >= saturatedPercent {
			notes = append(notes, fmt.Sprintf("%s, %s: the processor was full under %s, so its cost is understated.", Home, row.load(), row.Contender))
		}
	}
	return notes
}

func (r Result) writeHome(w io.Writer) {
	if len(r.Home) == 0 {
		return
	}
	fmt.Fprintf(w, "\nLinux %s under QEMU, %d × %g s. Percents are of a core that runs 10⁹ instructions a second.\n", r.HomeKernel, r.HomeRepeats, r.Seconds)
	fmt.Fprintln(w, "home\tload\tbusy %\tadded %\t× CAKE\tadded a packet\tacnsd's %\twake-ups/s\tMbit/s\tpackets/s\tresent/s\tRTT ms")
	for _, row := range r.Home {
		fmt.Fprintf(w, "%s\t%s\t%.2f\t%s\t%s\t%s\t%s\t%s\t%.1f\t%.0f\t%.0f\t%.0f\n", row.Contender, row.load(), row.BusyPercent.Median,
			row.AddedPercent.Text(2), row.TimesCAKE.TextOrDash(1), row.AddedInstructions.TextOrDash(0), row.DaemonPercent.TextOrDash(2),
			row.Wakeups.TextOrDash(0), row.Mbps.Median, row.Packets.Median, row.Retransmits.Median, row.RoundTripMS.Median)
	}
}
