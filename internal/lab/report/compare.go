package report

import (
	"fmt"
	"io"
	"maps"
	"slices"

	"gonum.org/v1/plot/plotter"

	"acns/internal/lab/result/comparison"
)

// Comparison writes the report of several contenders in the same scenarios.
func Comparison(w io.Writer, c comparison.Comparison) error {
	p := page{
		Title: "Side by side",
		Facts: []string{c.Machine, plural(c.Repeats, "run") + " of each"},
	}
	// A contender keeps its colour, also where a scenario lacks some of them.
	colours := map[string]colour{}
	for _, s := range c.Scenarios {
		var entrants []entrant
		for _, contender := range s.Contenders {
			if _, ok := colours[contender.Name]; !ok {
				colours[contender.Name] = nthColour(len(colours))
			}
			entrants = append(entrants, entrant{contender, colours[contender.Name]})
		}
		sec, err := comparedScenario(s, entrants)
		if err != nil {
			return fmt.Errorf("scenario %s: %w", s.Name, err)
		}
		p.Sections = append(p.Sections, sec)
	}
	return p.write(w)
}

type entrant struct {
	comparison.Contender
	colour colour
}

func comparedScenario(s comparison.Scenario, all []entrant) (section, error) {
	sec := section{
		Title: s.Name,
		Text:  s.Description,
		Facts: []string{fmt.Sprintf("%g s a run", s.Seconds), "at most " + number(s.PayloadMbps) + " Mbit/s of payload"},
	}
	failures := table{Title: "Runs that failed", Text: 2, Head: []string{"Contender", "Why"}}
	var measured []entrant
	for _, e := range all {
		for _, why := range e.Failures {
			failures.Rows = append(failures.Rows, texts(e.Name, why))
		}
		for _, note := range e.Notes {
			sec.Warnings = append(sec.Warnings, e.Name+": "+note)
		}
		if e.Runs > 0 {
			measured = append(measured, e)
		}
	}
	if n := len(failures.Rows); n > 0 {
		sec.Verdict = cell{Text: plural(n, "run") + " failed", Class: "missed"}
	}
	sec.Tables = []table{feltStandings(s, all), standings(all), failures}

	charts := []chart{
		tradeOff(measured, s.PayloadMbps),
		distribution("Queueing delay of the flows' packets", measured, func(e entrant) comparison.Delay { return e.Delay }),
	}
	if !slices.ContainsFunc(measured, func(e entrant) bool { return e.Line != nil }) {
		charts = append(charts, distribution("Queueing delay of a ping", measured, func(e entrant) comparison.Delay { return e.Ping }))
	}
	if slices.ContainsFunc(measured, func(e entrant) bool { return len(e.FlowMbps) > 1 }) {
		charts = append(charts, flowShares(measured))
	}
	if slices.ContainsFunc(measured, func(e entrant) bool { return len(e.Transfers) > 0 }) {
		charts = append(charts, completionBySize(measured), completionSpread(measured))
	}
	err := sec.draw(charts...)
	return sec, err
}

// column is one figure of the standings. of returns nil where it does not apply.
type column struct {
	head         string
	of           func(entrant) *comparison.Spread
	higherBetter bool
	format       func(float64) string
}

var columns = []column{
	{"Goodput, Mbit/s", func(e entrant) *comparison.Spread { return &e.GoodputMbps }, true, number},
	{"Mean delay, ms", func(e entrant) *comparison.Spread { return &e.Delay.MeanMS }, false, number},
	{"Median delay, ms", func(e entrant) *comparison.Spread { return &e.Delay.MedianMS }, false, number},
	{"p99 delay, ms", func(e entrant) *comparison.Spread { return &e.Delay.P99MS }, false, number},
	{"Median ping delay, ms", ping, false, number},
	{"Drops", func(e entrant) *comparison.Spread { return &e.Drops }, false, whole},
	{"Retransmits", onLine(func(l *comparison.Line) *comparison.Spread { return &l.Retransmits }), false, whole},
	{"The call's p99 delay, ms", onLine(func(l *comparison.Line) *comparison.Spread { return l.CallP99MS }), false, number},
	{"The call's loss, %", onLine(func(l *comparison.Line) *comparison.Spread { return l.CallLossPercent }), false, number},
	{"Jain index", fairness, true, thousandths},
	{"Mean completion, s", func(e entrant) *comparison.Spread { return e.CompletionSeconds }, false, number},
	{"Time to share, s", func(e entrant) *comparison.Spread { return e.JoinSeconds }, false, number},
}

func ping(e entrant) *comparison.Spread {
	if e.Line != nil {
		return nil
	}
	return &e.Ping.MedianMS
}

func onLine(of func(*comparison.Line) *comparison.Spread) func(entrant) *comparison.Spread {
	return func(e entrant) *comparison.Spread {
		if e.Line == nil {
			return nil
		}
		return of(e.Line)
	}
}

func fairness(e entrant) *comparison.Spread {
	if len(e.FlowMbps) < 2 {
		return nil
	}
	return &e.Jain
}

