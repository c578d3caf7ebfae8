package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"acns/config"
	"acns/internal/lab/bench"
)

func newBenchCommand() *cobra.Command {
	o := bench.DefaultOptions()
	var cases, dataplanes, routerKeys, hostKeys []string
	var quick bool
	var out string
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure what the dataplanes and the agent cost",
		Long: `Measures each dataplane against plain forwarding through the same shaper, and
the agent against plain CUBIC, in turns within one run. It uses every processor,
and takes about eight minutes in full.`,
		Example: `  acnslab bench
  acnslab bench --quick --case packets --dataplane nfqueue --router 'queues: 1'`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if quick && !cmd.Flags().Changed("repeats") {
				o.Repeats = 3
			}
			if quick && !cmd.Flags().Changed("duration") {
				o.Duration = time.Second / 2
			}
			o.Cases, o.Dataplanes = convert[bench.Case](cases), convert[config.Dataplane](dataplanes)
			o.RouterConfig, o.HostConfig = strings.Join(routerKeys, "\n"), strings.Join(hostKeys, "\n")
			o.Progress = cmd.ErrOrStderr()
			if err := os.MkdirAll(out, 0o755); err != nil {
				return err
			}
			res, err := bench.Run(cmd.Context(), o)
			if res.Empty() {
				return interrupted(cmd, err)
			}
			return errors.Join(interrupted(cmd, err), publish(cmd, res, filepath.Join(out, "bench.json")))
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&cases, "case", convert[string](o.Cases), "`names` of what to measure")
	flags.StringSliceVar(&dataplanes, "dataplane", convert[string](o.Dataplanes), "`names` of the dataplanes")
	flags.IntSliceVar(&o.FlowCounts, "flows", o.FlowCounts, "`counts` of flows in the cases flows and steered")
	flags.IntVar(&o.Repeats, "repeats", o.Repeats, "rounds of each case")
	flags.DurationVar(&o.Duration, "duration", o.Duration, "length of one measurement")
	flags.BoolVar(&quick, "quick", false, "three rounds of half a second")
	flags.StringArrayVar(&routerKeys, "router", nil, "a `line` to add to acnsd's config")
	flags.StringArrayVar(&hostKeys, "host", nil, "a `line` to add to the agents' config")
	flags.StringVarP(&out, "out", "o", "results", "`directory` for the results")
	return cmd
}

func convert[To, From ~string](from []From) []To {
	to := make([]To, len(from))
	for i, name := range from {
		to[i] = To(name)
	}
	return to
}

// measured is a result with a table for the terminal, and JSON names.
type measured interface{ WriteTable(io.Writer) error }

// publish prints a result and stores it.
func publish(cmd *cobra.Command, res measured, path string) error {
	if err := res.WriteTable(cmd.OutOrStdout()); err != nil {
		return err
	}
	text, err := json.Marshal(res)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, append(text, '\n'), 0o644); err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "\nThe figures are in %s.\n", path)
	return nil
}
