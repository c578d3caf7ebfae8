// Retest runs the tests, and repeats one that failed only if the machine was
// starved of processors while it ran.
//
//	retest EVENTS PACKAGES COMMAND...
//
// COMMAND is a gotestsum that writes go test's JSON to the file EVENTS. Retest
// appends the packages, or a pattern and a package. With CI=true a skipped test
// is a failure.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"acns/internal/lab/usage"
)

const (
	// starvedShare of a test's time must have been starved for it to be repeated.
	// A test alone on an idle machine has a few hundredths.
	starvedShare = 0.25
	maxRepeats   = 2
	maxFailures  = 12 // more than these are no bad luck
	sampleEvery  = 250 * time.Millisecond
)

func main() {
	if len(os.Args) < 4 {
		fmt.Fprintln(os.Stderr, "usage: retest EVENTS PACKAGES COMMAND...")
		os.Exit(2)
	}
	run := func(args ...string) (outcome, error) { return runTests(os.Args[1], slices.Concat(os.Args[3:], args)) }
	if err := retest(os.Stdout, run, strings.Fields(os.Args[2]), os.Getenv("CI") == "true"); err != nil {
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
			if f.starved < starvedShare || repeats == maxRepeats {
				errs = append(errs, errors.New(what+", and is not repeated"))
				continue
			}
			fmt.Fprintf(out, "%s, so it runs again alone\n", what)
			errs = append(errs, judge([]string{"-run", f.pattern(), f.pkg}, repeats+1))
		}
		return errors.Join(errs...)
	}
	return judge(args, 0)
}

// runTests runs the command while it samples the machine's starvation.
func runTests(events string, command []string) (outcome, error) {
	if err := os.Remove(events); err != nil && !errors.Is(err, os.ErrNotExist) {
		return outcome{}, err
	}
	cmd := exec.CommandContext(context.Background(), command[0], command[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	done := make(chan error)
	go func() { done <- cmd.Run() }()

	var exit error
	samples := []sample{{time.Now(), usage.Starvation()}}
	for running := true; running; samples = append(samples, sample{time.Now(), usage.Starvation()}) {
		select {
		case exit = <-done:
			running = false
		case <-time.After(sampleEvery):
		}
	}
	file, err := os.Open(events)
	if err != nil {
		return outcome{}, errors.Join(exit, err)
	}
	defer file.Close()
	o, err := readOutcome(file, samples)
	if err == nil && len(o.failures) == 0 {
		err = exit
	}
	return o, err
}
