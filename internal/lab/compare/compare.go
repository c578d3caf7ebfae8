// Package compare runs the same traffic under ACNS and under what a user would
// otherwise choose, and sweeps ACNS over a grid of paths.
package compare

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"acns/internal/lab/compare/result"
	labresult "acns/internal/lab/result"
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
	o := Options{Contenders: []string{"acns", "cubic", "bbr", "cake", "fq_codel"}, Repeats: 3, Progress: io.Discard}
	for _, s := range settings {
		o.Scenarios = append(o.Scenarios, s.name)
	}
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
	if p.settings, err = choose("scenario", o.Scenarios, settings, func(s setting) string { return s.name }); err != nil {
		return p, err
	}
	if p.contenders, err = choose("contender", o.Contenders, contenders, func(c contender) string { return c.name }); err != nil {
		return p, err
	}
	p.absent = map[place]error{}
	for repeat := range o.Repeats {
		for si := range p.settings {
			s := &p.settings[si]
			if o.Duration != 0 && !s.scripted {
				s.duration = o.Duration
			}
			for ci, c := range p.contenders {
				trial, err := s.trial(c, repeat, o.Set)
				if err != nil {
					return p, err
				}
				at := place{si, ci}
				if repeat == 0 {
					p.absent[at] = v.lacks(trial)
				}
				if p.absent[at] == nil {
					p.cases, p.places = append(p.cases, trial), append(p.places, at)
				}
			}
		}
	}
	if len(p.cases) == 0 {
		return p, p.absent[place{}]
	}
	return p, nil
}

// Run runs a comparison. A run that fails is named in the result, and is also
// an error; a contender that the venue lacks is only named. With an error the
// result holds the runs that had ended.
func Run(ctx context.Context, v Venue, o Options) (result.Comparison, error) {
	p, err := o.plan(v)
	if err != nil {
		return result.Comparison{}, err
	}
	outcomes := map[place][]Outcome{}
	err = runAll(ctx, v, p.cases, o.Progress, func(i int, out Outcome) {
		outcomes[p.places[i]] = append(outcomes[p.places[i]], out)
	})
	res := result.Comparison{Version: result.Version, Machine: v.describe(), Repeats: o.Repeats}
	for si, s := range p.settings {
		sc := result.Scenario{Name: s.name, Description: s.description, Seconds: s.duration.Seconds()}
		if len(o.Set) > 0 {
			sc.Description += fmt.Sprintf(", changed by %q", o.Set)
		}
		ran := false
		for ci, c := range p.contenders {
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

func aggregate(name string, outcomes []Outcome, cores int) result.Contender {
	c := result.Contender{Name: name}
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
	c.GoodputMbps = result.SpreadBy(runs, func(o Outcome) float64 { return o.Summary.GoodputMbps })
	c.Drops = result.SpreadBy(runs, func(o Outcome) float64 { return float64(o.Summary.LateDrops) })
	c.Jain = result.SpreadBy(runs, func(o Outcome) float64 { return o.Summary.Jain })
	c.Delay = pool(runs, func(o Outcome) labresult.Distribution { return o.Summary.Delay })
	c.Ping = pool(runs, func(o Outcome) labresult.Distribution { return o.Summary.ProbeDelay })
	for i := range runs[0].FlowMbps {
		c.FlowMbps = append(c.FlowMbps, result.SpreadBy(runs, func(o Outcome) float64 { return o.FlowMbps[i] }))
	}
	if len(c.Transfers) > 0 {
		c.CompletionSeconds = new(result.SpreadBy(runs, func(o Outcome) float64 { return o.Summary.Completion.Mean / 1000 }))
	}
	if runs[0].Join > 0 {
		c.JoinSeconds = new(result.SpreadBy(runs, func(o Outcome) float64 { return o.Join }))
	}
	return c
}

// pool describes the delays of all runs. In the CDF every run weighs the same.
func pool(runs []Outcome, of func(Outcome) labresult.Distribution) result.Delay {
	d := result.Delay{
		MeanMS:   result.SpreadBy(runs, func(o Outcome) float64 { return of(o).Mean }),
		MedianMS: result.SpreadBy(runs, func(o Outcome) float64 { return of(o).Median }),
		P99MS:    result.SpreadBy(runs, func(o Outcome) float64 { return of(o).P99 }),
		MaxMS:    result.SpreadBy(runs, func(o Outcome) float64 { return of(o).Max }),
	}
	var percentiles []float64
	for _, o := range runs {
		percentiles = append(percentiles, of(o).Percentiles...)
	}
	for p, ms := range labresult.Distribute(percentiles).Percentiles {
		d.CDF = append(d.CDF, result.Point{MS: ms, Fraction: float64(p) / 100})
	}
	return d
}
