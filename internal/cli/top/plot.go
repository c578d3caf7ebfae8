package top

import (
	"fmt"
	"math"
	"strings"

	"acns/internal/cli/view"
)

// blocks fill a cell in eighths.
var blocks = []rune(" ▁▂▃▄▅▆▇█")

// targetMark traces the target across empty cells.
const targetMark = '·'

// asciiBlocks stand in on terminals without Unicode.
var asciiBlocks = map[rune]string{
	'▁': "_", '▂': "_", '▃': "=", '▄': "=", '▅': "=", '▆': "#", '▇': "#", '█': "#", targetMark: ".",
}

// ceiling returns the least of 1, 2, 5, 10, 20... that is not below ms.
func ceiling(ms float64) float64 {
	decade := math.Pow(10, math.Floor(math.Log10(max(ms, 1))))
	for _, step := range []float64{1, 2, 5} {
		if ms <= step*decade {
			return step * decade
		}
	}
	return 10 * decade
}

// plot draws the newest points as bars, the latest at the right edge.
func plot(points []float64, target float64, width, height int) []string {
	const axis = 10 // columns of label and rule
	columns := max(0, width-axis)
	points = points[max(0, len(points)-columns):]
	highest := target
	for _, p := range points {
		highest = max(highest, p)
	}
	full := ceiling(highest)
	eighths := func(ms float64) int { return int(math.Ceil(ms / full * float64(height) * 8)) }

	lines := make([]string, height)
	for i := range lines {
		below := (height - 1 - i) * 8 // eighths beneath this row
		label, empty := "", ' '
		if i == 0 {
			label = view.Millis(full)
		} else if below == 0 {
			label = "0"
		}
		if t := eighths(target) - below; t > 0 && t <= 8 {
			empty = targetMark
		}
		cells := []rune(strings.Repeat(string(empty), columns))
		for x, p := range points {
			if fill := eighths(p) - below; fill > 0 {
				cells[columns-len(points)+x] = blocks[min(fill, 8)]
			}
		}
		lines[i] = fmt.Sprintf("%*s |%s", axis-2, label, string(cells))
	}
	return lines
}
