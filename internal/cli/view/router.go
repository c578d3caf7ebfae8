package view

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"acns/internal/status"
)

// Throughput returns the bits a second that b sent between two readings. It
// returns false if they cannot be compared, as after a restart.
func Throughput(before, after *status.Router, b *status.Bottleneck) (uint64, bool) {
	seconds := after.UptimeSeconds - before.UptimeSeconds
	i := slices.IndexFunc(before.Bottlenecks, func(old status.Bottleneck) bool { return old.Name == b.Name })
	if i < 0 || seconds <= 0 || b.SentBytes < before.Bottlenecks[i].SentBytes {
		return 0, false
	}
	return uint64(float64(b.SentBytes-before.Bottlenecks[i].SentBytes) * 8 / seconds), true
}

// Load words what b is sending against what it could.
func Load(before, after *status.Router, b *status.Bottleneck) string {
	sending := "-"
	if bps, ok := Throughput(before, after, b); ok {
		sending = Rate(bps)
	}
	return sending + " of " + Capacity(b)
}

// CapacityBPS returns what b can carry, or zero if that is not known. Under rate:
// auto it is the estimate, since the shaper's own rate swings around that.
func CapacityBPS(b *status.Bottleneck) uint64 {
	if b.Auto {
		return b.EstimateBPS
	}
	return b.RateBPS
}

// Capacity words what b can carry.
func Capacity(b *status.Bottleneck) string {
	switch {
	case CapacityBPS(b) == 0:
		return "a rate not yet known"
	case b.Auto:
		return "about " + Rate(b.EstimateBPS)
	}
	return Rate(b.RateBPS)
}

// Delay words b's queueing delay against its target, if the law has one, and
// the express lane's.
func Delay(b *status.Bottleneck) string {
	text := Millis(b.DelayMS)
	if b.TargetMS != 0 {
		text += ", target " + Millis(b.TargetMS)
	}
	if b.Express != nil {
		text += ", express " + Millis(b.Express.DelayMS)
	}
	if b.Auto || b.RemoteDelayMS >= 1 {
		text += ", beyond the router " + Millis(b.RemoteDelayMS)
	}
	if b.Witness.IsValid() {
		text += " (witness " + b.Witness.String() + ")"
	}
	return text
}

// RemoteNotes returns the warnings about the link beyond b, each with its remedy.
func RemoteNotes(b *status.Bottleneck) (notes []string) {
	if b.NoAuto != "" {
		notes = append(notes, "the rate is not followed, and stays at its highest: "+b.NoAuto)
	}
	switch {
	case b.NoProbe != "" && b.FewSamples:
		notes = append(notes, "too little TCP to time the link, so it is left open, and no probes: "+b.NoProbe)
	case b.NoProbe != "":
		notes = append(notes, "no probes: "+b.NoProbe)
	case b.FewSamples && b.AutoProbe:
		notes = append(notes, "too little TCP to time the link, and no hop's pings show a queue, so it is left open; if calls lag, list a host under probe, or set a rate")
	case b.FewSamples:
		notes = append(notes, `too little TCP to time the link, so it is left open; write "probe: auto", or list a host to ping there`)
	}
	if b.SuggestedRateBPS != 0 {
		notes = append(notes, fmt.Sprintf("the queue is beyond the router, most likely in the modem; set the rate to %s, or to auto", Rate(b.SuggestedRateBPS)))
	}
	if b.UnsureRateBPS != 0 {
		notes = append(notes, fmt.Sprintf("a queue is beyond the router, but acnsd cannot tell the modem's from a slow server's; if calls lag, set the rate to auto, which finds out, or try %s", Rate(b.UnsureRateBPS)))
	}
	return notes
}

// RouterTitle returns the lines that concern acnsd as a whole.
func RouterTitle(s *status.Router) []string {
	title := fmt.Sprintf("acnsd %s, up %s, %s law, %s dataplane", s.Version, age(s.UptimeSeconds), s.Law, s.Dataplane)
	if s.Writer != "" {
		title += ", writer: " + s.Writer
	}
	if s.Repairs > 0 {
		title += fmt.Sprintf(", repairs: %d", s.Repairs)
	}
	lines := []string{title}
	if s.Warning != "" {
		lines = append(lines, "WARNING: "+s.Warning)
	}
	if s.WatchOnly {
		lines = append(lines, "Watching only: commands, marks and drops are counted, but no packet is changed.")
	}
	return append(lines, reloadLines(s.ReloadError)...)
}

