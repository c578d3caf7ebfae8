package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"acns/config"
	"acns/internal/lab/compare"
)

func newSweepCommand() *cobra.Command {
	g := compare.DefaultGrid()
	var where venueFlags
	var rates []string
	var out string
	for _, rate := range g.Rates {
		rates = append(rates, fmt.Sprintf("%dmbit", rate*8/1e6))
	}
	cmd := &cobra.Command{
		Use:   "sweep",
		Short: "Run ACNS over a grid of rates, round trips and numbers of flows",
		Long: `Runs ACNS with its defaults in every cell of a grid, tells the cells that the
machine cannot carry from those in which ACNS does badly, and names the worst.`,
		Example: `  acnslab sweep
  acnslab sweep --vm --rates 1mbit,10mbit --rtts 5ms,200ms --flows 1,100`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			g.Rates, g.Progress = nil, cmd.ErrOrStderr()
			for _, text := range rates {
				rate, err := config.ParseRate(text)
				if err != nil {
					return fmt.Errorf("--rates: %w", err)
				}
				g.Rates = append(g.Rates, rate)
			}
			venue, err := where.venue(cmd)
			if err != nil {
				return interrupted(cmd, err)
			}
			if err := os.MkdirAll(out, 0o755); err != nil {
				return err
			}
			res, err := compare.RunSweep(cmd.Context(), venue, g)
			if len(res.Cells) == 0 {
				return interrupted(cmd, err)
			}
			return errors.Join(interrupted(cmd, err), publish(cmd, res, filepath.Join(out, "sweep.json")))
		},
	}
	where.add(cmd)
	flags := cmd.Flags()
	flags.StringSliceVar(&rates, "rates", rates, "the link's `rates`")
	flags.DurationSliceVar(&g.RTTs, "rtts", g.RTTs, "the base round-trip `times`")
	flags.IntSliceVar(&g.Flows, "flows", g.Flows, "the `numbers` of flows")
	flags.StringVar((*string)(&g.Dataplane), "dataplane", string(g.Dataplane), "acnsd's dataplane: nfqueue or ebpf")
	flags.DurationVar(&g.Duration, "duration", 0, "time measured in each cell after its warm-up (default 3s to 20s, to suit it)")
	flags.StringArrayVar(&g.Set, "set", nil, "change a `key=value` in every cell, as for run")
	flags.StringVarP(&out, "out", "o", "results", "`directory` for the results")
	return cmd
}
