package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"acns/internal/lab"
	"acns/internal/lab/console"
	"acns/internal/lab/scenario"
)

var errInterrupted = errors.New("interrupted; the test network is gone")

func newDemoCommand() *cobra.Command {
	var (
		duration  time.Duration
		dataplane string
	)
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run the same traffic without acnsd, with it, and with agents too (a minute)",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := scenario.Load("demo")
			if err != nil {
				return err
			}
			if err := s.Adjust(scenario.Adjustments{Duration: duration, Set: []string{"dataplane=" + dataplane}}); err != nil {
				return err
			}
			return demo(cmd, s)
		},
	}
	cmd.Flags().DurationVar(&duration, "duration", 15*time.Second, "length of each of the three runs")
	cmd.Flags().StringVar(&dataplane, "dataplane", "nfqueue", "acnsd's dataplane: nfqueue or ebpf")
	return cmd
}

func demo(cmd *cobra.Command, s *scenario.Scenario) error {
	if err := lab.Check(s); err != nil {
		return err
	}
	out, c := cmd.OutOrStdout(), s.Cases[0]
	fmt.Fprintf(out, "%d CUBIC flows and a call share a link of %d Mbit/s with an RTT of %v and a FIFO of %d kB.\nThey run for %v each: without ACNS, with acnsd on the router alone, and with agents on the hosts too.\n\n",
		len(c.Flows), c.Link.Rate/125_000, c.Link.RTT, c.Link.Buffer/1000, c.Duration)
	progress := console.NewProgress(os.Stderr, time.Second)
	r, err := lab.Run(cmd.Context(), s, lab.Options{Progress: progress.Update})
	progress.Print(func() {})
	if cmd.Context().Err() != nil {
		return errInterrupted
	}
	if err != nil {
		return err
	}
	console.SideBySide(out, []string{"without ACNS", "router alone", "with agents"}, r.Cases)
	console.Warnings(out, r)
	fmt.Fprintf(out, "Rates and delays leave out the first %v. \"acnslab list\" names more experiments.\n", c.Warmup)
	return nil
}
