package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"acns/internal/lab/vm"
)

// kernelPackages are the packages whose tests depend on the kernel.
var kernelPackages = []string{
	"./endhost/...", "./internal/agent", "./internal/router/conditioner", "./internal/router/qdisc",
	"./internal/router/dataplane/ebpf/...", "./internal/router/dataplane/nfqueue/...", "./internal/router/dataplane/writer",
	"./integration",
}

// unfitTests need tshark, Chromium, libtorrent or Go, which the guest lacks, or a fast processor.
const unfitTests = "^Test(Dissector|LivePage|ATorrent|BenchCommand|RouterWithstandsAMillionFlows|SteeringGovernsGVisorsTCP)"

const (
	kernelUsage    = "the `kernel` to boot: Debian's stable (the default) or newest, or an image ROOT/boot/vmlinuz-RELEASE"
	anyKernelUsage = kernelUsage + "; or a router's, arm or mips"
)

func newVMCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "vm",
		Short: "Run tests or a command under a stock Debian kernel in QEMU",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(newFetchCommand(), newVMTestCommand(), newVMRunCommand(), newServeCommand())
	return cmd
}

func newFetchCommand() *cobra.Command {
	var kernel string
	cmd := &cobra.Command{
		Use:   "fetch",
		Short: "Download Debian's kernel into the user's cache, without installing it",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			k, err := vm.Find(cmd.Context(), kernel, cmd.ErrOrStderr())
			if err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), k.Image)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&kernel, "kernel", "", "the `kernel` to fetch: stable (the default), newest, arm, or mips, which is built from source")
	return cmd
}

func newVMRunCommand() *cobra.Command {
	var kernel string
	var files []string
	var memoryMB int
	var timeout time.Duration
	cmd := &cobra.Command{
		Use:   "run [flags] COMMAND [ARG...]",
		Short: "Run one command as root in the virtual machine",
		Long: `Runs a command in a virtual machine that has acnslab, the daemons beside it, sh
and the usual network tools. Only the command's output and status come back.
On arm and mips it has only acnslab and acnsd, compiled from the checkout.`,
		Example: `  acnslab vm run --kernel newest acnslab run four-flows
  acnslab vm run --file router.yaml acnsd check --config router.yaml`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if memoryMB < 1 || timeout <= 0 {
				return errors.New("--memory and --timeout must be positive")
			}
			k, err := anyKernelFor(cmd, kernel)
			if err != nil {
				return err
			}
			work, err := os.MkdirTemp("", "acns-vm-run-")
			if err != nil {
				return err
			}
			defer os.RemoveAll(work)
			job, err := commandJob(cmd.Context(), k.Arch, work, args, files)
			if err != nil {
				return interrupted(cmd, err)
			}
			if !cmd.Flags().Changed("memory") {
				memoryMB = k.Arch.MemoryMB()
			}
			job.MemoryMB, job.Timeout, job.Stdout, job.Stderr = memoryMB, timeout, cmd.OutOrStdout(), cmd.ErrOrStderr()
			return interrupted(cmd, vm.Run(cmd.Context(), k, job))
		},
	}
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	flags.StringVar(&kernel, "kernel", "", anyKernelUsage)
	flags.StringArrayVar(&files, "file", nil, "copy this `file` or directory to the same path in the guest")
	flags.IntVar(&memoryMB, "memory", vm.AMD64.MemoryMB(), "the guest's memory in `MiB`; arm and mips have less")
	flags.DurationVar(&timeout, "timeout", time.Hour, "limit for the command")
	return cmd
}

// commandJob takes the programs at hand if the guest can run them.
func commandJob(ctx context.Context, arch vm.Arch, work string, args, files []string) (vm.Job, error) {
	if arch == vm.AMD64 {
		return vm.Command(args, files)
	}
	return vm.CompiledCommand(ctx, arch, work, args, files)
}

func newVMTestCommand() *cobra.Command {
	var kernel, run, skip string
	var verbose bool
	var parallel int
	tests := vm.Tests{Tags: "guest"}
	cmd := &cobra.Command{
		Use:   "test [PACKAGE...]",
		Short: "Compile the checkout's tests and run them in the virtual machine",
		Long: `Compiles the tests of the checkout in the working directory, and runs each
package in a virtual machine of its own. Without packages, it takes those that
depend on the kernel. It needs Go and QEMU, and no root.`,
		Example: "  acnslab vm test --kernel newest ./integration --run KernelCC -v",
		RunE: func(cmd *cobra.Command, args []string) error {
			if parallel < 1 || tests.Timeout <= 0 {
				return errors.New("--parallel and --timeout must be positive")
			}
			k, err := anyKernelFor(cmd, kernel)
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
	flags.StringVar(&kernel, "kernel", "", anyKernelUsage)
	flags.StringVar(&run, "run", "", "run only the tests that match this `regexp`")
	flags.StringVar(&skip, "skip", unfitTests, "leave out the tests that match this `regexp`")
	flags.BoolVarP(&verbose, "verbose", "v", false, "name each test as it runs")
	flags.IntVarP(&parallel, "parallel", "j", 1, "tests to run at once on the guest's one processor")
	flags.DurationVar(&tests.Timeout, "timeout", 6*time.Hour, "limit for each package")
	return cmd
}

// kernelFor is anyKernelFor for a guest that runs this very program.
func kernelFor(cmd *cobra.Command, kernel string) (vm.Kernel, error) {
	if vm.ArchOf(kernel) != vm.AMD64 {
		return vm.Kernel{}, fmt.Errorf("--kernel %s is only for `acnslab vm`", kernel)
	}
	return anyKernelFor(cmd, kernel)
}

// anyKernelFor returns the kernel that --kernel names, if this machine can boot it.
func anyKernelFor(cmd *cobra.Command, kernel string) (vm.Kernel, error) {
	if err := vm.ArchOf(kernel).Check(); err != nil {
		return vm.Kernel{}, err
	}
	return vm.Find(cmd.Context(), kernel, cmd.ErrOrStderr())
}

// interrupted replaces whatever error a Ctrl-C has caused.
func interrupted(cmd *cobra.Command, err error) error {
	if cmd.Context().Err() != nil {
		return errInterrupted
	}
	return err
}
