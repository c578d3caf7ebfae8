package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"acns/internal/lab/result"
)

// Runs writes the report of one or more scenarios' runs.
func Runs(w io.Writer, title string, results []result.Result) error {
	p := page{Title: title}
	index := table{Text: 3, Head: []string{"Scenario", "Targets", "What it runs"}}
	var targets []result.Target
	for _, r := range results {
		sections, err := runSections(r, len(results) > 1)
		if err != nil {
			return fmt.Errorf("scenario %s: %w", r.Scenario, err)
		}
		p.Sections = append(p.Sections, sections...)
		targets = append(targets, r.Targets...)
		index.Rows = append(index.Rows, []cell{{Text: r.Scenario}, verdict(r.Targets), {Text: r.Description}})
		for _, fact := range machineFacts(r.Machine) {
			if !slices.Contains(p.Facts, fact) {
				p.Facts = append(p.Facts, fact)
			}
		}
	}
	p.Verdict = verdict(targets)
	if len(results) > 0 {
		p.Facts = append(p.Facts, results[0].Started.UTC().Format("2006-01-02 15:04 UTC"))
	}
	if len(results) > 1 {
		p.Tables = []table{index}
	}
	return p.write(w)
}

func machineFacts(m result.Machine) []string {
	return []string{
		"Linux " + m.Kernel,
		strings.TrimPrefix(m.CPU+", "+plural(m.Cores, "core"), ", "),
		m.DelayLine + " delay line",
	}
}

func verdict(targets []result.Target) cell {
	missed := 0
	for _, t := range targets {
		if !t.Met {
			missed++
		}
	}
	switch {
	case len(targets) == 0:
		return cell{}
	case missed > 0:
		return cell{Text: fmt.Sprintf("%d of %s missed", missed, plural(len(targets), "target")), Class: "missed"}
	}
	return cell{Text: plural(len(targets), "target") + " met", Class: "met"}
}

// runSections returns a run's summary, and then a section for each case. In a
// report of many runs, their titles carry the scenario's name.
func runSections(r result.Result, many bool) ([]section, error) {
	summary := section{Title: "Summary", Text: r.Description, Tables: []table{targetTable(r.Targets), summaryTable(r.Cases)}}
	if many {
		summary.Title, summary.Verdict = r.Scenario, verdict(r.Targets)
	}
	if len(r.Cases) > 1 {
		if err := summary.draw(casesSideBySide(r.Cases)...); err != nil {
			return nil, err
		}
	}
	sections := []section{summary}
	for _, c := range r.Cases {
		groups := groupFlows(c.Flows)
		s := section{Title: c.Name, Facts: setupFacts(c.Setup), Warnings: c.Warnings, Tables: []table{flowTable(groups)}}
		if many {
			s.Title, s.Minor = r.Scenario+": "+c.Name, true
		}
		if len(c.Directions) > 0 {
			s.Tables = append(s.Tables, entryTable(c))
		}
		s.Tables = append(s.Tables, programTable(c))
		if err := s.draw(slices.Concat(modemCharts(c), overTime(c, groups))...); err != nil {
			return nil, err
		}
		sections = append(sections, s)
	}
	return sections, nil
}

func setupFacts(s result.Setup) []string {
	queue := "queue: " + s.Queue
	if s.Law != "" {
		queue += ", " + s.Law + " law, " + s.Dataplane
	}
	facts := []string{
		queue,
		fmt.Sprintf("%g Mbit/s", s.RateMbps),
		fmt.Sprintf("%g ms RTT", s.RTTMS),
		fmt.Sprintf("%g kB buffer", float64(s.BufferBytes)/1e3),
		fmt.Sprintf("%g s, of which %g s warm-up", s.DurationS, s.WarmupS),
	}
	if s.LossPercent > 0 {
		facts = append(facts, fmt.Sprintf("%g%% random loss", s.LossPercent))
	}
	return facts
}

func targetTable(targets []result.Target) table {
	t := table{Title: "Targets", Text: 1, Head: []string{"What", "Goal", "Measured", "Outcome"}}
	for _, target := range targets {
		// Enough figures that a near miss does not read as the goal itself.
		row := texts(target.Name, target.Goal, strconv.FormatFloat(result.Round(target.Measured), 'f', -1, 64))
		if target.Problem != "" {
			row[0].Detail, row[2].Text = target.Problem, absent
		}
		outcome := cell{Text: "✗ missed", Class: "missed"}
		if target.Met {
			outcome = cell{Text: "✓ met", Class: "met"}
		}
		t.Rows = append(t.Rows, append(row, outcome))
	}
	return t
}

