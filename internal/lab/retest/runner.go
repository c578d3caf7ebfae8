package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"time"

	"acns/internal/lab/usage"
)

// runner runs gotestsum, with a file of events for each run.
type runner struct {
	events  string
	command []string
	runs    int
}

// nextEvents returns the file for the next run. Before the first it removes what
// an earlier retest left.
func (r *runner) nextEvents() (string, error) {
	defer func() { r.runs++ }()
	if r.runs > 0 {
		return r.eventsOf(r.runs), nil
	}
	for run := 0; ; run++ {
		switch err := os.Remove(r.eventsOf(run)); {
		case errors.Is(err, os.ErrNotExist):
			return r.events, nil
		case err != nil:
			return "", err
		}
	}
}

func (r *runner) eventsOf(run int) string {
	if run == 0 {
		return r.events
	}
	return fmt.Sprintf("%s.%d", r.events, run)
}

// run runs the command while it samples the machine's starvation.
func (r *runner) run(args ...string) (outcome, error) {
	events, err := r.nextEvents()
	if err != nil {
		return outcome{}, err
	}
	cmd := exec.CommandContext(context.Background(), r.command[0], slices.Concat(r.command[1:], args)...)
	cmd.Env = append(os.Environ(), "GOTESTSUM_JSONFILE="+events)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	done := make(chan error)
	go func() { done <- cmd.Run() }()

	var exit error
	samples := []sample{{time.Now(), usage.Starvation()}}
	for running := true; running; samples = append(samples, sample{time.Now(), usage.Starvation()}) {
		select {
		case exit = <-done:
			running = false
		case <-time.After(usage.StarvationPeriod):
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
