package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"acns/internal/lab"
	"acns/internal/lab/console"
	"acns/internal/lab/report"
	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/internal/lab/traffic"
)

type runFlags struct {
	scenario.Adjustments
	all, pcap, strict bool
	dataplane, out    string
	parallel          int
}

func newRunCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run NAME|FILE...",
		Short: "Run scenarios, and write their results as JSON and HTML",
		Example: `  acnslab run one-flow
  acnslab run --all --parallel 4
  acnslab run four-flows --case acns --set link.rate=50mbit --set router.target=1ms`,
		ValidArgsFunction: cobra.FixedCompletions(scenario.Names(), cobra.ShellCompDirectiveDefault),
		RunE: func(cmd *cobra.Command, args []string) error {
			if f.parallel < 1 {
				return errors.New("--parallel must be at least 1")
			}
			scenarios, err := f.load(args)
			if err != nil {
				return err
			}
			if err := lab.Check(scenarios...); err != nil {
				return err
			}
			return f.run(cmd, scenarios)
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&f.all, "all", false, "run every built-in scenario")
	f.addAdjustments(cmd)
	flags.StringVarP(&f.out, "out", "o", "results", "`directory` for the results")
	flags.IntVarP(&f.parallel, "parallel", "j", 1, "cases of up to 20 Mbit/s to run at once")
	flags.BoolVar(&f.pcap, "pcap", false, "also store the headers that pass the bottleneck")
	flags.BoolVar(&f.strict, "strict", false, "fail if a target is missed")
	return cmd
}

// addAdjustments adds the flags with which load changes a scenario.
func (f *runFlags) addAdjustments(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringSliceVar(&f.Cases, "case", nil, "run only the cases with these `names`")
	flags.StringVar(&f.dataplane, "dataplane", "", "acnsd's dataplane: nfqueue or ebpf")
	flags.DurationVar(&f.Duration, "duration", 0, "length of every case")
	flags.StringArrayVar(&f.Set, "set", nil, "change a `key=value` in every case")
}

func (f *runFlags) load(names []string) ([]*scenario.Scenario, error) {
	if f.all {
		names = append(scenario.Names(), names...)
	}
	switch {
	case len(names) == 0:
		return nil, errors.New(`name a scenario or a file, or give --all; "acnslab list" shows the built-in ones`)
	case f.dataplane != "":
		f.Set = append(f.Set, "dataplane="+f.dataplane)
	}
	var scenarios []*scenario.Scenario
	var cases []string
	for _, name := range names {
		s, err := scenario.Load(name)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(scenarios, func(other *scenario.Scenario) bool { return other.Name == s.Name }) {
			return nil, fmt.Errorf("two scenarios are named %s, and one's results would replace the other's", s.Name)
		}
		for _, c := range s.Cases {
			cases = append(cases, c.Name)
		}
		if err := s.Adjust(f.Adjustments); err != nil {
			return nil, err
		}
		if len(s.Cases) > 0 {
			scenarios = append(scenarios, s)
		}
	}
	slices.Sort(cases)
	for _, name := range f.Cases {
		if !slices.Contains(cases, name) {
			return nil, fmt.Errorf("there is no case named %s; choose from %s", name, strings.Join(slices.Compact(cases), ", "))
		}
	}
	return scenarios, nil
}

func (f *runFlags) run(cmd *cobra.Command, scenarios []*scenario.Scenario) error {
	if err := makeResultsDir(f.out); err != nil {
		return err
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	progress := console.NewProgress(os.Stderr, 0)
	opts := lab.Options{Parallel: f.parallel, Progress: progress.Update}
	if f.pcap {
		opts.PcapDir = f.out
	}
	var results []result.Result
	var failures []error
	lab.RunAll(ctx, scenarios, opts, func(r *result.Result, err error) {
		if err == nil {
			results = append(results, *r)
			progress.Print(func() { console.Result(out, r) })
			err = r.Write(filepath.Join(f.out, r.Scenario+".json"))
		}
		switch {
		case f.all && errors.Is(err, traffic.ErrNoLibtorrent):
			progress.Print(func() { fmt.Fprintf(out, "Left out: %v.\n\n", err) })
		case f.all && errors.Is(err, errors.ErrUnsupported):
			progress.Print(func() { fmt.Fprintf(out, "Left out: %v; \"acnslab vm run\" has a kernel for it.\n\n", err) })
		case ctx.Err() == nil:
			failures = append(failures, err)
		}
	})
	progress.Print(func() {})
	if ctx.Err() != nil {
		failures = append(failures, errInterrupted)
	}
	if len(results) > 0 {
		if missed := console.Tally(out, results); missed > 0 && f.strict {
			failures = append(failures, fmt.Errorf("targets missed: %d", missed))
		}
		failures = append(failures, f.writeReport(cmd, results))
	}
	return errors.Join(failures...)
}

func (f *runFlags) writeReport(cmd *cobra.Command, results []result.Result) error {
	title, name := "ACNS scenarios", "report"
	if len(results) == 1 {
		title, name = results[0].Scenario, results[0].Scenario
	}
	var html bytes.Buffer
	if err := report.Runs(&html, title, results); err != nil {
		return err
	}
	path := filepath.Join(f.out, name+".html")
	if err := os.WriteFile(path, html.Bytes(), 0o644); err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "The report is %s, with the JSON beside it.\n", path)
	return nil
}

// makeResultsDir creates dir if it is missing. Under sudo the new directory
// goes to the user, who could otherwise not remove the results.
func makeResultsDir(dir string) error {
	_, absent := os.Lstat(dir)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	uid, noUser := strconv.Atoi(os.Getenv("SUDO_UID"))
	gid, noGroup := strconv.Atoi(os.Getenv("SUDO_GID"))
	if absent != nil && noUser == nil && noGroup == nil {
		_ = os.Lchown(dir, uid, gid) // a convenience; some file systems have no owners
	}
	return nil
}
