package main

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/timed"
)

func TestOnlyATimedAndStarvedFailureIsRepeated(t *testing.T) {
	at := func(second int) time.Time { return time.Unix(int64(second), 0) }
	// The machine is starved from the 10th second to the 20th.
	var samples []sample
	for second := range 31 {
		samples = append(samples, sample{at(second), time.Duration(min(max(second-10, 0), 10)) * time.Second})
	}
	mark := event{Action: "attr", Package: "p", Test: "TestA/[b]", Key: timed.Attribute}
	noLeak := event{Action: "output", Package: "p", Output: timed.NoLeak}
	failing := func(from, to int, more ...event) []event {
		return append([]event{
			{Time: at(0), Action: "run", Package: "p", Test: "TestA"},
			{Time: at(0), Action: "run", Package: "p", Test: "TestA/[b]"},
			{Time: at(from), Action: "cont", Package: "p", Test: "TestA/[b]"},
			mark,
			{Time: at(to), Action: "fail", Package: "p", Test: "TestA/[b]"},
			{Time: at(to), Action: "fail", Package: "p", Test: "TestA"},
			noLeak,
			{Time: at(to), Action: "fail", Package: "p"},
		}, more...)
	}
	// starvedWith is a failure that would be repeated, with one event replaced.
	starvedWith := func(old, replacement event) []event {
		events := failing(12, 18)
		events[slices.Index(events, old)] = replacement
		return events
	}
	markOn := func(pkg, test string) []event {
		return starvedWith(mark, event{Action: "attr", Package: pkg, Test: test, Key: timed.Attribute})
	}
	for name, c := range map[string]struct {
		runs    [][]event
		failure string
	}{
		"all pass":                 {runs: [][]event{nil}},
		"starved, then passes":     {runs: [][]event{failing(12, 18), nil}},
		"its parent is marked":     {runs: [][]event{markOn("p", "TestA"), nil}},
		"its sibling is marked":    {[][]event{markOn("p", "TestA/[")}, "not marked as timed"},
		"its namesake is marked":   {[][]event{markOn("q", "TestA")}, "not marked as timed"},
		"another attribute":        {[][]event{starvedWith(mark, event{Action: "attr", Package: "p", Test: "TestA", Key: "k"})}, "not marked as timed"},
		"leak":                     {[][]event{starvedWith(noLeak, event{Action: "output", Package: "p", Output: "goleak: found\n"})}, "leaked"},
		"only another has no leak": {[][]event{starvedWith(noLeak, event{Action: "output", Package: "q", Output: timed.NoLeak})}, "leaked"},
		"calm":                     {[][]event{failing(22, 28)}, "0% of its 6s, and is not repeated"},
		"starved, then calm":       {[][]event{failing(12, 18), failing(1, 5)}, "not repeated"},
		"always starved":           {slices.Repeat([][]event{failing(12, 18)}, 3), "had its repeats"},
		"race":                     {[][]event{failing(12, 18, event{Package: "p", Output: "WARNING: DATA RACE\n"})}, "data race"},
		"another does not build":   {[][]event{failing(12, 18, event{Action: "fail", Package: "q"})}, "q failed outside"},
		"skip":                     {[][]event{{{Action: "skip", Package: "p", Test: "TestA"}}}, "skipped"},
	} {
		var out strings.Builder
		runs := 0
		err := retest(&out, func(args ...string) (outcome, error) {
			if runs > 0 && !slices.Equal(args, []string{"-run", `^TestA$/^\[b\]$`, "p"}) || runs == len(c.runs) {
				t.Fatalf("%s: run %d is of %q", name, runs+1, args)
			}
			var lines strings.Builder
			for _, e := range c.runs[runs] {
				if err := json.NewEncoder(&lines).Encode(e); err != nil {
					t.Fatal(err)
				}
			}
			runs++
			return readOutcome(strings.NewReader(lines.String()), samples)
		}, []string{"./..."}, true)
		if (err == nil) != (c.failure == "") || err != nil && !strings.Contains(err.Error(), c.failure) {
			t.Errorf("%s: got %v, want %q", name, err, c.failure)
		}
		if runs != len(c.runs) || strings.Count(out.String(), "starved for 100%") != runs-1 {
			t.Errorf("%s: %d runs of %d printed %q", name, runs, len(c.runs), out.String())
		}
	}
}
