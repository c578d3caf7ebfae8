package metrics

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// This file writes Prometheus's text format. Its client library would bring in
// Protocol Buffers, which make up a seventh of acnsd on a small router. The tests
// read the text back with that library.

// scrape holds the lines of each metric, by name, since they must stand together.
type scrape map[string][]string

func (s scrape) String() string {
	var lines []string
	for _, name := range slices.Sorted(maps.Keys(s)) {
		lines = append(lines, s[name]...)
	}
	return strings.Join(lines, "\n") + "\n"
}

// emitter adds metrics that share a prefix and labels to a scrape.
type emitter struct {
	out    scrape
	prefix string
	labels []string // each as name="value", in order
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func (e emitter) with(label, value string) emitter {
	pair := label + `="` + labelEscapes.Replace(strings.ToValidUTF8(value, "?")) + `"`
	e.labels = slices.Sorted(slices.Values(append(slices.Clip(e.labels), pair)))
	return e
}

// send adds a sample to the metric name. Only the totals of a summary have a
// suffix.
func (e emitter) send(kind, name, suffix, help string, value float64) {
	name = e.prefix + name
	if e.out[name] == nil {
		e.out[name] = []string{"# HELP " + name + " " + help, "# TYPE " + name + " " + kind}
	}
	labels := ""
	if len(e.labels) > 0 {
		labels = "{" + strings.Join(e.labels, ",") + "}"
	}
	e.out[name] = append(e.out[name], fmt.Sprint(name, suffix, labels, " ", strconv.FormatFloat(value, 'g', -1, 64)))
}

func (e emitter) gauge(name, help string, value float64) { e.send("gauge", name, "", help, value) }

func (e emitter) counter(name, help string, value uint64) {
	e.send("counter", name+"_total", "", help, float64(value))
}

func (e emitter) flag(name, help string, set bool) {
	if set {
		e.gauge(name, help, 1)
	} else {
		e.gauge(name, help, 0)
	}
}