// Router describes acnsd's state. An earlier reading gives the throughput.
func Router(before, after *status.Router) []string {
	lines := RouterTitle(after)
	for i := range after.Bottlenecks {
		b := &after.Bottlenecks[i]
		state, queue, each := "ok", "", ""
		if b.Problem != "" {
			state = "NOT GOVERNED: " + b.Problem
		}
		if b.Shaped {
			queue = ", shaped by acnsd"
		}
		if b.Own != nil {
			each = " in each lane"
		}
		lines = append(lines, "", b.Name+": "+state)
		if b.NoExpress != "" {
			lines = append(lines, "  no express lane: "+b.NoExpress)
		}
		for _, note := range RemoteNotes(b) {
			lines = append(lines, "  "+note)
		}
		if b.NoSteering != "" {
			lines = append(lines, "  no steering: "+b.NoSteering)
		}
		rows := [][]string{
			{"  rate", Load(before, after, b) + queue},
			{"  delay", Delay(b)},
			{"  queue", fmt.Sprintf("%s of %s%s, %d dropped when full", Size(uint64(b.BacklogBytes)), Size(uint64(b.LimitBytes)), each, b.QueueDrops)},
			{"  flows", fmt.Sprintf("%d, %d evicted, %d refused", b.Flows, b.FlowsEvicted, b.FlowsRefused)},
			{"  packets", fmt.Sprintf("%d (%s), %d unparsed, %d overruns", b.Packets, Size(b.Bytes), b.Unparsed, b.Overruns)},
			{"  commands", fmt.Sprintf("%d normal, %d freeze, %d fallback", b.Normal, b.Freeze, b.Fallback)},
			{"  steering", steering(b)},
			{"  other flows", fmt.Sprintf("%d marked, %d dropped, %d policed, %d ACKs thinned", b.Marked, b.Dropped, b.Policed, b.ACKsThinned)},
		}
		if b.Own != nil {
			rows = append(rows, []string{"  own lanes", fmt.Sprintf("%d in use, the longest %s, %d marked, %d dropped, %d dropped when full",
				b.OwnLanes, Millis(b.Own.DelayMS), b.LaneMarked, b.LaneDropped, b.Own.QueueDrops)})
		}
		lines = append(lines, table(rows)...)
	}
	return lines
}

func steering(b *status.Bottleneck) string {
	if !b.Steering {
		return "off"
	}
	text := fmt.Sprintf("%d busy flows, %d windows lowered", b.SteeredFlows, b.WindowsLowered)
	if b.Untracked+b.Unfollowed > 0 {
		text += fmt.Sprintf("; no room for %d packets, and %d times for a busy flow", b.Untracked, b.Unfollowed)
	}
	return text
}

// Flows returns a table of flows under a heading. What matters most fits the
// first 80 columns.
func Flows(flows []status.Flow) []string {
	rows := [][]string{{"SOURCE", "DESTINATION", "MODE", "RATE", "SHARE", "PRIO", "AGE", "WINDOW", "RTT", "LANE", "WEIGHT", "LAST", "PROTO", "LINK", "WHY NOT STEERED"}}
	for i := range flows {
		f := &flows[i]
		mode, priority := f.Mode, strconv.Itoa(f.Priority)
		if f.Held {
			mode += ",held"
		}
		if f.Priority < 0 {
			priority = "bg"
		}
		window, rtt := "-", "-"
		if f.WindowBytes != 0 {
			window, rtt = Size(uint64(f.WindowBytes)), Millis(f.RTTMS)
		}
		rows = append(rows, []string{
			f.Source.String(), f.Destination.String(), mode, Rate(f.RateBPS), Rate(f.ShareBPS),
			priority, age(f.AgeSeconds), window, rtt, cmp.Or(string(f.Lane), "-"),
			digits(f.Weight), f.LastCommand, f.Protocol, f.Bottleneck, f.NotSteered,
		})
	}
	return table(rows)
}
