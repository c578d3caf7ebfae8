package top

import (
	"fmt"
	"strings"
	"time"
)

const (
	maxHistory = 1024 // points of a graph; wider than any terminal
	scrollStep = 16   // columns
)

type look uint8

const (
	plain look = iota
	strong
	heading
	faint
	alarm
)

type line struct {
	text string
	look look
}

// model is what the screen shows. It knows nothing of terminals.
type model struct {
	interval time.Duration
	latest   Snapshot
	err      error
	history  map[string][]float64 // delays by graph, oldest first

	paused      bool
	firstGraph  int // when not all fit
	row, column int // how far the table is scrolled
}

func (m *model) update(r reading) {
	if m.paused {
		return
	}
	if m.err = r.err; r.err != nil {
		return
	}
	history := make(map[string][]float64, len(r.snapshot.Graphs))
	for _, g := range r.snapshot.Graphs {
		points := m.history[g.Name]
		history[g.Name] = append(points[max(0, len(points)+1-maxHistory):], g.DelayMS)
	}
	m.latest, m.history = r.snapshot, history
}

// frame lays the view out on a screen of the given size.
func (m *model) frame(width, height int) []line {
	if width < 1 || height < 1 {
		return nil
	}
	var lines []line
	if m.err != nil {
		lines = append(lines, line{m.err.Error(), alarm})
	}
	for i, text := range m.latest.Title {
		if i == 0 {
			lines = append(lines, line{text, strong})
		} else {
			lines = append(lines, line{text, alarm})
		}
	}
	body := height - 1 // The last line names the keys.
	lines = append(lines, m.graphs(width, (body-len(lines))*3/5)...)
	lines = append(lines, m.table(width, body-len(lines))...)
	lines = append(lines, make([]line, max(0, body-len(lines)))...)[:body]

	keys := fmt.Sprintf("q quit   space pause   arrows scroll   tab next graph   one column = %v", m.interval)
	if m.paused {
		return append(lines, line{"PAUSED   " + keys, strong})
	}
	return append(lines, line{keys, faint})
}

// graphs draws as many graphs as fit in height lines.
func (m *model) graphs(width, height int) []line {
	const trim, fewestRows, mostRows = 3, 2, 8 // trim: a blank line and the captions
	all := m.latest.Graphs
	shown := min(len(all), height/(trim+fewestRows))
	var lines []line
	for i := range shown {
		g := all[(m.firstGraph+i)%len(all)]
		lines = append(lines, line{}, line{g.Caption, strong}, line{g.Detail, plain})
		for _, text := range plot(m.history[g.Name], g.TargetMS, width, min(mostRows, height/shown-trim)) {
			lines = append(lines, line{text, plain})
		}
	}
	return lines
}

// table draws the visible part of the table, and keeps the scrolling within it.
func (m *model) table(width, height int) []line {
	const trim = 2 // a blank line and the heading
	if len(m.latest.Table) == 0 || height < trim {
		return nil
	}
	rows, widest := m.latest.Table[1:], 0
	for _, text := range m.latest.Table {
		widest = max(widest, len([]rune(text)))
	}
	m.row = max(0, min(m.row, len(rows)-(height-trim)))
	m.column = max(0, min(m.column, widest-width))
	shift := func(text string) string {
		runes := []rune(text)
		return string(runes[min(m.column, len(runes)):])
	}
	lines := []line{{}, {shift(m.latest.Table[0]) + strings.Repeat(" ", width), heading}}
	for _, text := range rows[m.row:min(len(rows), m.row+height-trim)] {
		lines = append(lines, line{shift(text), plain})
	}
	return lines
}
