package console

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"acns/internal/lab/sim"
	"acns/internal/lab/survey"
	"acns/internal/router/loop"
)

var directionNames = [...]string{loop.Upload: "upload", loop.Download: "download"}

// Survey prints how many households passed, the failures by check and by hardship, and the
// worst few of the verdicts, which come worst first. It returns how many households failed.
func Survey(w io.Writer, verdicts []survey.Verdict, worst int) (failed int) {
	failures, worstSeed, strain := map[sim.Check]uint64{}, map[sim.Check]uint64{}, map[sim.Check]float64{}
	for _, v := range verdicts {
		if v.Failed() {
			failed++
		}
		for _, f := range v.Findings {
			if f.Failed() {
				failures[f.Check]++
			}
			if most, seen := strain[f.Check]; !seen || f.Strain > most {
				worstSeed[f.Check], strain[f.Check] = v.Seed, f.Strain
			}
		}
	}
	passed := len(verdicts) - failed
	fmt.Fprintf(w, "%d of %d households pass (%s).\n\n", passed, len(verdicts), percent(float64(passed)/float64(len(verdicts))))
	rows := [][]string{{"check", "failures", "worst seed", "strain"}}
	for _, check := range sim.Checks {
		if most, applies := strain[check]; applies {
			rows = append(rows, []string{string(check), count(failures[check]), count(worstSeed[check]), fixed(most, 2)})
		}
	}
	fmt.Fprint(w, render(rows)+"\n"+render(byHardship(verdicts)))
	rows = [][]string{{"seed", "strain", "worst finding, and the household"}}
	for _, v := range verdicts[:min(worst, len(verdicts))] {
		if len(v.Findings) > 0 {
			rows = append(rows, []string{count(v.Seed), fixed(v.Strain(), 2), v.Findings[0].String()}, []string{"", "", v.Gist})
		}
	}
	if len(rows) > 1 {
		fmt.Fprint(w, "\n"+render(rows))
	}
	return failed
}

// byHardship returns a row for each hardship that some household has.
func byHardship(verdicts []survey.Verdict) [][]string {
	rows := [][]string{{"households", "number", "pass"}}
	for _, check := range sim.Checks {
		rows[0] = append(rows[0], "fail "+string(check))
	}
	groups := map[sim.Hardship][]survey.Verdict{}
	for _, v := range verdicts {
		groups[v.Hardship] = append(groups[v.Hardship], v)
	}
	for _, hardship := range sim.Hardships {
		var passed uint64
		failures := map[sim.Check]uint64{}
		for _, v := range groups[hardship] {
			if !v.Failed() {
				passed++
			}
			for _, f := range v.Findings {
				if f.Failed() {
					failures[f.Check]++
				}
			}
		}
		if n := len(groups[hardship]); n > 0 {
			row := []string{string(hardship), strconv.Itoa(n), count(passed)}
			for _, check := range sim.Checks {
				row = append(row, count(failures[check]))
			}
			rows = append(rows, row)
		}
	}
	return rows
}

// Household prints what is about to be simulated.
func Household(w io.Writer, h *sim.Household) {
	fmt.Fprintf(w, "%s: %s\n\n", h.Name, h.Describe())
	rows := [][]string{
		{"download", h.Lines[loop.Download].Describe()}, {"upload", h.Lines[loop.Upload].Describe()},
		{"run", fmt.Sprintf("%v, of which %v warm up", h.Duration, h.Warmup)},
	}
	if s := h.Stalls; s.Every > 0 {
		rows = append(rows, []string{"stalls", fmt.Sprintf("about %s ms every %s ms", millis(s.For, 0), millis(s.Every, 0))})
	}
	fmt.Fprintln(w, render(rows))
	rows = [][]string{{"flow", "direction", "sender", "host", "server", "RTT ms", "start s", "program and host"}}
	for _, f := range h.Flows {
		rows = append(rows, []string{
			f.Name, directionNames[f.Direction], string(f.Kind), count(uint64(f.Host)), count(uint64(f.Server)),
			millis(f.RTT, 0), fixed(f.Start.Seconds(), 2), f.Describe(),
		})
	}
	fmt.Fprintln(w, render(rows))
}

