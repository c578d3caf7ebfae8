//go:build noman

package cli

import "github.com/spf13/cobra"

// Builds for small routers leave out the generator of the man pages, which only
// the packaging runs, on the build machine.
func addManCommand(*cobra.Command) {}
