package report

import (
	"errors"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"

	"gonum.org/v1/plot/plotter"

	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
)

// ComparisonPicture writes one SVG file with the throughput and the delay of
// each contender in each scenario.
func ComparisonPicture(w io.Writer, scenarios []comparison.Scenario) error {
	use := chart{title: "Throughput: longer is better", x: axis{label: "% of what the shaped link can carry", reach: 100}}
	delay := chart{title: "Delay: shorter is better", x: axis{label: "queueing delay of the flows' packets, ms: mean, and p99 behind it"}}
	var names []string // of the contenders, in the order of their colours
	for row, s := range scenarios {
		name := s.Name[strings.LastIndexByte(s.Name, '/')+1:]
		if !strings.ContainsAny(name, "-0123456789") {
			name = s.Name // a case such as "plain" says nothing alone
		}
		use.y.rows, delay.y.rows = append(use.y.rows, name), append(delay.y.rows, name)
		measured := slices.DeleteFunc(slices.Clone(s.Contenders), func(c comparison.Contender) bool { return c.Runs == 0 })
		for i, c := range measured {
			if !slices.Contains(names, c.Name) {
				names = append(names, c.Name)
			}
			const filled = 0.76 // of a row, by its bars
			thickness := filled / float64(len(measured))
			top := float64(row) - filled/2 + thickness*float64(i)
			bar := func(name string, shape shape, length float64) layer {
				return layer{
					name: name, colour: nthColour(slices.Index(names, c.Name)), shape: shape,
					points: plotter.XYs{{Y: top}, {X: length, Y: top}, {X: length, Y: top + thickness}, {Y: top + thickness}},
				}
			}
			use.layers = append(use.layers, bar(c.Name, block, 100*c.GoodputMbps.Median/s.PayloadMbps))
			delay.layers = append(delay.layers, bar("", shade, c.Delay.P99MS.Median), bar(c.Name, block, c.Delay.MeanMS.Median))
		}
	}
	return writePicture(w, use, delay)
}

// CasePicture writes one SVG file with a case's rates and delays over time.
func CasePicture(w io.Writer, c result.Case) error {
	charts := modemCharts(c)
	if len(charts) == 0 {
		charts = overTime(c, groupFlows(c.Flows))[:2]
	}
	return writePicture(w, charts...)
}

// writePicture sets charts two to a row, on white, each with its title and legend.
func writePicture(w io.Writer, charts ...chart) error {
	const margin, titleHeight, legendHeight, letterWidth = 12, 22, 26, 6
	var body strings.Builder
	top := margin
	for pair := range slices.Chunk(charts, 2) {
		height := 0
		for column, c := range pair {
			f, err := c.figure()
			if err != nil {
				return err
			}
			if f.SVG == "" {
				return errors.New("the result has nothing to draw")
			}
			left, h := margin+column*(chartWidth+margin), int(c.height())
			fmt.Fprintf(&body, `<text class="title" x="%d" y="%d">%s</text>`+"\n", left, top+titleHeight/2, template.HTMLEscapeString(f.Title))
			place := fmt.Sprintf(`<svg x="%d" y="%d" width="%d" height="%d" `, left, top+titleHeight, chartWidth, h)
			body.WriteString(strings.Replace(string(f.SVG), "<svg ", place, 1))
			x, y := left+margin, top+titleHeight+h+legendHeight/2
			for _, e := range f.Legend {
				fmt.Fprintf(&body, `<path class="%s" d="M%d,%dh14" stroke="#%s"/><text x="%d" y="%d">%s</text>`+"\n",
					e.Class, x, y, e.Colour.Hex(), x+19, y+4, template.HTMLEscapeString(e.Name))
				x += 30 + letterWidth*len(e.Name)
			}
			height = max(height, h)
		}
		top += titleHeight + height + legendHeight + margin
	}
	_, err := fmt.Fprintf(w, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" height="%[2]d">
<style>
text { fill: #5b6675; font: 11px "Liberation Sans", Arial, Helvetica, sans-serif; }
.title { fill: #1c2430; font-size: 13px; font-weight: bold; }
.line { stroke-width: 2; } .dashed { stroke-dasharray: 4 3; } .block, .shade, .dot { stroke-width: 10; } .shade { opacity: 0.22; }
</style>
<rect width="100%%" height="100%%" fill="white"/>
%s</svg>
`, 2*chartWidth+3*margin, top, body.String())
	return err
}
