package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/spf13/cobra"

	"acns/internal/lab/compare"
	"acns/internal/lab/report"
)

// serveCommand is what the host tells its virtual machines to run.
const serveCommand = "serve-cases"

// venueFlags say where a comparison or a sweep runs.
type venueFlags struct {
	vm       bool
	image    string
	parallel int
}

func (f *venueFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.vm, "vm", false, "run under Debian's kernel in QEMU, which needs no root")
	flags.StringVar(&f.image, "kernel", "", "with --vm, "+kernelUsage)
	flags.IntVarP(&f.parallel, "parallel", "j", 0, "with --vm, virtual machines at once (default one a processor, up to 8)")
}

func (f *venueFlags) venue(cmd *cobra.Command) (compare.Venue, error) {
	const mostGuests = 8 // each may take 2 GiB
	if !f.vm {
		if f.image != "" || f.parallel != 0 {
			return nil, errors.New("--kernel and --parallel need --vm")
		}
		return compare.ThisMachine{}, nil
	}
	if !cmd.Flags().Changed("parallel") {
		f.parallel = min(runtime.NumCPU(), mostGuests)
	}
	k, err := kernelFor(cmd, f.image)
	return compare.Guests{Kernel: k, Count: f.parallel, Serve: []string{"vm", serveCommand}}, err
}

func newServeCommand() *cobra.Command {
	return &cobra.Command{
		Use: serveCommand + " FILE", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return compare.Serve(cmd.Context(), args[0], cmd.OutOrStdout())
		},
	}
}

func newCompareCommand() *cobra.Command {
	o := compare.DefaultOptions()
	var where venueFlags
	var out string
	cmd := &cobra.Command{
		Use:   "compare",
		Short: "Set ACNS beside CUBIC, BBR, CAKE and fq_codel",
		Long: `Runs the same scenarios under ACNS, a FIFO with CUBIC, a FIFO with BBR, and CAKE
and fq_codel with ECN, and writes one table, JSON and an HTML report. Where this
kernel lacks a qdisc, --vm runs every contender under one that has it.

A scenario of "acnslab list" that has a modem may be named too, whole or as
NAME/CASE. Its senders are then the same for every contender, and CAKE and
fq_codel shape both directions as SQM does.`,
		Example: `  acnslab compare --vm
  acnslab compare --vm --scenario s1,s4 --contender acns,acns-ebpf,cake --repeats 1
  acnslab compare --vm --scenario bulk-flows/down-bbr-4,quic/ecn --contender acns,cake --repeats 1`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			venue, err := where.venue(cmd)
			if err != nil {
				return interrupted(cmd, err)
			}
			if err := os.MkdirAll(out, 0o755); err != nil {
				return err
			}
			o.Progress = cmd.ErrOrStderr()
			res, runErr := compare.Run(cmd.Context(), venue, o)
			if runErr = interrupted(cmd, runErr); len(res.Scenarios) == 0 {
				return runErr
			}
			var html bytes.Buffer
			path := filepath.Join(out, "compare.html")
			if err = errors.Join(publish(cmd, res, filepath.Join(out, "compare.json")), report.Comparison(&html, res)); err == nil {
				err = os.WriteFile(path, html.Bytes(), 0o644)
			}
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "The report is %s.\n", path)
			}
			return errors.Join(runErr, err)
		},
	}
	where.add(cmd)
	flags := cmd.Flags()
	flags.StringSliceVar(&o.Scenarios, "scenario", o.Scenarios, "`names` of the scenarios")
	flags.StringSliceVar(&o.Contenders, "contender", o.Contenders, "`names` of the contenders; there is also acns-ebpf")
	flags.IntVar(&o.Repeats, "repeats", o.Repeats, "runs of each contender in each scenario")
	flags.DurationVar(&o.Duration, "duration", 0, "length of a run, warm-up included, in the scenarios whose traffic is steady")
	flags.StringArrayVar(&o.Set, "set", nil, "change a `key=value` in every run, as for run")
	flags.StringVarP(&out, "out", "o", "results", "`directory` for the results")
	return cmd
}
