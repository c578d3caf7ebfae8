package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"acns/internal/cli/check"
	"acns/internal/status"
)

func (p *program[Config]) checkCommand() *cobra.Command {
	var fileOnly, asJSON bool
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check the configuration and this machine",
		Long: "Check validates the configuration file and the machine, and says how to mend each\n" +
			"finding. It changes nothing, and may run beside the daemon. The exit status is 1\n" +
			"if there is a fault; warnings leave it 0.",
		Args:   cobra.NoArgs,
		PreRun: interruptible,
		RunE: func(cmd *cobra.Command, _ []string) error {
			findings, err := p.findings(cmd.Context(), fileOnly)
			if err != nil {
				return err
			}
			if asJSON {
				err = printJSON(cmd.OutOrStdout(), findings)
			} else {
				err = printLines(cmd.OutOrStdout(), findingLines(findings))
			}
			if slices.ContainsFunc(findings, func(f status.Finding) bool { return f.Level == status.Fault }) {
				return errors.New("the check failed; mend each fault above")
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&fileOnly, "file-only", false, "check the file but not the machine; needs no privileges")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func (p *program[Config]) findings(ctx context.Context, fileOnly bool) ([]status.Finding, error) {
	cfg, mistakes := p.load()
	if mistakes != nil {
		return fileFaults(mistakes), nil
	}
	findings := p.checkFile(cfg)
	if fileOnly {
		return findings, nil
	}
	machine, err := check.Inspect()
	if err != nil {
		return nil, err
	}
	e := p.endpoints(cfg)
	return slices.Concat(findings, p.checkMachine(cfg, machine), check.Endpoints(ctx, e.control, e.metrics, e.web)), nil
}

// fileFaults makes a finding of each mistake. Their texts include the remedy.
func fileFaults(mistakes error) []status.Finding {
	var findings []status.Finding
	for text := range strings.SplitSeq(mistakes.Error(), "\n") {
		findings = append(findings, status.Finding{Level: status.Fault, Subject: "config", Text: text})
	}
	return findings
}

func findingLines(findings []status.Finding) []string {
	width := 0
	for _, f := range findings {
		width = max(width, len(f.Subject))
	}
	var lines []string
	for _, f := range findings {
		level := string(f.Level)
		if f.Level != status.OK {
			level = strings.ToUpper(level)
		}
		lines = append(lines, fmt.Sprintf("%-7s  %-*s  %s", level, width, f.Subject, f.Text))
		if f.Remedy != "" {
			lines = append(lines, fmt.Sprintf("%-7s  %-*s  to mend: %s", "", width, "", f.Remedy))
		}
	}
	return lines
}
