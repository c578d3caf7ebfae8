package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"acns/config"
	"acns/internal/lab/bench"
	"acns/marker"
)

const (
	// serveHomeCommand is what the case home tells its virtual machine to run.
	serveHomeCommand = "serve-home"
	idleLine         = "idle"
)

func newBenchCommand() *cobra.Command {
	o := bench.DefaultOptions()
	var cases, dataplanes, routerKeys, hostKeys, rates, modes []string
	var quick bool
	var out, kernel, crowdRate string
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure what the dataplanes and the agent cost",
		Long: `Measures each dataplane against plain forwarding through the same shaper, and
the agent against plain CUBIC, in turns within one run. It uses every processor,
and takes about twenty minutes.

The case home then counts instructions at a home's rates, beside CAKE, in a
virtual machine. It needs QEMU and no root. Each of its 40 measurements takes
from ten seconds to a minute.`,
		Example: `  acnslab bench
  acnslab bench --quick --case packets --dataplane nfqueue --router 'queues: 1'
  acnslab bench --case home --rates 50mbit --downloads 8 --dataplane nfqueue --mode fixed`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("repeats") {
				o.Home.Repeats = o.Repeats
			} else if quick {
				o.Repeats = 3
			}
			if quick && !cmd.Flags().Changed("duration") {
				o.Duration = time.Second / 2
			}
			o.Cases, o.Dataplanes = convert[bench.Case](cases), convert[config.Dataplane](dataplanes)
			o.RouterConfig, o.HostConfig = strings.Join(routerKeys, "\n"), strings.Join(hostKeys, "\n")
			o.Progress = cmd.ErrOrStderr()
			o.Home.Modes = convert[bench.Mode](modes)
			var err error
			if o.Home.Rates, err = parseHomeRates(rates); err != nil {
				return err
			}
			if o.CrowdRate, err = config.ParseRate(crowdRate); err != nil {
				return fmt.Errorf("--crowd-rate: %w", err)
			}
			if err := o.Validate(); err != nil {
				return err
			}
			notes, err := findGuest(cmd, &o, kernel)
			if err != nil {
				return interrupted(cmd, err)
			}
			if err := os.MkdirAll(out, 0o755); err != nil {
				return err
			}
			res, err := bench.Run(cmd.Context(), o)
			if res.Empty() {
				return interrupted(cmd, err)
			}
			res.Notes = append(res.Notes, notes...)
			return errors.Join(interrupted(cmd, err), publish(cmd, res, filepath.Join(out, "bench.json")))
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&cases, "case", convert[string](o.Cases), "`names` of what to measure")
	flags.StringSliceVar(&dataplanes, "dataplane", convert[string](o.Dataplanes), "`names` of the dataplanes")
	flags.IntSliceVar(&o.FlowCounts, "flows", o.FlowCounts, "`counts` of flows in the cases flows and steered")
	flags.IntSliceVar(&o.Crowds, "crowd", o.Crowds, "`counts` of downloads in the case crowd")
	flags.StringVar(&crowdRate, "crowd-rate", rateName(o.CrowdRate), "the line's `rate` in the case crowd")
	flags.IntVar(&o.Repeats, "repeats", o.Repeats, "rounds of each case; home has one unless this is given")
	flags.DurationVar(&o.Duration, "duration", o.Duration, "length of one measurement")
	flags.BoolVar(&quick, "quick", false, "three rounds of half a second")
	flags.StringArrayVar(&routerKeys, "router", nil, "a `line` to add to acnsd's config")
	flags.StringArrayVar(&hostKeys, "host", nil, "a `line` to add to the agents' config")
	flags.StringSliceVar(&rates, "rates", homeRateNames(o.Home.Rates), "the line's `rates` in the case home")
	flags.IntSliceVar(&o.Home.Downloads, "downloads", o.Home.Downloads, "`counts` of downloads in the case home")
	flags.StringSliceVar(&modes, "mode", convert[string](o.Home.Modes), "`names` of the ways to run acnsd in the case home")
	flags.StringVar(&kernel, "kernel", "", "for the case home, "+kernelUsage)
	flags.StringVarP(&out, "out", "o", "results", "`directory` for the results")
	cmd.AddCommand(&cobra.Command{
		Use: serveHomeCommand + " PLAN", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return bench.ServeHome(cmd.Context(), args[0], cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	})
	return cmd
}

// findGuest gives the case home its virtual machine. Without one the case is left
// out, with a note, unless the user has asked for it.
func findGuest(cmd *cobra.Command, o *bench.Options, kernel string) (notes []string, err error) {
	asked := slices.ContainsFunc([]string{"rates", "downloads", "mode", "kernel"}, cmd.Flags().Changed)
	i := slices.Index(o.Cases, bench.Home)
	if i < 0 {
		if asked {
			return nil, errors.New("--rates, --downloads, --mode and --kernel need the case home")
		}
		return nil, nil
	}
	o.Guest.Serve = []string{cmd.Name(), serveHomeCommand}
	if o.Guest.Kernel, err = kernelFor(cmd, kernel); err == nil || asked || cmd.Flags().Changed("case") {
		return nil, err
	}
	o.Cases = slices.Delete(o.Cases, i, i+1)
	return []string{fmt.Sprintf("The case home was left out: %v.", err)}, nil
}

func parseHomeRates(names []string) ([]marker.Rate, error) {
	rates := make([]marker.Rate, len(names))
	for i, name := range names {
		if strings.EqualFold(name, idleLine) {
			continue
		}
		var err error
		if rates[i], err = config.ParseRate(name); err != nil {
			return nil, fmt.Errorf("--rates takes %s, or rates: %w", idleLine, err)
		}
	}
	return rates, nil
}

func homeRateNames(rates []marker.Rate) []string {
	names := make([]string, len(rates))
	for i, rate := range rates {
		if names[i] = idleLine; rate > 0 {
			names[i] = rateName(rate)
		}
	}
	return names
}

func rateName(r marker.Rate) string { return fmt.Sprintf("%gmbit", float64(r)*8/1e6) }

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
