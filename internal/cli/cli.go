// Package cli is the command line of the daemons, and their life as services.
package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"acns/internal/sys/version"
)

// Main gives root a version and a hidden "man" command, runs it with a context
// that SIGINT and SIGTERM end, and returns the exit status.
func Main(root *cobra.Command) int {
	shareCores()
	// The signals stay caught to the end: a second one must not cut short the
	// restoring that the first began.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return execute(ctx, root)
}

func execute(ctx context.Context, root *cobra.Command) int {
	addVersionFlag(root)
	root.SilenceUsage, root.SilenceErrors, root.DisableAutoGenTag = true, true, true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see \"%s --help\"", err, cmd.CommandPath())
	})
	addManCommand(root)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	for line := range strings.SplitSeq(strings.TrimSpace(err.Error()), "\n") {
		if line != "" {
			root.PrintErrln(root.Name() + ": " + line)
		}
	}
	return 1
}

// addVersionFlag stands in for cobra's own flag, whose wording only a template
// can change. Templates call methods by name, so with one the linker must keep
// every exported method of every library: a sixth of acnsd.
func addVersionFlag(root *cobra.Command) {
	asked := root.Flags().BoolP("version", "v", false, "version for "+root.Name())
	run := root.RunE
	root.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case *asked:
			return printLines(cmd.OutOrStdout(), []string{root.Name() + " " + version.String()})
		case run == nil:
			return cmd.Help()
		}
		return run(cmd, args)
	}
}

// interruptible lets a signal end a command that has nothing to put back, even
// while it waits on a file or a pipe.
func interruptible(*cobra.Command, []string) { signal.Reset(os.Interrupt, syscall.SIGTERM) }

func printLines(w io.Writer, lines []string) error {
	out := bufio.NewWriter(w)
	for _, line := range lines {
		_, _ = out.WriteString(line + "\n") // Flush reports a failure.
	}
	return outputError(out.Flush())
}

func printJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return outputError(encoder.Encode(value))
}

func outputError(err error) error {
	if err != nil {
		return fmt.Errorf("write the output: %w", err)
	}
	return nil
}

// complete has the shell offer fixed words for a flag.
func complete(cmd *cobra.Command, flag string, words ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)))
}
