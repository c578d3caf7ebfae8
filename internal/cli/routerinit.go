package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"acns/config"
	"acns/internal/cli/check"
	"acns/internal/cli/sqm"
)

func routerInit() *cobra.Command {
	var wishes check.Wishes
	var from string
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Print a starting configuration for this machine",
		Long: "Init prints a configuration for the interface of the default route. Give about\n" +
			"95% of the speeds that you measure on the link, or none to have acnsd find them.\n" +
			"With --from it prints the one that does what SQM's settings do, and names those\n" +
			"that it cannot carry over.",
		Example: "  acnsd init --rate 19mbit --download 95mbit | sudo tee /etc/acns/router.yaml\n" +
			"  acnsd init --from /etc/config/sqm > /etc/acns/router.yaml",
		Args:   cobra.NoArgs,
		PreRun: interruptible,
		RunE: func(cmd *cobra.Command, _ []string) error {
			for flag, rate := range map[string]string{"rate": wishes.Rate, "download": wishes.Download} {
				if _, err := config.ParseRate(rate); err != nil && cmd.Flags().Changed(flag) && !strings.EqualFold(rate, "auto") {
					return fmt.Errorf("--%s: %w", flag, err)
				}
			}
			machine, err := check.Inspect()
			if err != nil {
				return err
			}
			var draft string
			var notes []string
			if cmd.Flags().Changed("from") {
				draft, notes, err = sqm.Import(from, sqm.Options{Interface: wishes.Interface, HeaderLen: machine.HeaderLen})
			} else {
				draft, err = check.DraftRouter(machine, wishes)
			}
			if err != nil {
				return err
			}
			for _, note := range notes {
				cmd.PrintErrln(note)
			}
			_, err = io.WriteString(cmd.OutOrStdout(), draft+machine.Limits())
			return outputError(err)
		},
	}
	cmd.Flags().StringVar(&wishes.Interface, "interface", "", "`name` of the interface that faces the slow link (default: that of the default route)")
	cmd.Flags().StringVar(&wishes.Rate, "rate", "", "`rate` to shape what leaves the interface to, such as 19mbit, or auto")
	cmd.Flags().StringVar(&wishes.Download, "download", "", "`rate` to shape what arrives on the interface to, such as 95mbit, or auto")
	cmd.Flags().StringVar(&from, "from", "", "SQM's settings `file`: /etc/config/sqm, or NAME.iface.conf")
	cmd.MarkFlagsMutuallyExclusive("from", "rate")
	cmd.MarkFlagsMutuallyExclusive("from", "download")
	return cmd
}
