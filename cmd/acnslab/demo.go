package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"acns/internal/lab"
	"acns/internal/lab/console"
	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
)

var errInterrupted = errors.New("interrupted; the test network is gone")

func newDemoCommand() *cobra.Command {
	var (
		duration  time.Duration
		dataplane string
	)
	cmd := &cobra.Command{
		Use:   "demo [household]",
		Short: "Run the same traffic without acnsd and with it (about a minute)",
		Long: `Runs three flows and a call without acnsd, with it, and with agents too.

"demo household" runs a video call, a game, a video player, pages, a download
and a backup at once, without acnsd and with it, and shows what each user feels.`,
		Args:      cobra.MatchAll(cobra.MaximumNArgs(1), cobra.OnlyValidArgs),
		ValidArgs: []string{"household"},
		RunE: func(cmd *cobra.Command, args []string) error {
			name, show := "demo", demoFlows
			if len(args) > 0 {
				name, show = args[0], demoHousehold
			}
			s, err := scenario.Load(name)
			if err != nil {
				return err
			}
			if err := s.Adjust(scenario.Adjustments{Duration: duration, Set: []string{"dataplane=" + dataplane}}); err != nil {
				return err
			}
			if err := lab.Check(s); err != nil {
				return err
			}
			return show(cmd, s)
		},
	}
	cmd.Flags().DurationVar(&duration, "duration", 0, "length of each run (default 15s, and 35s for the household)")
	cmd.Flags().StringVar(&dataplane, "dataplane", "nfqueue", "acnsd's dataplane: nfqueue or ebpf")
	return cmd
}

func demoFlows(cmd *cobra.Command, s *scenario.Scenario) error {
	c := s.Cases[0]
	fmt.Fprintf(cmd.OutOrStdout(), "%d CUBIC flows and a call share a link of %d Mbit/s with an RTT of %v and a FIFO of %d kB.\nThey run for %v each: without ACNS, with acnsd on the router alone, and with agents on the hosts too.\n\n",
		len(c.Flows), c.Link.Rate/125_000, c.Link.RTT, c.Link.Buffer/1000, c.Duration)
	return demo(cmd, s, console.SideBySide, "without ACNS", "router alone", "with agents")
}

func demoHousehold(cmd *cobra.Command, s *scenario.Scenario) error {
	c, bare := s.Cases[0], s.Cases[0]
	bare.Name, bare.Queue = "bare", scenario.FIFO
	s.Cases = []scenario.Case{bare, c}
	fmt.Fprintf(cmd.OutOrStdout(), "%s.\nThey run for %v each: on the bare line, and with acnsd on the router.\n\n", s.Description, c.Duration)
	return demo(cmd, s, console.FeltSideBySide, "bare line", "with acnsd")
}

// demo runs a scenario, and prints a table with a heading for each of its cases.
func demo(cmd *cobra.Command, s *scenario.Scenario, table func(io.Writer, []string, []result.Case), headings ...string) error {
	out := cmd.OutOrStdout()
	progress := console.NewProgress(os.Stderr, time.Second)
	r, err := lab.Run(cmd.Context(), s, lab.Options{Progress: progress.Update})
	progress.Print(func() {})
	if cmd.Context().Err() != nil {
		return errInterrupted
	}
	if err != nil {
		return err
	}
	table(out, headings, r.Cases)
	console.Warnings(out, r)
	fmt.Fprintf(out, "Rates and delays leave out the first %v. \"acnslab list\" names more experiments.\n", s.Cases[0].Warmup)
	return nil
}
