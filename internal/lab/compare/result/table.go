package result

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
)

// WriteTable prints the comparison for a terminal.
func (c Comparison) WriteTable(out io.Writer) error {
	fmt.Fprintf(out, "%s\nMedian (least-most) of the runs, %d of each. Delays are the bottleneck's, in ms.\n\n", c.Machine, c.Repeats)
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "scenario\tcontender\tMbit/s\tof link\tmean delay\tmedian\tp99\tping\tdrops\talso")
	var remarks []string
	remark := func(who string, texts []string) {
		for _, text := range texts {
			if line := who + ": " + text; !slices.Contains(remarks, line) {
				remarks = append(remarks, line)
			}
		}
	}
	for _, s := range c.Scenarios {
		for _, e := range s.Contenders {
			remark(e.Name, e.Failures)
			remark(e.Name+" in "+s.Name, e.Notes)
			if e.Runs == 0 {
				fmt.Fprintf(w, "%s\t%s\t-\t-\t-\t-\t-\t-\t-\tnot measured\n", s.Name, e.Name)
				continue
			}
			fmt.Fprintf(w, "%s\t%s\t%s\t%.1f%%\t%s\t%.1f\t%s\t%.1f\t%s\t%s\n", s.Name, e.Name,
				e.GoodputMbps.Text(2), 100*e.GoodputMbps.Median/s.PayloadMbps, e.Delay.MeanMS.Text(1), e.Delay.MedianMS.Median,
				e.Delay.P99MS.Text(1), e.Ping.MedianMS.Median, e.Drops.Text(0), e.also())
		}
	}
	if len(remarks) > 0 {
		fmt.Fprintf(w, "\n%s\n", strings.Join(remarks, "\n"))
	}
	return w.Flush()
}

// also gives the figure that the scenario is about, beyond goodput and delay.
func (c Contender) also() string {
	switch n := len(c.FlowMbps); {
	case c.CompletionSeconds != nil:
		return "mean completion " + c.CompletionSeconds.Text(2) + " s"
	case c.JoinSeconds != nil:
		return fmt.Sprintf("share in %s s, peak delay %.0f", c.JoinSeconds.Text(1), c.Delay.MaxMS.Median)
	case n > 3:
		return fmt.Sprintf("Jain %.3f", c.Jain.Median)
	case n > 1:
		rates := make([]string, n)
		for i, f := range c.FlowMbps {
			rates[i] = fmt.Sprintf("%.2f", f.Median)
		}
		return strings.Join(rates, " : ") + " Mbit/s"
	}
	return ""
}
