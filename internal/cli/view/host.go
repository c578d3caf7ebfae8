package view

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"acns/internal/status"
)

// HostTitle returns the lines that concern acns-agent as a whole.
func HostTitle(s *status.Host) []string {
	mode := "under ACNS"
	if !s.ACNS {
		mode = "without ACNS"
	}
	lines := []string{fmt.Sprintf("acns-agent %s, up %s, %s %s", s.Version, age(s.UptimeSeconds), s.Variant, mode)}
	if s.Problem != "" {
		lines = append(lines, "PROBLEM: "+s.Problem)
	}
	return append(lines, reloadLines(s.ReloadError)...)
}

// Host describes acns-agent's state.
func Host(s *status.Host) []string {
	var algorithms []string
	for _, variant := range slices.Sorted(maps.Keys(s.Algorithms)) {
		algorithms = append(algorithms, s.Algorithms[variant])
	}
	lines := append(HostTitle(s), "")
	lines = append(lines, table([][]string{
		{"interfaces", cmp.Or(strings.Join(s.Interfaces, ", "), "none")},
		{"algorithms", cmp.Or(strings.Join(algorithms, ", "), "none")},
		{"connections", strconv.Itoa(s.Connections)},
	})...)
	var events [][]string
	for _, name := range slices.Sorted(maps.Keys(s.Events)) {
		if n := s.Events[name]; n > 0 {
			events = append(events, []string{"  " + name, count(n)})
		}
	}
	if len(events) == 0 {
		return lines
	}
	return append(append(lines, "", "events"), table(events)...)
}

// Connections returns a table of connections under a heading.
func Connections(connections []status.Connection) []string {
	rows := [][]string{{"LOCAL", "REMOTE", "MODE", "VARIANT", "WINDOW", "RTT", "MIN RTT", "NORMAL", "FREEZE", "FALLBACK", "TREND", "WHY NOT ACNS"}}
	for i := range connections {
		c := &connections[i]
		rows = append(rows, []string{
			c.Local.String(), c.Remote.String(), c.Negotiated, cmp.Or(c.Variant, "-"), count(uint64(c.Window)), Millis(c.RTTMS), Millis(c.MinRTTMS),
			count(c.Normal), count(c.Freeze), count(c.Fallback), strconv.FormatFloat(c.Trend, 'f', 2, 64), c.Reason,
		})
	}
	return table(rows)
}
