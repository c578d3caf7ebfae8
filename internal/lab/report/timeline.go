package report

import (
	"slices"

	"gonum.org/v1/plot/plotter"

	"acns/internal/lab/result"
)

// maxPoints bounds a line, and so the file, however long the run was. It is
// about one point for each two pixels.
const maxPoints = 250

// overRun pairs values with their times. If there are too many, merge makes one
// value of each run of neighbours.
func overRun(times, values []float64, merge func([]float64) float64) plotter.XYs {
	n := min(len(times), len(values))
	stride := (n + maxPoints - 1) / maxPoints
	var points plotter.XYs
	for from := 0; from < n; from += stride {
		to := min(from+stride, n)
		points = append(points, plotter.XY{X: times[to-1], Y: merge(values[from:to])})
	}
	return points
}

// smoothNote tells the reader what smooth has done.
const smoothNote = "Averaged over half a second."

// smooth averages each value with those up to a quarter of a second away. TCP
// delivers in bursts after a loss, and the raw spikes would hide the rates.
func smooth(times, values []float64) []float64 {
	const reach = 0.25 // seconds
	smoothed := make([]float64, min(len(times), len(values)))
	from, to := 0, 0
	for i := range smoothed {
		for times[from] < times[i]-reach {
			from++
		}
		for to < len(smoothed) && times[to] <= times[i]+reach {
			to++
		}
		smoothed[i] = mean(values[from:to])
	}
	return smoothed
}

// between returns the outline of the area between two lines.
func between(lower, upper plotter.XYs) plotter.XYs {
	back := slices.Clone(lower)
	slices.Reverse(back)
	return slices.Concat(upper, back)
}

func timeAxis(cases ...result.Case) axis {
	a := axis{label: "time, s"}
	for _, c := range cases {
		a.reach = max(a.reach, c.Setup.DurationS)
	}
	return a
}

func casesSideBySide(cases []result.Case) []chart {
	goodput := chart{title: "Total goodput", note: smoothNote, x: timeAxis(cases...), y: axis{label: "Mbit/s"}}
	delay := chart{title: "Mean queueing delay", x: goodput.x, y: axis{label: "ms"}}
	for i, c := range cases {
		s := c.Series
		goodput.layers = append(goodput.layers, layer{name: c.Name, colour: nthColour(i), points: overRun(s.TimeS, smooth(s.TimeS, s.GoodputMbps), mean)})
		delay.layers = append(delay.layers, layer{name: c.Name, colour: nthColour(i), points: overRun(s.TimeS, s.DelayMS, mean)})
	}
	return []chart{goodput, delay}
}

func overTime(c result.Case, groups []group) []chart {
	s, x := c.Series, timeAxis(c)
	goodput := chart{title: "Goodput", note: smoothNote, x: x, y: axis{label: "Mbit/s"}}
	goodput.layers = []layer{{name: "link rate", colour: ink, shape: dashed, points: overRun(s.TimeS, s.RateMbps, mean)}}
	if len(c.Flows) > 1 {
		goodput.layers = append(goodput.layers, layer{name: "all flows", colour: ink, points: overRun(s.TimeS, smooth(s.TimeS, s.GoodputMbps), mean)})
	}
	window := chart{title: "Congestion window", x: x, y: axis{label: "segments"}}
	for _, g := range groups {
		goodput.layers = append(goodput.layers, g.layers(s.TimeS, func(f result.FlowSeries) []float64 { return smooth(s.TimeS, f.GoodputMbps) })...)
		window.layers = append(window.layers, g.layers(s.TimeS, func(f result.FlowSeries) []float64 { return f.Window })...)
		if len(g.flows) > 1 {
			window.note = "Several flows show as their mean and range."
			goodput.note = smoothNote + " " + window.note
		}
	}

	means := overRun(s.TimeS, s.DelayMS, mean)
	delay := chart{title: "Queueing delay", x: x, y: axis{label: "ms"}, layers: []layer{
		{name: "up to the worst packet", colour: blue, shape: shade, points: between(means, overRun(s.TimeS, s.DelayMaxMS, slices.Max))},
		{name: "mean", colour: blue, points: means},
	}}

	charts := []chart{goodput, delay, window}
	if len(s.Commands) > 0 {
		charts = append(charts, commands(s, x))
	}
	return charts
}

// layers draws one series of the group's flows. A flow counts from its start,
// and one that is not bulk until its last value above zero.
func (g group) layers(times []float64, series func(result.FlowSeries) []float64) []layer {
	running := make([][]float64, len(times))
	for _, f := range g.flows {
		values := series(f.Series)
		values = values[:min(len(values), len(times))]
		if f.Kind != result.Bulk { // a bulk flow that stalls for good must be seen to
			for len(values) > 0 && values[len(values)-1] == 0 {
				values = values[:len(values)-1]
			}
		}
		for i, v := range values {
			if times[i] > f.StartS {
				running[i] = append(running[i], v)
			}
		}
	}
	first := max(0, slices.IndexFunc(running, func(flows []float64) bool { return len(flows) > 0 }))
	across := func(merge func([]float64) float64) plotter.XYs {
		var values []float64
		for i, flows := range running[first:] {
			if len(flows) > 0 {
				// While none of the flows runs, the line rests at zero.
				values = append(values, make([]float64, i-len(values))...)
				values = append(values, merge(flows))
			}
		}
		return overRun(times[first:], values, merge)
	}
	layers := []layer{{name: g.label(), colour: g.colour, points: across(mean)}}
	if len(g.flows) > 1 {
		layers = append(layers, layer{colour: g.colour, shape: shade, points: between(across(slices.Min), across(slices.Max))})
	}
	return layers
}

// commands stacks the rates of what acnsd did, the most severe at the bottom.
func commands(s result.Series, x axis) chart {
	c := chart{title: "The router's commands", x: x, y: axis{label: "packets a second"}}
	kinds := []struct {
		name   string
		colour colour
		count  func(result.Commands) uint64
	}{
		{"dropped", ink, func(c result.Commands) uint64 { return c.Dropped }},
		{"ECN mark", purple, func(c result.Commands) uint64 { return c.Marked }},
		{"fallback", vermilion, func(c result.Commands) uint64 { return c.Fallback }},
		{"freeze", sky, func(c result.Commands) uint64 { return c.Freeze }},
		{"normal", green, func(c result.Commands) uint64 { return c.Normal }},
	}
	stack := make([]float64, min(len(s.TimeS), len(s.Commands)))
	for _, kind := range kinds {
		lower := overRun(s.TimeS, stack, mean)
		var total uint64
		var previous float64
		for i := range stack {
			n := kind.count(s.Commands[i])
			stack[i] += float64(n) / (s.TimeS[i] - previous)
			total, previous = total+n, s.TimeS[i]
		}
		if total > 0 {
			c.layers = append(c.layers, layer{name: kind.name, colour: kind.colour, shape: block, points: between(lower, overRun(s.TimeS, stack, mean))})
		}
	}
	return c
}
