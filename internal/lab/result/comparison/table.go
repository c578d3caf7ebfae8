package comparison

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
	var remarks []string
	remark := func(who string, texts []string) {
		for _, text := range texts {
			if line := who + ": " + text; !slices.Contains(remarks, line) {
				remarks = append(remarks, line)
			}
		}
	}
	previous := ""
	for _, s := range c.Scenarios {
		head, cells := "median\tp99\tping\tdrops", Contender.pathCells
		if slices.ContainsFunc(s.Contenders, func(e Contender) bool { return e.Line != nil }) {
			head, cells = "p99\town median\tretransmits\tresent %\tcall p99\tcall lost %", Contender.lineCells
		}
		if head != previous {
			if previous != "" {
				fmt.Fprintln(w)
			}
			fmt.Fprintf(w, "scenario\tcontender\tMbit/s\tof link\tmean delay\t%s\talso\n", head)
			previous = head
		}
		for _, e := range s.Contenders {
			remark(e.Name, e.Failures)
			remark(e.Name+" in "+s.Name, e.Notes)
			if e.Runs == 0 {
				fmt.Fprintf(w, "%s\t%s\t%snot measured\n", s.Name, e.Name, strings.Repeat("-\t", 4+strings.Count(head, "\t")))
				continue
			}
			fmt.Fprintf(w, "%s\t%s\t%s\t%.1f%%\t%s\t%s\n", s.Name, e.Name,
				e.GoodputMbps.Text(2), 100*e.GoodputMbps.Median/s.PayloadMbps, e.Delay.MeanMS.Text(1), cells(e))
		}
	}
	for _, s := range c.Scenarios {
		s.writeFelt(w)
	}
	if len(remarks) > 0 {
		fmt.Fprintf(w, "\n%s\n", strings.Join(remarks, "\n"))
	}
	return w.Flush()
}

func (c Contender) pathCells() string {
	return fmt.Sprintf("%.1f\t%s\t%.1f\t%s\t%s", c.Delay.MedianMS.Median, c.Delay.P99MS.Text(1), c.Ping.MedianMS.Median, c.Drops.Text(0), c.also())
}

func (c Contender) lineCells() string {
	l := c.Line
	var entries []string
	for _, e := range l.Entries {
		if e.CompletionMS != nil {
			entries = append(entries, fmt.Sprintf("%s %.0f ms", e.Name, e.CompletionMS.Median))
		} else if len(l.Entries) > 1 && len(l.Felt) == 0 {
			entries = append(entries, fmt.Sprintf("%s %.2f Mbit/s", e.Name, e.GoodputMbps.Median))
		}
	}
	if len(entries) == 0 {
		entries = []string{c.also()}
	}
	return fmt.Sprintf("%s\t%.1f\t%s\t%.2f\t%s\t%s\t%s", c.Delay.P99MS.Text(1), l.OwnDelay.MedianMS.Median, l.Retransmits.Text(0),
		l.ResentPercent.Median, l.CallP99MS.TextOrDash(1), l.CallLossPercent.TextOrDash(2), strings.Join(entries, ", "))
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
