package bench

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
)

// WriteTable prints the result for a terminal.
func (r Result) WriteTable(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if r.hasNative() {
		fmt.Fprintf(w, "%s\nMedian (least-most) of %d × %g s; ratios are to the baseline of the same round.\n", r.Machine, r.Repeats, r.Seconds)
	}
	writeThroughput(w, "router", r.Throughput)
	writeThroughput(w, "steering", r.Steered)
	const nearlyAll = 0.95
	if slices.ContainsFunc(slices.Concat(r.Throughput, r.Steered), func(row ThroughputRow) bool { return row.Seen != nil && row.Seen.Median < nearlyAll }) {
		fmt.Fprintln(w, "Where seen is below 1, the rest passed acnsd by, and the ratio overstates what it can govern.")
	}
	writeThroughput(w, "host", r.Agent)
	if len(r.Latency) > 0 {
		fmt.Fprintln(w, "\nidle link\tround trip µs\tp99 µs\tadded µs\tratio")
	}
	for _, row := range r.Latency {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n",
			row.Contender, row.MedianUS.Text(0), row.P99US.Text(0), row.AddedUS.Text(0), row.Ratio.Text(2))
	}
	writeFlows(w, "many flows", r.Flows)
	writeFlows(w, "many steered", r.SteeredFlows)
	writeGigabit(w, Gigabit, r.Gigabit)
	writeGigabit(w, Crowd, r.Crowd)
	if len(r.Gigabit)+len(r.Crowd) > 0 {
		explainGoverned(w)
	}
	r.writeHome(w)
	for _, note := range r.Notes {
		fmt.Fprintln(w, note)
	}
	return w.Flush()
}

func writeFlows(w io.Writer, title string, rows []FlowRow) {
	if len(rows) > 0 {
		fmt.Fprintf(w, "\n%s\tflows\ttracked\tkpackets/s\tratio\tns a packet\tadded ns\tgrowth\tbytes a flow\n", title)
	}
	for _, row := range rows {
		fmt.Fprintf(w, "%s\t%d\t%d\t%.0f\t%s\t%.0f\t%s\t%s\t%s\n", row.Contender, row.Flows, row.Tracked, row.Kpps.Median,
			row.Ratio.Text(2), row.PacketNS.Median, row.AddedNS.Text(0), row.Growth.Text(2), row.BytesPerFlow.TextOrDash(0))
	}
}

func writeThroughput(w io.Writer, title string, rows []ThroughputRow) {
	if len(rows) > 0 {
		fmt.Fprintf(w, "\n%s\toffloads\tGbit/s\tkpackets/s\tratio\tcores\tacnsd's\tretransmits\tseen\n", title)
	}
	for _, row := range rows {
		offloads := "off"
		if row.Offloads {
			offloads = "on"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%.0f\t%s\t%.2f\t%.2f\t%s\t%s\n", row.Contender, offloads, row.Gbps.Text(2), row.Kpps.Median,
			row.Ratio.Text(2), row.Cores.Median, row.DaemonCores.Median, row.Retransmits.Text(0), row.Seen.TextOrDash(2))
	}
}