// Simulated prints a run's figures and findings, and reports whether a check failed.
func Simulated(w io.Writer, run *sim.Run) (failed bool) {
	rows := [][]string{{"flow", "Mbit/s", "delay median", "p99 ms", "lost", "Jain", "fetch ms"}}
	for _, f := range run.Figures() {
		fetch := "-"
		if f.Completion > 0 {
			fetch = millis(f.Completion, 0)
		}
		rows = append(rows, []string{
			f.Name, fixed(f.Goodput, 2), millis(f.Delays.Quantile(0.5), 1), millis(f.Delays.Quantile(0.99), 1),
			finePercent(f.Lost), fixed(f.Jain, 3), fetch,
		})
	}
	fmt.Fprintln(w, render(rows))
	rows = [][]string{{"", "strain", "the worst second of each check"}}
	for _, f := range run.Judge() {
		verdict := "passed"
		if f.Failed() {
			verdict, failed = "FAILED", true
		}
		rows = append(rows, []string{verdict, fixed(f.Strain, 2), f.String()})
	}
	fmt.Fprintln(w, render(rows))
	return failed
}

// Seconds prints each second of the directions that have flows, with every flow's goodput.
func Seconds(w io.Writer, run *sim.Run) {
	megabits := func(bytes uint64) string { return fixed(float64(bytes)*8/1e6, 2) }
	for _, dir := range []loop.Direction{loop.Download, loop.Upload} {
		rows := [][]string{{directionNames[dir] + " s", "link Mbit/s", "delay median", "p99", "target ms", "lost"}}
		var flows []sim.FlowRecord
		for i, f := range run.Household.Flows {
			if f.Direction == dir {
				rows[0], flows = append(rows[0], f.Name), append(flows, run.Flows[i])
			}
		}
		if len(flows) == 0 {
			continue
		}
		for i, s := range run.Lines[dir] {
			var lost int
			var goodputs []string
			for _, f := range flows {
				lost, goodputs = lost+f.Seconds[i].Lost, append(goodputs, megabits(f.Seconds[i].Delivered))
			}
			lostCell := strconv.Itoa(lost)
			if i == len(run.Lines[dir])-1 { // its datagrams may still be on their way
				lostCell = "-"
			}
			rows = append(rows, slices.Concat([]string{
				strconv.Itoa(i + 1), megabits(s.Carried), millis(s.Delays.Quantile(0.5), 1), millis(s.Delays.Quantile(0.99), 1),
				millis(s.Target, 1), lostCell,
			}, goodputs))
		}
		fmt.Fprintln(w, render(rows))
	}
}

// Agreement prints simulated figures beside real ones, and returns how many pairs differ.
func Agreement(w io.Writer, pairs []survey.Pair) (differing int) {
	rows := [][]string{{"case", "flow", "simulated Mbit/s", "real", "off by", "simulated median ms", "real", "off by", "verdict"}}
	for _, p := range pairs {
		verdict := "agrees"
		switch rate, delay := p.RateAgrees(), p.DelayAgrees(); {
		case !rate && !delay:
			verdict = "BOTH DIFFER"
		case !rate:
			verdict = "RATE DIFFERS"
		case !delay:
			verdict = "DELAY DIFFERS"
		}
		if !p.RateAgrees() || !p.DelayAgrees() {
			differing++
		}
		s, r, part := p.Simulated, p.Real, "-"
		if r.GoodputMbps > 0 {
			part = fmt.Sprintf("%+.1f%%", 100*(s.GoodputMbps/r.GoodputMbps-1))
		}
		rows = append(rows, []string{
			p.Case, p.Entry, fixed(s.GoodputMbps, 2), fixed(r.GoodputMbps, 2), part,
			fixed(s.MedianDelayMS, 1), fixed(r.MedianDelayMS, 1), fmt.Sprintf("%+.1f", s.MedianDelayMS-r.MedianDelayMS), verdict,
		})
	}
	fmt.Fprintln(w, render(rows))
	fmt.Fprintf(w, "%d of %d agree within %g%% in rate and %g ms in median delay.\n", len(pairs)-differing, len(pairs), 100*survey.RateTolerance, survey.DelayToleranceMS)
	return differing
}

func millis(d time.Duration, decimals int) string { return fixed(d.Seconds()*1000, decimals) }
