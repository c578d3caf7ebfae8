package report

import (
	"slices"

	"acns/internal/lab/result"
)

// modemCharts returns two charts for each direction of a modem that carried a
// flow: its rates and its delays over time.
func modemCharts(c result.Case) []chart {
	var charts []chart
	for _, d := range c.Directions {
		if d.Summary.Segments == 0 && d.Modem.Use < 0.5 {
			continue // only ACKs and calls
		}
		s, x := d.Series, timeAxis(c)
		rates := chart{title: "Rates of the " + d.Name, note: "Goodput is averaged over half a second.", x: x, y: axis{label: "Mbit/s"}, layers: []layer{
			{name: "the modem's capacity", colour: ink, shape: dashed, points: overRun(s.TimeS, s.CapacityMbps, mean)},
			{name: "goodput", colour: blue, points: overRun(s.TimeS, smooth(s.TimeS, s.GoodputMbps), mean)},
		}}
		if slices.ContainsFunc(s.RouterRateMbps, func(mbps float64) bool { return mbps > 0 }) {
			// While acnsd leaves the link open, its rate would flatten all else.
			ceiling := 2 * slices.Max(append([]float64{0}, s.CapacityMbps...))
			capped := func(mbps []float64) float64 { return min(mean(mbps), ceiling) }
			rates.layers = append(rates.layers, layer{name: "acnsd's rate", colour: orange, points: overRun(s.TimeS, s.RouterRateMbps, capped)})
			rates.note += " acnsd's rate is cut off at twice the highest capacity."
		}
		means := overRun(s.TimeS, s.DelayMS, mean)
		charts = append(charts, rates, chart{title: "Queueing delay of the " + d.Name, x: x, y: axis{label: "ms"}, layers: []layer{
			{name: "up to the worst packet", colour: blue, shape: shade, points: between(means, overRun(s.TimeS, s.DelayMaxMS, slices.Max))},
			{name: "mean", colour: blue, points: means},
			{name: "longest wait in the modem", colour: vermilion, points: overRun(s.TimeS, s.ModemQueueMS, slices.Max)},
		}})
	}
	return charts
}

// entryTable gives the figures of each entry of a case with a modem.
func entryTable(c result.Case) table {
	t := table{Text: 1, Note: "Own and added delays are above the empty path's. All figures leave out the warm-up.", Head: []string{
		"Entry", "Goodput, Mbit/s", "Link used, %", "Median own delay, ms", "p99 own delay, ms", "Resent, %",
		"Median added delay, ms", "p95 added delay, ms", "p99 added delay, ms", "Lost, %",
	}}
	percentOf := func(part float64, measured bool) string {
		if !measured {
			return absent
		}
		return number(100 * part)
	}
	for _, g := range c.Groups {
		s := g.Summary
		t.Rows = append(t.Rows, texts(g.Name, number(s.GoodputMbps), number(100*s.Utilization),
			ifAny(s.OwnDelay, s.OwnDelay.Median), ifAny(s.OwnDelay, s.OwnDelay.P99), percentOf(s.Resent, s.Segments > 0),
			ifAny(s.AddedDelay, s.AddedDelay.Median), ifAny(s.AddedDelay, s.AddedDelay.P95), ifAny(s.AddedDelay, s.AddedDelay.P99),
			percentOf(s.Loss, s.Datagrams > 0)))
	}
	return t.withoutEmptyColumns()
}
