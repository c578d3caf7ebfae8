package console

import (
	"fmt"
	"io"
	"slices"

	"acns/internal/lab/result"
)

// programTable prints what the users of the cases' video calls, players and pages noticed.
func programTable(w io.Writer, cases []result.Case) {
	rows := [][]string{{"case", "program", "picture Mbit/s", "frozen s", "lost", "frame median/p95", "load mean/max"}}
	for _, c := range cases {
		for _, g := range c.Groups {
			f := g.Felt
			if f == nil {
				continue
			}
			picture, frozen, lost := fixed(f.PictureMbps, 2), fixed(f.FrozenS, 2), "-"
			if g.Kind == result.Page {
				picture, frozen = "-", "-"
			}
			if g.Summary.Datagrams > 0 {
				lost = finePercent(g.Summary.Loss)
			}
			rows = append(rows, []string{
				c.Name, g.Name, picture, frozen, lost,
				times(f.FrameDelay, f.FrameDelay.Median, f.FrameDelay.P95), times(f.LoadTime, f.LoadTime.Mean, f.LoadTime.Max),
			})
		}
	}
	if len(rows) > 1 {
		fmt.Fprintln(w, render(rows))
	}
}

// FeltSideBySide prints a row for each figure that a user notices, and a column under each
// heading for the cases.
func FeltSideBySide(w io.Writer, headings []string, cases []result.Case) {
	rows := [][]string{append([]string{""}, headings...)}
	for column, c := range cases {
		for _, f := range result.FeltFigures(c.Groups) {
			i := slices.IndexFunc(rows, func(row []string) bool { return row[0] == f.Name })
			if i < 0 {
				i, rows = len(rows), append(rows, []string{f.Name})
			}
			padded(rows)[i][1+column] = fixed(f.Value, result.Decimals(f.Value))
		}
	}
	fmt.Fprintln(w, render(rows))
}