func standings(entrants []entrant) table {
	t := table{
		Note: "The median run, with the least and the most below it. The best median of each column is bold. Warm-up is left out.",
		Text: 1,
		Head: []string{"Contender"},
	}
	for _, e := range entrants {
		t.Rows = append(t.Rows, []cell{{Text: e.Name, Swatch: e.colour}})
	}
	for _, c := range columns {
		cells := c.cells(entrants)
		if cells == nil {
			continue
		}
		t.Head = append(t.Head, c.head)
		for i, entry := range cells {
			t.Rows[i] = append(t.Rows[i], entry)
		}
	}
	return t
}

// cells returns the figure of each entrant, with the best marked, or nil if none has it.
func (c column) cells(entrants []entrant) []cell {
	var medians []float64
	cells := make([]cell, len(entrants))
	for i, e := range entrants {
		cells[i].Text = absent
		if s := c.of(e); s != nil && e.Runs > 0 {
			medians = append(medians, s.Median)
			cells[i].Text = c.format(s.Median)
			if s.Min != s.Max {
				cells[i].Detail = c.format(s.Min) + "–" + c.format(s.Max)
			}
		}
	}
	if len(medians) == 0 {
		return nil
	}
	best := slices.Min(medians)
	if c.higherBetter {
		best = slices.Max(medians)
	}
	for i := range cells {
		if cells[i].Text == c.format(best) {
			cells[i].Class = "best"
		}
	}
	return cells
}

func tradeOff(entrants []entrant, payloadMbps float64) chart {
	c := chart{
		title: "Throughput against delay",
		note:  "Up and to the left is better. The bars span the runs.",
		x:     axis{label: "mean queueing delay, ms", log: true},
		y:     axis{label: "goodput, Mbit/s", reach: payloadMbps * 1.05, cropped: true},
	}
	for _, e := range entrants {
		x, y := e.Delay.MeanMS, e.GoodputMbps
		c.layers = append(c.layers,
			layer{colour: e.colour, points: plotter.XYs{{X: x.Min, Y: y.Median}, {X: x.Max, Y: y.Median}}},
			layer{colour: e.colour, points: plotter.XYs{{X: x.Median, Y: y.Min}, {X: x.Median, Y: y.Max}}},
			layer{name: e.Name, colour: e.colour, shape: dots, points: plotter.XYs{{X: x.Median, Y: y.Median}}})
	}
	c.levels = []level{{"link's payload rate", payloadMbps}}
	return c
}

func distribution(title string, entrants []entrant, of func(entrant) comparison.Delay) chart {
	c := chart{
		title: title,
		note:  "All runs together. Further left is better.",
		x:     axis{label: "delay, ms", log: true},
		y:     axis{label: "% of packets at or below", reach: 100},
	}
	for _, e := range entrants {
		l := layer{name: e.Name, colour: e.colour}
		for _, p := range of(e).CDF {
			l.points = append(l.points, plotter.XY{X: p.MS, Y: 100 * p.Fraction})
		}
		c.layers = append(c.layers, l)
	}
	return c
}

// addRow gives the entrant a row of its own in c, with a dot and a bar for each spread.
func (c *chart) addRow(e entrant, spreads ...comparison.Spread) {
	row := float64(len(c.y.rows))
	c.y.rows = append(c.y.rows, e.Name)
	for i, s := range spreads {
		y := row + 0.6*((float64(i)+0.5)/float64(len(spreads))-0.5) // so that equal ones do not hide each other
		c.layers = append(c.layers,
			layer{colour: e.colour, points: plotter.XYs{{X: s.Min, Y: y}, {X: s.Max, Y: y}}},
			layer{colour: e.colour, shape: dots, points: plotter.XYs{{X: s.Median, Y: y}}})
	}
}

func flowShares(entrants []entrant) chart {
	c := chart{title: "Goodput of each flow", note: "A dot for each flow. The bars span the runs.", x: axis{label: "goodput, Mbit/s"}}
	for _, e := range entrants {
		c.addRow(e, e.FlowMbps...)
	}
	return c
}

func completionSpread(entrants []entrant) chart {
	c := chart{title: "Mean completion time", note: "Further left is better. The bars span the runs.", x: axis{label: "seconds"}}
	for _, e := range entrants {
		if e.CompletionSeconds != nil {
			c.addRow(e, *e.CompletionSeconds)
		}
	}
	return c
}

func completionBySize(entrants []entrant) chart {
	c := chart{
		title: "Completion time by size",
		note:  "A dot for each transfer, and a line through the means. Lower is better.",
		x:     axis{label: "size, kB"},
		y:     axis{label: "seconds"},
	}
	for _, e := range entrants {
		each := layer{colour: e.colour, shape: dots}
		times := map[int64][]float64{}
		for _, t := range e.Transfers {
			each.points = append(each.points, plotter.XY{X: float64(t.Bytes) / 1e3, Y: t.Seconds})
			times[t.Bytes] = append(times[t.Bytes], t.Seconds)
		}
		means := layer{name: e.Name, colour: e.colour}
		for _, size := range slices.Sorted(maps.Keys(times)) {
			means.points = append(means.points, plotter.XY{X: float64(size) / 1e3, Y: mean(times[size])})
		}
		c.layers = append(c.layers, means, each)
	}
	return c
}
