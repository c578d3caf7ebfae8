package comparison

import (
	"fmt"
	"slices"
)

// SpreadOf returns the spread of values, or zeros if there are none.
func SpreadOf(values []float64) Spread {
	if len(values) == 0 {
		return Spread{}
	}
	sorted := slices.Sorted(slices.Values(values))
	n := len(sorted)
	return Spread{Median: (sorted[n/2] + sorted[(n-1)/2]) / 2, Min: sorted[0], Max: sorted[n-1]}
}

// SpreadBy returns the spread of one figure of the runs.
func SpreadBy[Run any](runs []Run, figure func(Run) float64) Spread {
	values := make([]float64, len(runs))
	for i, run := range runs {
		values[i] = figure(run)
	}
	return SpreadOf(values)
}

// Text gives the median, and the range where that shows in so many decimals.
func (s Spread) Text(decimals int) string {
	text := func(v float64) string { return fmt.Sprintf("%.*f", decimals, v) }
	if text(s.Min) == text(s.Max) {
		return text(s.Median)
	}
	return fmt.Sprintf("%s (%s-%s)", text(s.Median), text(s.Min), text(s.Max))
}

// TextOrDash is Text for a figure that may be absent.
func (s *Spread) TextOrDash(decimals int) string {
	if s == nil {
		return "-"
	}
	return s.Text(decimals)
}
