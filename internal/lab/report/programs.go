package report

import (
	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
)

const feltTitle = "What the users notice"

// programTable gives the figures of a case's video calls, players and pages.
func programTable(c result.Case) table {
	t := table{Title: feltTitle, Text: 1, Note: "A player's stalls count as frozen. All figures leave out the warm-up.", Head: []string{
		"Program", "Picture, Mbit/s", "Frozen, s", "Lost, %", "Median frame delay, ms", "p95 frame delay, ms", "Mean load time, ms", "Longest load time, ms",
	}}
	for _, g := range c.Groups {
		f := g.Felt
		if f == nil {
			continue
		}
		picture, frozen, lost := number(f.PictureMbps), number(f.FrozenS), absent
		if g.Kind == result.Page {
			picture, frozen = absent, absent
		}
		if g.Summary.Datagrams > 0 {
			lost = number(100 * g.Summary.Loss)
		}
		t.Rows = append(t.Rows, texts(g.Name, picture, frozen, lost, ifAny(f.FrameDelay, f.FrameDelay.Median), ifAny(f.FrameDelay, f.FrameDelay.P95),
			ifAny(f.LoadTime, f.LoadTime.Mean), ifAny(f.LoadTime, f.LoadTime.Max)))
	}
	return t.withoutEmptyColumns()
}

// feltStandings has a row for each figure that a user notices, and a column for each entrant.
func feltStandings(s comparison.Scenario, entrants []entrant) table {
	t := table{Title: feltTitle, Text: 1, Note: "The best median of each row is bold.", Head: []string{"Figure"}}
	for _, e := range entrants {
		t.Head = append(t.Head, e.Name)
	}
	for _, row := range s.FeltRows() {
		figure := column{of: func(e entrant) *comparison.Spread { return e.Felt(row.Name) }, higherBetter: row.HigherIsBetter, format: number}
		t.Rows = append(t.Rows, append(texts(row.Name), figure.cells(entrants)...))
	}
	return t
}
