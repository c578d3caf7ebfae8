package scenario

import (
	"errors"
	"math"
	"slices"

	"acns/internal/lab/result"
)

// The metrics of this file read a case's series, whose intervals last 100 ms.

const (
	smoothing = 5  // intervals over which a rate is averaged
	holding   = 10 // intervals for which a state must last to count as reached
)

// firstAfter returns the first interval that lies mostly after a time.
func firstAfter(s result.Series, seconds float64) int {
	const halfInterval = 0.05
	i, _ := slices.BinarySearch(s.TimeS, seconds+halfInterval)
	return i
}

// timeUntil returns how long after f.From the first interval ended from which
// on good holds for a second.
func timeUntil(s result.Series, f Figure, good func(i int) bool) (float64, error) {
	run := 0
	for i := firstAfter(s, f.From.Seconds()); i < len(s.TimeS); i++ {
		if !good(i) {
			run = 0
		} else if run++; run == holding {
			return math.Round((s.TimeS[i-holding+1]-f.From.Seconds())*10) / 10, nil // to the interval
		}
	}
	return 0, errors.New("it never got there")
}

// smoothed returns the mean of the half second around interval i.
func smoothed(values []float64, i int) float64 {
	return result.Mean(values[max(0, i-smoothing/2):min(len(values), i+smoothing/2+1)])
}

func peakDelay(c *result.Case, f Figure) (float64, error) {
	from := c.Setup.WarmupS
	if f.From > 0 {
		from = f.From.Seconds()
	}
	peaks := c.Series.DelayMaxMS[firstAfter(c.Series, from):]
	if len(peaks) == 0 || slices.Max(peaks) == 0 {
		return 0, errNoSamples
	}
	return slices.Max(peaks), nil
}

// converge waits until the flows are within Level, a fraction, of an equal
// share among the bulk flows that run.
func converge(c *result.Case, flows []result.Flow, f Figure) (float64, error) {
	return timeUntil(c.Series, f, func(i int) bool {
		var running []float64
		for _, flow := range c.Flows {
			if flow.Kind == result.Bulk && flow.Series.Window[i] > 0 {
				running = append(running, smoothed(flow.Series.GoodputMbps, i))
			}
		}
		fair := result.Mean(running)
		return fair > 0 && !slices.ContainsFunc(flows, func(flow result.Flow) bool {
			return math.Abs(smoothed(flow.Series.GoodputMbps, i)/fair-1) > f.Level
		})
	})
}

// drain waits until packets flow with a mean delay of at most Level ms.
func drain(c *result.Case, f Figure) (float64, error) {
	return timeUntil(c.Series, f, func(i int) bool {
		return c.Series.DelayMS[i] > 0 && smoothed(c.Series.DelayMS, i) <= f.Level
	})
}

// refill waits until goodput is at least Level of the link's payload rate.
func refill(c *result.Case, f Figure) (float64, error) {
	return timeUntil(c.Series, f, func(i int) bool {
		return smoothed(c.Series.GoodputMbps, i) >= f.Level*c.Series.RateMbps[i]*c.Setup.PayloadShare
	})
}

// cycle returns the mean time between the window's decreases after the warm-up.
func cycle(c *result.Case, flows []result.Flow, _ Figure) (float64, error) {
	const swing = 0.15 // a smaller move of the window is noise
	var decreases []float64
	extreme, rising := 0.0, true
	window := flows[0].Series.Window
	for i := firstAfter(c.Series, c.Setup.WarmupS); i < len(window); i++ {
		switch w := window[i]; {
		case rising == (w > extreme):
			extreme = w
		case rising && w < extreme*(1-swing):
			decreases = append(decreases, c.Series.TimeS[i])
			extreme, rising = w, false
		case !rising && w > extreme*(1+swing):
			extreme, rising = w, true
		}
	}
	if len(decreases) < 2 {
		return 0, errors.New("the window fell less than twice")
	}
	return (decreases[len(decreases)-1] - decreases[0]) / float64(len(decreases)-1), nil
}
