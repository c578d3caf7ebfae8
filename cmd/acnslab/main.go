// Command acnslab shows and measures ACNS on networks that it builds itself.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"acns/internal/cli"
	"acns/internal/lab/vm"
)

func main() {
	vm.Init()
	root := &cobra.Command{
		Use:   "acnslab",
		Short: "Show and measure ACNS on networks of its own",
		Long: `acnslab builds hosts, routers and a bottleneck out of network namespaces, runs
real TCP through the real daemons, and reports what happened. It leaves the
machine's own network alone. Start with "sudo acnslab demo".`,
	}
	root.AddCommand(
		newDemoCommand(),
		newRunCommand(),
		newListCommand(),
		newShowCommand(),
		newCompareCommand(),
		newChartCommand(),
		newSweepCommand(),
		newSimulateCommand(),
		newBenchCommand(),
		newSoakCommand(),
		newVMCommand(),
	)
	os.Exit(cli.Main(root))
}
