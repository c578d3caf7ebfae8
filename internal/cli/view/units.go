// Package view words the daemons' state for people.
package view

import (
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

// digits prints f to three significant digits, without an exponent.
func digits(f float64) string {
	decimals := 0
	if f < 9.995 {
		decimals = 2
	} else if f < 99.95 {
		decimals = 1
	}
	text := strconv.FormatFloat(f, 'f', decimals, 64)
	if decimals == 0 {
		return text
	}
	return strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
}

func scaled(f float64, unit string) string {
	prefixes := []string{"", "k", "M", "G", "T"}
	for f >= 999.5 && len(prefixes) > 1 {
		f, prefixes = f/1000, prefixes[1:]
	}
	return digits(f) + " " + prefixes[0] + unit
}

// Rate words a speed in bits a second.
func Rate(bps uint64) string { return scaled(float64(bps), "bit/s") }

// Size words a number of bytes.
func Size(bytes uint64) string { return scaled(float64(bytes), "B") }

// Millis words a time in milliseconds.
func Millis(ms float64) string { return digits(ms) + " ms" }

func age(seconds float64) string {
	if seconds < 60 {
		return strconv.FormatFloat(seconds, 'f', 1, 64) + "s"
	}
	return (time.Duration(seconds) * time.Second).String()
}

func count(n uint64) string { return strconv.FormatUint(n, 10) }

// table aligns rows of cells.
func table(rows [][]string) []string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		_, _ = w.Write([]byte(strings.Join(row, "\t") + "\n")) // A Builder takes everything.
	}
	_ = w.Flush()
	lines := strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
	for i, line := range lines {
		lines[i] = strings.TrimRight(line, " ")
	}
	return lines
}

// reloadLines tells of a refused reload, if there was one.
func reloadLines(reason string) []string {
	if reason == "" {
		return nil
	}
	lines := []string{"The latest reload was refused, so the configuration before it is running:"}
	for line := range strings.SplitSeq(reason, "\n") {
		lines = append(lines, "  "+line)
	}
	return lines
}
