package report

import (
	"fmt"
	"html/template"
	"image/color"
	"math"
	"regexp"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// A chart's size in CSS pixels, at two charts to a row.
const chartWidth, chartHeight = 520, 220

// colour is 0xRRGGBB.
type colour uint32

func (c colour) alpha(a uint8) color.NRGBA {
	return color.NRGBA{R: uint8(c >> 16), G: uint8(c >> 8), B: uint8(c), A: a}
}

func (c colour) solid() color.NRGBA { return c.alpha(0xff) }

// Hex returns the colour's six digits, for the template.
func (c colour) Hex() string { return fmt.Sprintf("%06x", uint32(c)) }

// The hues are Okabe and Ito's, which colour-blind readers can tell apart.
const (
	blue      colour = 0x0072b2
	orange    colour = 0xe69f00
	green     colour = 0x009e73
	vermilion colour = 0xd55e00
	purple    colour = 0xcc79a7
	sky       colour = 0x56b4e9
	slate     colour = 0x5b6675
	ink       colour = 0x1c2430
	hairline  colour = 0xe3e7ec
)

var palette = []colour{blue, orange, green, vermilion, purple, sky, slate}

func nthColour(i int) colour { return palette[i%len(palette)] }

// shape says how a layer's points are drawn.
type shape uint8

const (
	line shape = iota
	dashed
	shade // a translucent polygon
	block // an opaque polygon
	dots
)

var reference = draw.LineStyle{Color: ink.solid(), Width: 1, Dashes: []vg.Length{4, 3}}

// layer is one set of points. Those with a name appear in the legend.
type layer struct {
	name   string
	colour colour
	shape  shape
	points plotter.XYs
}

// axis starts at zero, or at a power of ten if it is logarithmic, and reaches
// as far as the data.
type axis struct {
	label   string
	log     bool
	cropped bool     // starts a little below the data, not at zero
	reach   float64  // the axis goes at least this far
	rows    []string // if set, the names of the values 0, 1, 2..., from the top down
}

type chart struct {
	title, note string
	x, y        axis
	layers      []layer
	levels      []level
}

// level is a dashed line across a chart, such as the link's rate.
type level struct {
	name string
	y    float64
}

// logFloor is the least value on a logarithmic axis, where smaller ones are
// drawn. Such axes show milliseconds, and the lab resolves no less.
const logFloor = 0.1

// place maps a value to its position on the axis.
func (a axis) place(v float64) float64 {
	switch {
	case a.rows != nil:
		return -v
	case a.log:
		return math.Log10(max(v, logFloor))
	}
	return v
}

// fit sets the range and ticks of p, which holds the range of the placed data.
func (a axis) fit(p *plot.Axis) {
	var ticks plot.ConstantTicks
	switch {
	case a.rows != nil:
		p.Min, p.Max = 0.5-float64(len(a.rows)), 0.5
		for i, name := range a.rows {
			ticks = append(ticks, plot.Tick{Value: a.place(float64(i)), Label: name})
		}
	case a.log:
		p.Min = math.Floor(p.Min)
		p.Max = max(math.Ceil(p.Max), p.Min+1)
		for e := p.Min; e <= p.Max; e++ {
			ticks = append(ticks, plot.Tick{Value: e, Label: tickLabel(math.Pow(10, e))})
		}
	default:
		bottom, top := 0.0, max(p.Max, a.reach)
		if top <= 0 {
			top = 1
		}
		if a.cropped {
			bottom = max(0, p.Min-top/20)
		}
		step := roundStep((top - bottom) / 6)
		p.Min, p.Max = bottom, top
		for i := math.Ceil(bottom / step); i*step <= top*1.0001; i++ {
			ticks = append(ticks, plot.Tick{Value: min(i*step, top), Label: tickLabel(i * step)})
		}
	}
	p.Tick.Marker = ticks
	p.Label.Text = a.label

	// Liberation Sans has Arial's metrics, so the layout holds in any browser.
	face := font.Font{Typeface: "Liberation", Variant: "Sans", Size: 11}
	p.Label.TextStyle.Font, p.Tick.Label.Font = face, face
	p.Label.Padding, p.Padding = 4, 5
	p.Width, p.Tick.Width = 0, 0
	p.Tick.Length = 5
}

// roundStep returns the least of 1, 2 and 5 times a power of ten that is not below v.
func roundStep(v float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(v)))
	for _, m := range []float64{1, 2, 5} {
		if m*unit >= v {
			return m * unit
		}
	}
	return 10 * unit
}

