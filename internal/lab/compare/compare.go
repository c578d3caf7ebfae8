// Package compare runs the same traffic under ACNS and under what a user would
// otherwise choose, and sweeps ACNS over a grid of paths.
package compare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/scenario"
)

const maxRepeats = 100

// Options say what to compare.
type Options struct {
	Scenarios, Contenders []string
	Repeats               int
	// Duration, if not zero, replaces that of the scenarios with steady traffic.
	Duration time.Duration
	// Set changes every run, as scenario.Adjustments.Set does.
	Set      []string
	Progress io.Writer
}

// DefaultOptions returns the whole comparison.
func DefaultOptions() Options {
	o := Options{Contenders: []string{"acns", "cubic", "bbr", "fifo", "cake", "fq_codel"}, Repeats: 3, Progress: io.Discard}
	for _, s := range settings {
		o.Scenarios = append(o.Scenarios, s.name)
	}
	o.Scenarios = append(o.Scenarios, defaultLines...)
	return o
}

// plan is the runs of a comparison, repeat after repeat, so that drift touches
// all contenders alike and an interrupted comparison has some runs of each.
type plan struct {
	settings   []setting
	contenders []contender
	cases      []scenario.Case
	places     []place // of each case
	absent     map[place]error
}

type place struct{ setting, contender int }

func (o Options) plan(v Venue) (p plan, err error) {
	if o.Repeats < 1 || o.Repeats > maxRepeats {
		return p, fmt.Errorf("%d repeats: there may be from 1 to %d", o.Repeats, maxRepeats)
	}
	if p.settings, err = chooseSettings(o.Scenarios); err != nil {
		return p, err
	}
	if p.contenders, err = choose("contender", o.Contenders, contenders, func(c contender) string { return c.name }); err != nil {
		return p, err
	}
	p.absent = map[place]error{}
	var why error // there may be nothing to run
	for repeat := range o.Repeats {
		for si := range p.settings {
			s := &p.settings[si]
			if o.Duration != 0 && !s.scripted {
				s.duration = o.Duration
			}
			for ci, c := range p.contenders {
				if !c.enters(*s) {
					continue
				}
				trial, err := s.trial(c, repeat, o.Set)
				if err != nil && !errors.Is(err, scenario.ErrNeedsRate) {
					return p, err
				}
				at := place{si, ci}
				if repeat == 0 {
					p.absent[at] = cmp.Or(err, v.lacks(trial))
					why = cmp.Or(why, p.absent[at])
				}
				if p.absent[at] == nil {
					p.cases, p.places = append(p.cases, trial), append(p.places, at)
				}
			}
		}
	}
	if len(p.cases) == 0 {
		return p, cmp.Or(why, errors.New("nothing to run: cubic and bbr contend only on the paths, and fifo only with a modem"))
	}
	return p, nil
}

// Run runs a comparison. A run that fails is named in the result, and is also
// an error; a contender that the venue lacks is only named. With an error the
// result holds the runs that had ended.
func Run(ctx context.Context, v Venue, o Options) (comparison.Comparison, error) {
	p, err := o.plan(v)
	if err != nil {
		return comparison.Comparison{}, err
	}
	outcomes := map[place][]Outcome{}
	err = runAll(ctx, v, p.cases, o.Progress, func(i int, out Outcome) {
		outcomes[p.places[i]] = append(outcomes[p.places[i]], out)
	})
	res := comparison.Comparison{Version: comparison.Version, Machine: v.describe(), Repeats: o.Repeats}
	for si, s := range p.settings {
		sc := comparison.Scenario{Name: s.name, Description: s.description, Seconds: s.duration.Seconds()}
		if len(o.Set) > 0 {
			sc.Description += fmt.Sprintf(", changed by %q", o.Set)
		}
		ran := false
		for ci, c := range p.contenders {
			if !c.enters(s) {
				continue
			}
			at := place{si, ci}
			entry := aggregate(c.name, outcomes[at], v.cores())
			if why := p.absent[at]; why != nil {
				entry.Failures = append(entry.Failures, why.Error())
			}
			for _, out := range outcomes[at] {
				ran, sc.PayloadMbps = true, max(sc.PayloadMbps, out.PayloadMbps)
			}
			sc.Contenders = append(sc.Contenders, entry)
		}
		if ran {
			res.Scenarios = append(res.Scenarios, sc)
		}
	}
	return res, err
}

// runAll runs the cases with a line of progress for each.
func runAll(ctx context.Context, v Venue, cases []scenario.Case, progress io.Writer, done func(int, Outcome)) error {
	began, ended, failed := time.Now(), 0, 0
	fmt.Fprintf(progress, "Runs: %d, on %s\n", len(cases), v.describe())
	err := v.run(ctx, cases, func(i int, o Outcome) {
		done(i, o)
		ended++
		figures := fmt.Sprintf("%.2f Mbit/s, delay %.2f ms, p99 %.2f ms, %.2f cores",
			o.Summary.GoodputMbps, o.Summary.Delay.Mean, o.Summary.Delay.P99, o.Cores)
		if o.Failure != "" {
			failed, figures = failed+1, "failed: "+o.Failure
		}
		fmt.Fprintf(progress, "%d/%d %6s  %s: %s\n", ended, len(cases), time.Since(began).Round(time.Second), cases[i].Name, figures)
	})
	if err == nil && failed > 0 {
		err = fmt.Errorf("%d of %d runs failed", failed, len(cases))
	}
	return err
}

