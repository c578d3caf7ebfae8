package soak

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"
)

func writeProgress(w io.Writer, elapsed time.Duration, t Traffic, daemons []Series) {
	line := fmt.Sprintf("%7s  %d transfers, %d failed", elapsed.Round(time.Second), t.Completed, t.Failed)
	for _, d := range daemons {
		r := d.Readings[len(d.Readings)-1]
		line += fmt.Sprintf("; %s %.1f MB, %d fds, %d tracked", d.Name, float64(r.HeapBytes)/1e6, r.Descriptors, r.Tracked)
	}
	fmt.Fprintln(w, line)
}

// WriteTable prints the result for a terminal.
func (r Result) WriteTable(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	t := r.Traffic
	fmt.Fprintf(w, "%s\n%.0f s on the %s dataplane: %d transfers completed, %d reset on purpose, %d failed; %d UDP flows; %.0f MB on one long connection.\n",
		r.Machine, r.Seconds, r.Dataplane, t.Completed, t.Reset, t.Failed, t.UDPFlows, float64(t.LongBytes)/1e6)
	for _, why := range r.Missed {
		fmt.Fprintln(w, "A reading was missed", why)
	}
	fmt.Fprintln(w, "\ndaemon\tquantity\tearly\tlate\tpeak\tmay grow by\tverdict")
	for _, t := range r.Trends {
		verdict := "flat"
		if !t.Flat {
			verdict = "GROWING"
		}
		fmt.Fprintf(w, "%s\t%s\t%.0f\t%.0f\t%.0f\t%.0f\t%s\n", t.Daemon, t.Quantity, t.Early, t.Late, t.Peak, t.Allowed, verdict)
	}
	return w.Flush()
}
