package main

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"acns/internal/lab/soak"
)

func newSoakCommand() *cobra.Command {
	o := soak.DefaultOptions()
	var out string
	cmd := &cobra.Command{
		Use:   "soak",
		Short: "Run both daemons under connection churn, and look for leaks",
		Long: `Runs acnsd and two agents under a stream of short connections, and follows their
memory, descriptors, threads and tables. It fails if one of those keeps growing,
or if a transfer breaks. Tables take a minute or two to fill, so the verdict of
a run under five minutes says little.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := os.MkdirAll(out, 0o755); err != nil {
				return err
			}
			o.Progress = cmd.ErrOrStderr()
			res, err := soak.Run(cmd.Context(), o)
			if len(res.TimeS) == 0 {
				return interrupted(cmd, err)
			}
			return errors.Join(interrupted(cmd, err), publish(cmd, res, filepath.Join(out, "soak.json")), res.Verdict())
		},
	}
	flags := cmd.Flags()
	flags.DurationVar(&o.Duration, "duration", o.Duration, "length of the soak")
	flags.IntVar(&o.Churn, "churn", o.Churn, "new connections a second")
	flags.StringVar((*string)(&o.Dataplane), "dataplane", string(o.Dataplane), "acnsd's dataplane: nfqueue or ebpf")
	flags.StringVarP(&out, "out", "o", "results", "`directory` for the results")
	return cmd
}
