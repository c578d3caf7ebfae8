// Package console shows the lab's progress and results in a terminal.
package console

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"acns/internal/lab/result"
)

// render returns tab-separated rows as aligned columns.
func render(rows [][]string) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(w, "  "+strings.TrimRight(strings.Join(row, "\t"), "\t"))
	}
	_ = w.Flush() // a strings.Builder takes everything
	return b.String()
}

// Result prints a row for each case, then the flows, targets and warnings.
func Result(w io.Writer, r *result.Result) {
	fmt.Fprintf(w, "%s: %s\n\n", r.Scenario, r.Description)
	lines := slices.DeleteFunc(slices.Clone(r.Cases), func(c result.Case) bool { return len(c.Directions) == 0 })
	paths := slices.DeleteFunc(slices.Clone(r.Cases), func(c result.Case) bool { return len(c.Directions) > 0 })
	if len(paths) > 0 {
		pathTables(w, paths)
	}
	if len(lines) > 0 {
		lineTables(w, lines)
	}
	programTable(w, r.Cases)
	if len(r.Targets) > 0 {
		fmt.Fprintln(w, render(targetRows("", r.Targets)))
	}
	Warnings(w, r)
}

// pathTables prints the cases that have no modem.
func pathTables(w io.Writer, cases []result.Case) {
	rows := [][]string{{"case", "Mbit/s", "of link", "delay mean", "median", "p99", "max ms", "drops", "retrans", "Jain", "freeze", "fallback"}}
	for _, c := range cases {
		s := c.Summary
		rows = append(rows, []string{
			c.Name, fixed(s.GoodputMbps, 2), percent(s.Utilization),
			fixed(s.Delay.Mean, 1), fixed(s.Delay.Median, 1), fixed(s.Delay.P99, 1), fixed(s.Delay.Max, 1),
			count(s.QueueDrops + s.RouterDrops), count(s.Retransmits), fixed(s.Jain, 3),
			count(s.Commands.Freeze), count(s.Commands.Fallback),
		})
	}
	fmt.Fprintln(w, render(rows))

	rows = nil
	for _, c := range cases {
		if len(c.Flows) > 1 {
			rows = append(rows, []string{c.Name + ":", describeFlows(c)})
		}
	}
	if len(rows) > 0 {
		fmt.Fprintln(w, render(rows))
	}
}

// describeFlows gives the gist of each of the case's entries.
func describeFlows(c result.Case) string {
	const listed = 4 // more flows than this are given as a range
	var parts []string
	for flows := c.Flows; len(flows) > 0; {
		n := slices.IndexFunc(flows, func(f result.Flow) bool { return f.Group != flows[0].Group })
		if n < 0 {
			n = len(flows)
		}
		first, unit, decimals := flows[0], " Mbit/s", 2
		values := make([]float64, n)
		for i, f := range flows[:n] {
			if values[i] = f.GoodputMbps; f.Kind == result.Sized {
				values[i], unit, decimals = f.CompletionMS, " ms", 0
			}
		}
		separator := " "
		if n > listed {
			unit += " (mean " + fixed(result.Mean(values), decimals) + ")"
			values, separator = []float64{slices.Min(values), slices.Max(values)}, " to "
		}
		words := make([]string, len(values))
		for i, v := range values {
			words[i] = fixed(v, decimals)
		}
		if first.Kind == result.UDP {
			unit += fmt.Sprintf(" (%d of %d lost)", first.Lost, first.Sent)
		}
		parts, flows = append(parts, first.Group+" "+strings.Join(words, separator)+unit), flows[n:]
	}
	return strings.Join(parts, ", ")
}

func targetRows(prefix string, targets []result.Target) [][]string {
	var rows [][]string
	for _, t := range targets {
		verdict := "MISSED"
		if t.Goal == "" {
			verdict = ""
		} else if t.Met {
			verdict = "met"
		}
		measured := strconv.FormatFloat(t.Measured, 'g', 4, 64)
		if t.Measured >= 1e4 {
			measured = fixed(t.Measured, 0)
		}
		rows = append(rows, []string{verdict, prefix + t.Name, cmp.Or(t.Problem, measured), t.Goal})
	}
	return rows
}

// Warnings prints what makes a result's figures doubtful.
func Warnings(w io.Writer, r *result.Result) {
	printed := false
	for _, c := range r.Cases {
		for _, warning := range c.Warnings {
			fmt.Fprintf(w, "  warning, %s: %s\n", c.Name, warning)
			printed = true
		}
	}
	if printed {
		fmt.Fprintln(w)
	}
}

// Tally prints how many targets were met, and returns how many were missed.
// It repeats those that were missed if there are several results.
func Tally(w io.Writer, results []result.Result) int {
	var rows [][]string
	total := 0
	for _, r := range results {
		goals := slices.DeleteFunc(slices.Clone(r.Targets), func(t result.Target) bool { return t.Goal == "" })
		total += len(goals)
		rows = append(rows, targetRows(r.Scenario+", ", slices.DeleteFunc(goals, func(t result.Target) bool { return t.Met }))...)
	}
	if total > 0 {
		fmt.Fprintf(w, "%d of %d targets met.\n", total-len(rows), total)
	}
	if len(results) > 1 {
		fmt.Fprint(w, render(rows))
	}
	return len(rows)
}

// SideBySide prints a column under each heading for the cases, which must have
// the same flows.
func SideBySide(w io.Writer, headings []string, cases []result.Case) {
	rows := [][]string{append([]string{""}, headings...)}
	add := func(name string, cell func(result.Case) string) {
		row := []string{name}
		for _, c := range cases {
			row = append(row, cell(c))
		}
		rows = append(rows, row)
	}
	add("goodput", func(c result.Case) string { return fixed(c.Summary.GoodputMbps, 2) + " Mbit/s" })
	add("queueing delay, median", func(c result.Case) string { return fixed(c.Summary.Delay.Median, 1) + " ms" })
	add("queueing delay, p99", func(c result.Case) string { return fixed(c.Summary.Delay.P99, 1) + " ms" })
	add("drops", func(c result.Case) string { return count(c.Summary.QueueDrops + c.Summary.RouterDrops) })
	add("retransmits", func(c result.Case) string { return count(c.Summary.Retransmits) })
	add("the call's added delay, p99", func(c result.Case) string { return fixed(c.Summary.AddedDelay.P99, 1) + " ms" })
	for i, f := range cases[0].Flows {
		if f.Kind == result.UDP {
			continue
		}
		add(fmt.Sprintf("share of DSCP %d", f.DSCP), func(c result.Case) string { return percent(c.Flows[i].Share) })
	}
	fmt.Fprintln(w, render(rows))
}

func fixed(v float64, decimals int) string { return strconv.FormatFloat(v, 'f', decimals, 64) }
func percent(v float64) string             { return fixed(100*v, 1) + "%" }
func count(n uint64) string                { return strconv.FormatUint(n, 10) }