func tickLabel(v float64) string { return fmt.Sprintf("%.6g", v) }

func (l layer) plotter(points plotter.XYs) (plot.Plotter, error) {
	switch l.shape {
	case shade, block:
		p, err := plotter.NewPolygon(points)
		if err != nil {
			return nil, err
		}
		p.Width, p.Color = 0, l.colour.solid()
		if l.shape == shade {
			p.Color = l.colour.alpha(0x38)
		}
		return p, nil
	case dots:
		p, err := plotter.NewScatter(points)
		if err != nil {
			return nil, err
		}
		p.GlyphStyle = draw.GlyphStyle{Color: l.colour.alpha(0xc8), Radius: 4, Shape: draw.CircleGlyph{}}
		return p, nil
	}
	p, err := plotter.NewLine(points)
	if err != nil {
		return nil, err
	}
	p.Width, p.Color = 1.5, l.colour.solid()
	if l.shape == dashed {
		p.LineStyle = reference
	}
	return p, nil
}

// figure draws the chart. A chart without points has no picture, and the page
// says so in its place.
func (c chart) figure() (figure, error) {
	f := figure{Title: c.title, Note: c.note}
	p := plot.New()
	p.BackgroundColor = nil
	grid := plotter.NewGrid()
	grid.Vertical = draw.LineStyle{Color: hairline.solid(), Width: 1}
	grid.Horizontal = grid.Vertical
	p.Add(grid)

	empty := true
	for _, l := range c.layers {
		var points plotter.XYs
		for _, pt := range l.points {
			if plotter.CheckFloats(pt.X, pt.Y) == nil {
				points = append(points, plotter.XY{X: c.x.place(pt.X), Y: c.y.place(pt.Y)})
			}
		}
		if len(points) == 0 {
			continue
		}
		drawn, err := l.plotter(points)
		if err != nil {
			return f, fmt.Errorf("drawing %q: %w", c.title, err)
		}
		p.Add(drawn)
		empty = false
		entry := legendEntry{Name: l.name, Colour: l.colour, Class: legendClass[l.shape]}
		if l.name != "" && !slices.Contains(f.Legend, entry) {
			f.Legend = append(f.Legend, entry)
		}
	}
	if empty {
		return f, nil
	}
	for _, l := range c.levels {
		if l.y > 0 {
			rule := plotter.NewFunction(func(float64) float64 { return l.y })
			rule.Samples = 2
			rule.LineStyle = reference
			p.Add(rule)
			p.Y.Max = max(p.Y.Max, 1.02*l.y)
			f.Legend = append(f.Legend, legendEntry{Name: l.name, Colour: ink, Class: legendClass[dashed]})
		}
	}
	c.x.fit(&p.X)
	c.y.fit(&p.Y)

	height := c.height()
	canvas := vgsvg.New(chartWidth, height)
	p.Draw(draw.Crop(draw.New(canvas), 2, -6, 2, -6))
	var svg strings.Builder
	if _, err := canvas.WriteTo(&svg); err != nil {
		return f, err
	}
	f.SVG = inline(svg.String(), c.title, height)
	return f, nil
}

func (c chart) height() vg.Length { return vg.Length(max(chartHeight, 40+26*len(c.y.rows))) }

var legendClass = map[shape]string{line: "line", dashed: "dashed", shade: "shade", block: "block", dots: "dot"}

var (
	textStyle  = regexp.MustCompile(`\s+style="font-family:[^"]*"`)
	pathData   = regexp.MustCompile(` d="[^"]*"`)
	hundredths = regexp.MustCompile(`(\.\d)\d+([^e\d])`)
)

// inline makes an element of vgsvg's document, and shrinks it: the page's style
// sheet sets the font, and a tenth of a pixel is fine enough for a path.
func inline(document, title string, height vg.Length) template.HTML {
	_, body, _ := strings.Cut(document, "<g ")
	body = textStyle.ReplaceAllString(body, "")
	body = pathData.ReplaceAllStringFunc(body, func(d string) string {
		return hundredths.ReplaceAllString(d, "$1$2")
	})
	// vgsvg has escaped the labels.
	return template.HTML(fmt.Sprintf(`<svg viewBox="0 0 %d %.0f" role="img" aria-label="%s"><g %s`,
		chartWidth, height, template.HTMLEscapeString(title), body))
}
