package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"acns/internal/lab/console"
	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/internal/lab/sim"
	"acns/internal/lab/survey"
)

type simulateFlags struct {
	scenarios                      runFlags
	against                        string
	export, seconds, trace, strict bool
	auto                           bool
	parallel, worst                int
}

func newSimulateCommand() *cobra.Command {
	var f simulateFlags
	cmd := &cobra.Command{
		Use:   "simulate SEEDS...|NAME|FILE",
		Short: "Simulate random households or a scenario, much faster than real time",
		Long: `Runs acnsd's own control loop against models of senders, receivers and lines, with
the same result each time. A seed stands for one random household. Many seeds
give a summary and the worst few; one seed, or a scenario, is shown in detail.
It sends nothing, but needs root to load the router's BPF programs.`,
		Example: `  acnslab simulate 1-2000
  acnslab simulate 17 --seconds --trace
  acnslab simulate 17 --export > household-17.yaml
  acnslab simulate four-flows --against results/four-flows.json`,
		ValidArgsFunction: cobra.FixedCompletions(scenario.Names(), cobra.ShellCompDirectiveDefault),
		RunE: func(cmd *cobra.Command, args []string) error {
			err := f.run(cmd, args)
			if cmd.Context().Err() != nil {
				return errors.New("interrupted")
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.IntVarP(&f.parallel, "parallel", "j", 0, "households to simulate at once (default one a processor)")
	flags.IntVar(&f.worst, "worst", 5, "how many of the worst households to describe")
	flags.BoolVar(&f.auto, "auto", false, "let the router find the rates in every household")
	flags.BoolVar(&f.strict, "strict", false, "fail if a check fails")
	flags.BoolVar(&f.seconds, "seconds", false, "also print each second")
	flags.BoolVar(&f.trace, "trace", false, "also print the router's changes of state")
	flags.BoolVar(&f.export, "export", false, `print the seed's household as a scenario for "acnslab run"; needs no root`)
	flags.StringVar(&f.against, "against", "", "compare with this result `file` of \"acnslab run\", and fail if they differ")
	f.scenarios.addAdjustments(cmd)
	return cmd
}

// only returns an error if a flag was given that is not among those that apply.
func only(cmd *cobra.Command, what string, applying ...string) error {
	for _, name := range []string{"auto", "parallel", "worst", "strict", "seconds", "trace", "export", "against", "case", "dataplane", "duration", "set"} {
		if cmd.Flags().Changed(name) && !slices.Contains(applying, name) {
			return fmt.Errorf("--%s does not go with %s; see \"%s --help\"", name, what, cmd.CommandPath())
		}
	}
	return nil
}

func (f *simulateFlags) run(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return errors.New("give a seed, a range such as 1-2000, or a scenario")
	case len(args) == 1 && !survey.IsSeeds(args[0]):
		return f.runScenario(cmd, args[0])
	case slices.ContainsFunc(args, func(arg string) bool { return !survey.IsSeeds(arg) }):
		return errors.New("give either seeds or one scenario")
	}
	seeds, err := survey.ParseSeeds(args)
	switch {
	case err != nil:
		return err
	case len(seeds) > 1:
		return f.survey(cmd, seeds)
	case f.export:
		if err = only(cmd, "--export", "export", "auto"); err == nil {
			_, err = cmd.OutOrStdout().Write(sim.Export(f.draw(seeds[0])))
		}
		return err
	}
	if err := only(cmd, "one seed", "strict", "seconds", "trace", "export", "auto"); err != nil {
		return err
	}
	return f.show(cmd, []sim.Household{f.draw(seeds[0])})
}

func (f *simulateFlags) draw(seed uint64) sim.Household {
	if f.auto {
		return sim.DrawAuto(seed)
	}
	return sim.Draw(seed)
}

func (f *simulateFlags) survey(cmd *cobra.Command, seeds []uint64) error {
	const progressEvery = 10 * time.Second // where there is no terminal
	if !cmd.Flags().Changed("parallel") {
		f.parallel = runtime.NumCPU()
	}
	switch err := only(cmd, "several seeds", "parallel", "worst", "strict", "auto"); {
	case err != nil:
		return err
	case f.parallel < 1:
		return errors.New("--parallel must be at least 1")
	case f.worst < 0:
		return errors.New("--worst must be at least 0")
	}
	progress := console.NewProgress(os.Stderr, progressEvery)
	verdicts, err := survey.Run(cmd.Context(), seeds, f.draw, f.parallel, progress.Count)
	progress.Print(func() {})
	if len(verdicts) == 0 {
		return err
	}
	return errors.Join(err, f.verdict(console.Survey(cmd.OutOrStdout(), verdicts, f.worst)))
}

func (f *simulateFlags) verdict(failed int) error {
	if f.strict && failed > 0 {
		return fmt.Errorf("households that failed a check: %d", failed)
	}
	return nil
}

// show simulates households, and prints each in detail.
func (f *simulateFlags) show(cmd *cobra.Command, households []sim.Household) error {
	s, err := survey.NewSimulator()
	if err != nil {
		return err
	}
	defer s.Close()
	out, failed := cmd.OutOrStdout(), 0
	var trace io.Writer
	if f.trace {
		trace = out
	}
	for _, h := range households {
		console.Household(out, &h)
		run, err := s.Watch(cmd.Context(), h, trace)
		if err != nil {
			return err
		}
		if f.trace {
			fmt.Fprintln(out)
		}
		if f.seconds {
			console.Seconds(out, run)
		}
		if console.Simulated(out, run) {
			failed++
		}
	}
	return f.verdict(failed)
}

func (f *simulateFlags) runScenario(cmd *cobra.Command, name string) error {
	what, applying := "a scenario", []string{"strict", "seconds", "trace"}
	if f.against != "" {
		what, applying = "--against", []string{"against"}
	}
	if err := only(cmd, what, append(applying, "case", "dataplane", "duration", "set")...); err != nil {
		return err
	}
	scenarios, err := f.scenarios.load([]string{name})
	if err != nil {
		return err
	}
	s := scenarios[0]
	var cases []scenario.Case
	var households []sim.Household
	var lacking []error
	for _, c := range s.Cases {
		h, err := sim.FromCase(c)
		if err != nil {
			lacking = append(lacking, fmt.Errorf("%s, case %s: %w", s.Name, c.Name, err))
			continue
		}
		h.Name = s.Name + "/" + c.Name
		cases, households = append(cases, c), append(households, h)
	}
	if len(cases) == 0 || len(lacking) > 0 && len(f.scenarios.Cases) > 0 {
		return errors.Join(lacking...)
	}
	for _, err := range lacking {
		fmt.Fprintf(cmd.OutOrStdout(), "Left out: %v.\n\n", err)
	}
	if f.against != "" {
		return f.compare(cmd, s.Name, cases, households)
	}
	return f.show(cmd, households)
}

// compare sets the cases' households beside a result of the real kernel.
func (f *simulateFlags) compare(cmd *cobra.Command, name string, cases []scenario.Case, households []sim.Household) error {
	measured, err := result.Read(f.against)
	if err != nil {
		return err
	}
	if measured.Scenario != name {
		return fmt.Errorf("%s is not a result of \"acnslab run\" for the scenario %s", f.against, name)
	}
	for _, c := range cases {
		if measured.Case(c.Name) == nil {
			return fmt.Errorf("%s has no case named %s; choose those that were run with --case", f.against, c.Name)
		}
		if err := survey.SameSetup(c, measured.Case(c.Name)); err != nil {
			return fmt.Errorf("%s: %w", f.against, err)
		}
	}
	s, err := survey.NewSimulator()
	if err != nil {
		return err
	}
	defer s.Close()
	var pairs []survey.Pair
	for i, h := range households {
		run, err := s.Watch(cmd.Context(), h, nil)
		if err != nil {
			return err
		}
		pairs = append(pairs, survey.Compare(run, measured.Case(cases[i].Name))...)
	}
	console.Warnings(cmd.OutOrStdout(), measured)
	if console.Agreement(cmd.OutOrStdout(), pairs) > 0 {
		return errors.New("the simulator and the real kernel differ")
	}
	return nil
}
