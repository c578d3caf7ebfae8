// Retest runs the tests, and repeats one that failed only if it is marked as
// timed, and something outside the suite took the processors while it ran.
//
//	retest EVENTS PACKAGES COMMAND...
//
// COMMAND is a gotestsum, to which retest appends the packages, or a pattern and
// a package. The first run's JSON goes to the file EVENTS, and the repeats' to
// EVENTS.1, EVENTS.2 and so on. With CI=true a skipped test is a failure.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"
)

const (
	// starvedShare of a test's time must have been starved for it to be repeated.
	// On two cores that is half of one. An idle machine has a hundredth or so.
	starvedShare = 0.25
	maxRepeats   = 2
	maxFailures  = 12 // more than these are no bad luck
)

func main() {
	if len(os.Args) < 4 {
		fmt.Fprintln(os.Stderr, "usage: retest EVENTS PACKAGES COMMAND...")
		os.Exit(2)
	}
	r := runner{events: os.Args[1], command: os.Args[3:]}
	if err := retest(os.Stdout, r.run, strings.Fields(os.Args[2]), os.Getenv("CI") == "true"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func retest(out io.Writer, run func(args ...string) (outcome, error), args []string, skipsFail bool) error {
	var judge func(args []string, repeats int) error
	judge = func(args []string, repeats int) error {
		o, err := run(args...)
		switch {
		case err != nil:
			return err
		case o.skipped && skipsFail:
			return errors.New("tests were skipped, which in CI is a failure")
		case o.broken != "":
			return errors.New(o.broken + ", so nothing is repeated")
		case len(o.failures) > maxFailures:
			return fmt.Errorf("%d tests failed, so none is repeated", len(o.failures))
		}
		var errs []error
		for _, f := range o.failures {
			what := fmt.Sprintf("%s failed with the machine starved for %.0f%% of its %v", f.test, 100*f.starved, f.took.Round(time.Millisecond))
			if bar := barToRepeat(f, repeats); bar != "" {
				errs = append(errs, errors.New(what+", and is not repeated: "+bar))
				continue
			}
			fmt.Fprintf(out, "%s, so it runs again alone\n", what)
			errs = append(errs, judge([]string{"-run", f.pattern(), f.pkg}, repeats+1))
		}
		return errors.Join(errs...)
	}
	return judge(args, 0)
}

// barToRepeat says why a failure stands, or is empty if the test may run again.
func barToRepeat(f failure, repeats int) string {
	switch {
	case !f.timed:
		return "it is not marked as timed"
	case !f.leakFree:
		return "its package leaked a goroutine, or did not call timed.CheckLeaks"
	case f.starved < starvedShare:
		return "that is too little to be the cause"
	case repeats == maxRepeats:
		return "it has had its repeats"
	}
	return ""
}
