package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"acns/internal/lab/vm"
)

// kernelPackages are the packages whose tests depend on the kernel.
var kernelPackages = []string{
	"./endhost/...", "./internal/agent", "./internal/router/dataplane/ebpf/...", "./internal/router/dataplane/nfqueue", "./internal/router/qdisc", "./internal/router/dataplane/nfqueue/nft",
	"./integration",
}

// unfitTests need tshark, which the guest lacks, or a fast processor.
const unfitTests = "^Test(Dissector|BenchCommand|RouterWithstandsAMillionFlows)"

const kernelUsage = "boot this kernel `image` (ROOT/boot/vmlinuz-RELEASE) and not Debian's"

func newVMCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "vm",
		Short: "Run tests under a stock Debian kernel in QEMU",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(newFetchCommand(), newVMTestCommand(), newServeCommand())
	return cmd
}

func newFetchCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "fetch",
		Short: "Download Debian's kernel into the user's cache, without installing it",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			k, err := vm.Fetch(cmd.Context(), cmd.ErrOrStderr())
			if err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), k.Image)
			}
			return err
		},
	}
}

func newVMTestCommand() *cobra.Command {
	var image, run, skip string
	var verbose bool
	var parallel int
	tests := vm.Tests{Tags: "guest"}
	cmd := &cobra.Command{
		Use:   "test [PACKAGE...]",
		Short: "Compile the checkout's tests and run them in the virtual machine",
		Long: `Compiles the tests of the checkout in the working directory, and runs each
package in a virtual machine of its own. Without packages, it takes those that
depend on the kernel. It needs Go and QEMU, and no root.`,
		Example: "  acnslab vm test ./integration --run KernelCC -v",
		RunE: func(cmd *cobra.Command, args []string) error {
			if parallel < 1 || tests.Timeout <= 0 {
				return errors.New("--parallel and --timeout must be positive")
			}
			k, err := kernelFor(cmd, image)
			if err != nil {
				return err
			}
			if tests.Packages = args; len(args) == 0 {
				tests.Packages = kernelPackages
			}
			tests.Flags = []string{
				"-test.run=" + run, "-test.skip=" + skip, fmt.Sprint("-test.v=", verbose), fmt.Sprint("-test.parallel=", parallel),
			}
			tests.Env = []string{"ACNS_TEST_DATAPLANE=" + os.Getenv("ACNS_TEST_DATAPLANE")}
			tests.Output = cmd.OutOrStdout()
			return interrupted(cmd, vm.RunTests(cmd.Context(), k, tests))
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&image, "kernel", "", kernelUsage)
	flags.StringVar(&run, "run", "", "run only the tests that match this `regexp`")
	flags.StringVar(&skip, "skip", unfitTests, "leave out the tests that match this `regexp`")
	flags.BoolVarP(&verbose, "verbose", "v", false, "name each test as it runs")
	flags.IntVarP(&parallel, "parallel", "j", 1, "tests to run at once on the guest's one processor")
	flags.DurationVar(&tests.Timeout, "timeout", 2*time.Hour, "limit for each package")
	return cmd
}

// kernelFor returns the kernel at image, or else Debian's, which it downloads
// on first use.
func kernelFor(cmd *cobra.Command, image string) (vm.Kernel, error) {
	if err := vm.Check(); err != nil {
		return vm.Kernel{}, err
	}
	if image != "" {
		return vm.OpenKernel(image)
	}
	return vm.Fetch(cmd.Context(), cmd.ErrOrStderr())
}

// interrupted replaces whatever error a Ctrl-C has caused.
func interrupted(cmd *cobra.Command, err error) error {
	if cmd.Context().Err() != nil {
		return errInterrupted
	}
	return err
}
