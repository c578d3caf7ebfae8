package compare

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"acns/internal/lab"
	"acns/internal/lab/network"
	"acns/internal/lab/scenario"
	"acns/internal/lab/usage"
)

// Venue is where cases run: this machine, or virtual ones.
type Venue interface {
	// describe names the kernel and the processors.
	describe() string
	cores() int
	// lacks says what the venue has not got that the case needs.
	lacks(scenario.Case) error
	// run calls done, from one goroutine at a time, for each case that has ended,
	// well or not. Its error is one that keeps all cases from running.
	run(ctx context.Context, cases []scenario.Case, done func(i int, o Outcome)) error
}

// ThisMachine runs cases one after the other under the running kernel.
type ThisMachine struct{}

func (ThisMachine) describe() string { return usage.Machine() }

func (ThisMachine) cores() int { return runtime.NumCPU() }

func (ThisMachine) lacks(c scenario.Case) error {
	shaper, ok := map[scenario.Queue]network.Shaper{scenario.CAKE: network.CAKE, scenario.FQCoDel: network.FQCoDel}[c.Queue]
	if !ok {
		return nil
	}
	ns, err := network.NewNamespace("probe")
	if err != nil {
		return nil // run reports this, for all cases at once
	}
	defer ns.Close()
	err = network.Port{NS: ns, Name: "lo"}.Shape(network.Queue{Shaper: shaper, Rate: c.Link.Rate})
	if errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("this kernel lacks the %s qdisc; --vm runs every contender under one that has it", shaper)
	}
	return nil
}

func (ThisMachine) run(ctx context.Context, cases []scenario.Case, done func(int, Outcome)) error {
	if err := lab.Check(&scenario.Scenario{Cases: cases}); err != nil {
		return err
	}
	for i, c := range cases {
		o := measure(ctx, c)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		done(i, o)
	}
	return nil
}
