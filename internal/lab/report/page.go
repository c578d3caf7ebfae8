// Package report writes the lab's results as one HTML file that needs no
// network, script or other file to be read.
package report

import (
	"bytes"
	_ "embed"
	"html/template"
	"io"
	"math"
	"slices"
	"strconv"
)

// The types below are what the template sees. All text in them is escaped by it.

type page struct {
	Title    string
	Facts    []string // when, where and with what it was measured
	Verdict  cell
	Tables   []table
	Sections []section
}

type section struct {
	Title    string
	Minor    bool // left out of the page's list of links
	Text     string
	Warnings []string
	Facts    []string
	Verdict  cell
	Tables   []table
	Figures  []figure
}

type table struct {
	Title string
	Note  string
	Text  int // how many leading columns hold text; the others hold numbers
	Head  []string
	Rows  [][]cell
}

func (t table) withoutEmptyColumns() table {
	for i := len(t.Head) - 1; i >= 0; i-- {
		if slices.ContainsFunc(t.Rows, func(row []cell) bool { return row[i].Text != absent }) {
			continue
		}
		t.Head = slices.Delete(t.Head, i, i+1)
		for r, row := range t.Rows {
			t.Rows[r] = slices.Delete(row, i, i+1)
		}
	}
	return t
}

type cell struct {
	Text   string
	Detail string // in small print after Text
	Class  string // met, missed or best
	Swatch colour // zero for none
}

type figure struct {
	Title, Note string
	Legend      []legendEntry
	SVG         template.HTML
}

type legendEntry struct {
	Name   string
	Colour colour
	Class  string
}

var (
	//go:embed page.html
	pageSource string
	//go:embed page.css
	styleSheet string

	pageTemplate = template.Must(template.New("page").Funcs(template.FuncMap{
		"styleSheet": func() template.CSS { return template.CSS(styleSheet) },
	}).Parse(pageSource))
)

// write writes the whole page, or nothing if it cannot be rendered.
func (p page) write(w io.Writer) error {
	var html bytes.Buffer
	if err := pageTemplate.Execute(&html, p); err != nil {
		return err
	}
	_, err := html.WriteTo(w)
	return err
}

func (s *section) draw(charts ...chart) error {
	for _, c := range charts {
		f, err := c.figure()
		if err != nil {
			return err
		}
		s.Figures = append(s.Figures, f)
	}
	return nil
}

const absent = "–"

// number gives v to about three figures, and never in exponent form.
func number(v float64) string {
	decimals := 0
	switch size := math.Abs(v); {
	case math.IsNaN(v) || math.IsInf(v, 0):
		return absent
	case size == 0:
	case size < 10:
		decimals = 2
	case size < 100:
		decimals = 1
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

func whole(v float64) string       { return strconv.FormatFloat(v, 'f', 0, 64) }
func thousandths(v float64) string { return strconv.FormatFloat(v, 'f', 3, 64) }

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

func mean(values []float64) float64 {
	var sum float64
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}

func texts(all ...string) []cell {
	cells := make([]cell, len(all))
	for i, text := range all {
		cells[i].Text = text
	}
	return cells
}
