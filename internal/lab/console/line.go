package console

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"acns/internal/lab/result"
)

// lineTables prints the cases that have a modem: their flows by direction and by
// entry, and then their UDP streams.
func lineTables(w io.Writer, cases []result.Case) {
	flows := [][]string{{"case", "flows", "Mbit/s", "use", "own median/mean/p99", "packets mean/p99", "resent", "Jain", "fetch ms", "modem use", "median/p99"}}
	streams := [][]string{{"case", "stream", "Mbit/s", "added median/p95/p99", "lost", "modem use", "median/p99"}}
	for _, c := range cases {
		for _, d := range c.Directions {
			modem := []string{percent(d.Modem.Use), times(d.Modem.Queue, d.Modem.Queue.Median, d.Modem.Queue.P99)}
			transfers, udp := groupsOf(c, d.Name)
			if len(transfers) > 0 {
				flows = append(flows, slices.Concat([]string{c.Name, d.Name}, flowCells(d.Summary), modem))
			}
			for _, g := range transfers {
				if len(transfers) > 1 {
					flows = append(flows, append([]string{"", "  " + g.Name}, flowCells(g.Summary)...))
				}
			}
			for _, g := range udp {
				s := g.Summary
				streams = append(streams, append([]string{
					c.Name, g.Name + ", " + d.Name, fixed(s.GoodputMbps, 2),
					times(s.AddedDelay, s.AddedDelay.Median, s.AddedDelay.P95, s.AddedDelay.P99), finePercent(s.Loss),
				}, modem...))
			}
		}
	}
	for _, rows := range [][][]string{flows, streams} {
		if len(rows) > 1 {
			fmt.Fprintln(w, render(padded(rows)))
		}
	}
}

// groupsOf returns the entries of one direction.
func groupsOf(c result.Case, direction string) (transfers, udp []result.Group) {
	for _, g := range c.Groups {
		switch i := slices.IndexFunc(c.Flows, func(f result.Flow) bool { return f.Group == g.Name }); {
		case i < 0 || c.Flows[i].Direction != direction:
		case c.Flows[i].Kind == result.UDP:
			udp = append(udp, g)
		default:
			transfers = append(transfers, g)
		}
	}
	return transfers, udp
}

func flowCells(s result.Summary) []string {
	return []string{
		fixed(s.GoodputMbps, 2), percent(s.Utilization),
		times(s.OwnDelay, s.OwnDelay.Median, s.OwnDelay.Mean, s.OwnDelay.P99), times(s.Delay, s.Delay.Mean, s.Delay.P99),
		finePercent(s.Resent), fixed(s.Jain, 3), times(s.Completion, s.Completion.Mean),
	}
}

// times joins figures of a distribution, or gives a dash for an empty one.
func times(of result.Distribution, ms ...float64) string {
	if of.Count == 0 {
		return "-"
	}
	words := make([]string, len(ms))
	for i, v := range ms {
		words[i] = fixed(v, 1)
	}
	return strings.Join(words, " / ")
}

func finePercent(v float64) string {
	if v == 0 {
		return "0"
	}
	return strconv.FormatFloat(100*v, 'f', 2, 64) + "%"
}

// padded fills short rows with dashes, which keeps the columns below them aligned.
func padded(rows [][]string) [][]string {
	for i, row := range rows {
		rows[i] = append(row, slices.Repeat([]string{"-"}, len(rows[0])-len(row))...)
	}
	return rows
}
