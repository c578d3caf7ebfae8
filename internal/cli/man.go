//go:build !noman

package cli

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"acns/internal/sys/version"
)

func addManCommand(root *cobra.Command) {
	root.AddCommand(&cobra.Command{
		Use:    "man DIR",
		Short:  "Write the man pages into a directory",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.Root().CompletionOptions.HiddenDefaultCmd = true
			header := &doc.GenManHeader{Section: "8", Source: "ACNS " + version.String(), Manual: "ACNS for Linux"}
			err := os.MkdirAll(args[0], 0o755)
			if err == nil {
				err = doc.GenManTree(cmd.Root(), header, args[0])
			}
			if err != nil {
				return fmt.Errorf("write the man pages: %w", err)
			}
			return nil
		},
	})
}
