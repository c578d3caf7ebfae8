package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"acns/internal/lab/report"
	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
)

func newChartCommand() *cobra.Command {
	var caseName string
	cmd := &cobra.Command{
		Use:   "chart FILE...",
		Short: "Draw stored results as one SVG picture",
		Long: `Prints an SVG picture. From the JSON of one or more comparisons it shows each
contender's throughput and delay. From the JSON of one run it shows a case's
rates and delays over time.`,
		Example: `  acnslab chart results/compare.json > compare.svg
  acnslab chart results/home-downloads.json --case bbr-4 > bbr.svg`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) error {
			var picture bytes.Buffer
			if err := drawChart(&picture, paths, caseName); err != nil {
				return err
			}
			_, err := picture.WriteTo(cmd.OutOrStdout())
			return err
		},
	}
	cmd.Flags().StringVar(&caseName, "case", "", "the `name` of the run's case to draw (default the first)")
	return cmd
}

func drawChart(w io.Writer, paths []string, caseName string) error {
	var scenarios []comparison.Scenario
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		var stored struct {
			Version   int
			Scenarios []comparison.Scenario
			Cases     []json.RawMessage
		}
		switch err := json.Unmarshal(data, &stored); {
		case err != nil:
			return fmt.Errorf("%s is not the JSON of a run or a comparison: %w", path, err)
		case len(stored.Cases) > 0 && len(paths) == 1:
			return drawRun(w, path, caseName)
		case len(stored.Scenarios) == 0:
			return fmt.Errorf("%s holds no comparison; give the JSON of one run, or of any number of comparisons", path)
		case stored.Version != comparison.Version:
			return fmt.Errorf("%s has format version %d, and this program reads version %d", path, stored.Version, comparison.Version)
		}
		scenarios = append(scenarios, stored.Scenarios...)
	}
	if caseName != "" {
		return errors.New("--case is for the JSON of a run")
	}
	return report.ComparisonPicture(w, scenarios)
}

func drawRun(w io.Writer, path, caseName string) error {
	r, err := result.Read(path)
	if err != nil {
		return err
	}
	var names []string
	for _, c := range r.Cases {
		if caseName == "" || c.Name == caseName {
			return report.CasePicture(w, c)
		}
		names = append(names, c.Name)
	}
	return fmt.Errorf("%s has no case named %s; choose from %s", path, caseName, strings.Join(names, ", "))
}