func aggregate(name string, outcomes []Outcome, cores int) comparison.Contender {
	c := comparison.Contender{Name: name}
	var runs []Outcome
	for _, o := range outcomes {
		if o.Failure != "" {
			c.Failures = append(c.Failures, o.Failure)
			continue
		}
		runs = append(runs, o)
		c.Transfers, c.Notes = append(c.Transfers, o.Transfers...), append(c.Notes, o.Notes...)
		if strain := o.strain(cores); strain != "" {
			c.Notes = append(c.Notes, strain)
		}
	}
	if c.Runs = len(runs); c.Runs == 0 {
		return c
	}
	slices.Sort(c.Notes)
	c.Notes = slices.Compact(c.Notes)
	c.GoodputMbps = comparison.SpreadBy(runs, func(o Outcome) float64 { return o.Summary.GoodputMbps })
	c.Drops = comparison.SpreadBy(runs, func(o Outcome) float64 { return float64(o.Summary.LateDrops) })
	c.Jain = comparison.SpreadBy(runs, func(o Outcome) float64 { return o.Summary.Jain })
	c.Delay = pool(runs, func(o Outcome) result.Distribution { return o.Summary.Delay })
	c.Ping = pool(runs, func(o Outcome) result.Distribution { return o.Summary.ProbeDelay })
	for i := range runs[0].FlowMbps {
		c.FlowMbps = append(c.FlowMbps, comparison.SpreadBy(runs, func(o Outcome) float64 { return o.FlowMbps[i] }))
	}
	if len(c.Transfers) > 0 {
		c.CompletionSeconds = new(comparison.SpreadBy(runs, func(o Outcome) float64 { return o.Summary.Completion.Mean / 1000 }))
	}
	if runs[0].Join > 0 {
		c.JoinSeconds = new(comparison.SpreadBy(runs, func(o Outcome) float64 { return o.Join }))
	}
	if runs[0].Entries != nil {
		c.Line = lineFigures(runs)
	}
	return c
}

func lineFigures(runs []Outcome) *comparison.Line {
	l := &comparison.Line{
		OwnDelay:      pool(runs, func(o Outcome) result.Distribution { return o.Summary.OwnDelay }),
		Retransmits:   comparison.SpreadBy(runs, func(o Outcome) float64 { return float64(o.Summary.Retransmits) }),
		ResentPercent: comparison.SpreadBy(runs, func(o Outcome) float64 { return 100 * o.Summary.Resent }),
		Felt:          feltFigures(runs),
	}
	var calls []int
	for i, e := range runs[0].Entries {
		if e.Kind == result.UDP && strings.HasPrefix(e.Name, callStreams) {
			calls = append(calls, i)
			continue
		}
		entry := comparison.Entry{Name: e.Name, GoodputMbps: comparison.SpreadBy(runs, func(o Outcome) float64 { return o.Entries[i].Summary.GoodputMbps })}
		if !slices.ContainsFunc(runs, func(o Outcome) bool { return o.Entries[i].Summary.Completion.Count == 0 }) {
			entry.CompletionMS = new(comparison.SpreadBy(runs, func(o Outcome) float64 { return o.Entries[i].Summary.Completion.Mean }))
		}
		l.Entries = append(l.Entries, entry)
	}
	worstCall := func(figure func(result.Summary) float64) *comparison.Spread {
		return new(comparison.SpreadBy(runs, func(o Outcome) (worst float64) {
			for _, i := range calls {
				worst = max(worst, figure(o.Entries[i].Summary))
			}
			return worst
		}))
	}
	if len(calls) > 0 {
		l.CallP99MS = worstCall(func(s result.Summary) float64 { return s.AddedDelay.P99 })
		l.CallLossPercent = worstCall(func(s result.Summary) float64 { return 100 * s.Loss })
	}
	return l
}

// pool describes the delays of all runs. In the CDF every run weighs the same.
func pool(runs []Outcome, of func(Outcome) result.Distribution) comparison.Delay {
	d := comparison.Delay{
		MeanMS:   comparison.SpreadBy(runs, func(o Outcome) float64 { return of(o).Mean }),
		MedianMS: comparison.SpreadBy(runs, func(o Outcome) float64 { return of(o).Median }),
		P99MS:    comparison.SpreadBy(runs, func(o Outcome) float64 { return of(o).P99 }),
		MaxMS:    comparison.SpreadBy(runs, func(o Outcome) float64 { return of(o).Max }),
	}
	var percentiles []float64
	for _, o := range runs {
		percentiles = append(percentiles, of(o).Percentiles...)
	}
	for p, ms := range result.Distribute(percentiles).Percentiles {
		d.CDF = append(d.CDF, comparison.Point{MS: ms, Fraction: float64(p) / 100})
	}
	return d
}
