package result

import (
	"math"
	"slices"
)

// Distribute describes values, which it sorts.
func Distribute(values []float64) Distribution {
	if len(values) == 0 {
		return Distribution{}
	}
	slices.Sort(values)
	// The nearest rank: the least value that p percent do not exceed.
	percentile := func(p int) float64 { return Round(values[max(0, (len(values)*p+99)/100-1)]) }
	d := Distribution{
		Count: len(values), Mean: Round(Mean(values)), Median: percentile(50), P95: percentile(95), P99: percentile(99), Max: percentile(100),
		Percentiles: make([]float64, 101),
	}
	for p := range d.Percentiles {
		d.Percentiles[p] = percentile(p)
	}
	return d
}

// Mean returns the mean of values, or zero if there are none.
func Mean(values []float64) float64 {
	var sum float64
	for _, v := range values {
		sum += v
	}
	return sum / float64(max(1, len(values)))
}

// Jain returns Jain's fairness index: 1 for equal rates, 1/n when one of n has
// everything, and zero when nobody has anything.
func Jain(rates []float64) float64 {
	var sum, squares float64
	for _, r := range rates {
		sum, squares = sum+r, squares+r*r
	}
	if squares == 0 {
		return 0
	}
	return sum * sum / (float64(len(rates)) * squares)
}

// Round keeps four decimals, which is finer than anything the lab can measure.
func Round(v float64) float64 { return math.Round(v*1e4) / 1e4 }