// ifAny gives a figure of a distribution, unless that is empty.
func ifAny(d result.Distribution, v float64) string {
	if d.Count == 0 {
		return absent
	}
	return number(v)
}

func summaryTable(cases []result.Case) table {
	t := table{
		Title: "Figures",
		Note:  "Rates and queueing delays leave out the warm-up. Counts cover the whole run.",
		Text:  1,
		Head: []string{
			"Case", "Goodput, Mbit/s", "Link used, %", "Median delay, ms", "p99 delay, ms", "Median ping delay, ms",
			"Drops", "Retransmits", "Jain index", "Mean completion, ms",
		},
	}
	for i, c := range cases {
		s := c.Summary
		jain := absent
		if s.Jain > 0 {
			jain = thousandths(s.Jain)
		}
		row := texts(c.Name, number(s.GoodputMbps), number(100*s.Utilization),
			ifAny(s.Delay, s.Delay.Median), ifAny(s.Delay, s.Delay.P99), ifAny(s.ProbeDelay, s.ProbeDelay.Median),
			whole(float64(s.QueueDrops+s.RouterDrops)), whole(float64(s.Retransmits)), jain, ifAny(s.Completion, s.Completion.Mean))
		row[0].Swatch = nthColour(i)
		if s.Unfinished > 0 {
			row[len(row)-1].Detail = fmt.Sprintf("%d unfinished", s.Unfinished)
		}
		t.Rows = append(t.Rows, row)
	}
	return t.withoutEmptyColumns()
}

// group is the flows that share a row of the table and a line of the charts.
type group struct {
	name   string
	colour colour
	flows  []result.Flow
}

// groupFlows gives each flow a group of its own while the colours last, and
// otherwise makes one of each entry of the scenario.
func groupFlows(flows []result.Flow) []group {
	var groups []group
	for _, f := range flows {
		name := f.Name
		if len(flows) > len(palette) {
			name = cmp.Or(f.Group, f.Kind)
		}
		i := slices.IndexFunc(groups, func(g group) bool { return g.name == name })
		if i < 0 {
			i = len(groups)
			groups = append(groups, group{name: name, colour: nthColour(i)})
		}
		groups[i].flows = append(groups[i].flows, f)
	}
	return groups
}

func (g group) label() string {
	if len(g.flows) > 1 {
		return fmt.Sprintf("%s × %d", g.name, len(g.flows))
	}
	return g.name
}

// each is a cell with the mean and the range of a figure, over the flows that have it.
func (g group) each(figure func(result.Flow) (v float64, ok bool)) cell {
	var values []float64
	for _, f := range g.flows {
		if v, ok := figure(f); ok {
			values = append(values, v)
		}
	}
	c := cell{Text: number(mean(values))}
	if len(values) > 1 {
		c.Detail = number(slices.Min(values)) + "–" + number(slices.Max(values))
	}
	return c
}

func flowTable(groups []group) table {
	t := table{Text: 2, Head: []string{
		"Flow", "Sender", "DSCP", "Goodput, Mbit/s", "Share, %", "Median delay, ms", "RTT, ms", "Completion, ms",
		"Retransmits", "Datagrams lost",
	}}
	for _, g := range groups {
		first := g.flows[0]
		var retransmits, sent, lost float64
		for _, f := range g.flows {
			retransmits, sent, lost = retransmits+float64(f.Retransmits), sent+float64(f.Sent), lost+float64(f.Lost)
		}
		sender, losses := first.Variant+" ("+first.Sender+")", texts(whole(retransmits), absent)
		switch datagrams := texts(absent, whole(lost)+" of "+whole(sent)); first.Kind {
		case result.UDP:
			sender, losses = "UDP", datagrams
		case result.VideoCall:
			losses = datagrams
		case result.Torrent:
			losses = texts(absent, absent)
		}
		t.Rows = append(t.Rows, append([]cell{
			{Text: g.label(), Swatch: g.colour}, {Text: sender}, {Text: strconv.Itoa(int(first.DSCP))},
			g.each(func(f result.Flow) (float64, bool) { return f.GoodputMbps, true }),
			g.each(func(f result.Flow) (float64, bool) { return 100 * f.Share, true }),
			g.each(func(f result.Flow) (float64, bool) { return f.Delay.Median, f.Delay.Count > 0 }),
			g.each(func(f result.Flow) (float64, bool) { return f.RTTMS, f.RTTMS > 0 }),
			g.each(func(f result.Flow) (float64, bool) { return f.CompletionMS, f.CompletionMS > 0 }),
		}, losses...))
		if len(g.flows) > 1 {
			t.Note = "A row of several flows gives their mean, with the least and the most below it, and their total losses."
		}
	}
	return t.withoutEmptyColumns()
}
