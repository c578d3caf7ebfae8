package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"acns/internal/lab/timed"
)

// sample is a reading of usage.Starvation.
type sample struct {
	at      time.Time
	starved time.Duration
}

// starvedBetween returns the starved share of the least run of samples that
// covers a span. There must be at least one.
func starvedBetween(samples []sample, from, to time.Time) float64 {
	first, last := samples[0], samples[len(samples)-1]
	for _, s := range samples {
		if !s.at.After(from) {
			first = s
		}
		if s.at.After(to) {
			last = s
			break
		}
	}
	return min(1, (last.starved-first.starved).Seconds()/max(last.at.Sub(first.at), time.Millisecond).Seconds())
}

// outcome is what a run of go test came to.
type outcome struct {
	failures []failure // without the tests that failed only by a subtest
	skipped  bool
	broken   string // names a fault that no repetition may hide
}

type failure struct {
	pkg, test string
	took      time.Duration
	starved   float64 // the share of that time
	timed     bool    // it or a test around it had the mark
	leakFree  bool    // its package looked for leaked goroutines, and found none
}

// pattern selects the test for -run.
func (f failure) pattern() string {
	return "^" + strings.ReplaceAll(regexp.QuoteMeta(f.test), "/", "$/^") + "$"
}

// event is a line of go test -json.
type event struct {
	Time                          time.Time
	Action, Package, Test, Output string
	Key                           string // of an attribute
}

func readOutcome(r io.Reader, samples []sample) (o outcome, err error) {
	running, marked := map[[2]string]time.Time{}, map[[2]string]bool{}
	for decoder := json.NewDecoder(r); ; {
		var e event
		if err := decoder.Decode(&e); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return o, fmt.Errorf("read the tests' events: %w", err)
		}
		key := [2]string{e.Package, e.Test}
		switch {
		case strings.HasPrefix(e.Output, "WARNING: DATA RACE"):
			o.broken = e.Package + " has a data race"
		case strings.HasPrefix(e.Output, "panic: "):
			o.broken = e.Package + " panicked"
		case e.Output == timed.NoLeak:
			for i, f := range o.failures {
				o.failures[i].leakFree = f.leakFree || f.pkg == e.Package
			}
		case e.Action == "attr" && e.Key == timed.Attribute:
			marked[key] = true
		case e.Action == "run" || e.Action == "cont":
			running[key] = e.Time
		case e.Action == "skip" && e.Test != "":
			o.skipped = true
		case e.Action != "fail" || o.failedWithin(e):
		case e.Test == "":
			o.broken = e.Package + " failed outside its tests"
		default:
			o.failures = append(o.failures, failure{
				pkg: e.Package, test: e.Test, timed: withinMarked(marked, e),
				took: e.Time.Sub(running[key]), starved: starvedBetween(samples, running[key], e.Time),
			})
		}
	}
	return o, nil
}

// withinMarked reports whether the event's test, or one around it, is marked.
func withinMarked(marked map[[2]string]bool, e event) bool {
	for key := range marked {
		if key[0] == e.Package && strings.HasPrefix(e.Test+"/", key[1]+"/") {
			return true
		}
	}
	return false
}

// failedWithin reports whether a part of the event's package or test has failed.
func (o outcome) failedWithin(e event) bool {
	return slices.ContainsFunc(o.failures, func(f failure) bool {
		return f.pkg == e.Package && (e.Test == "" || strings.HasPrefix(f.test, e.Test+"/"))
	})
}
