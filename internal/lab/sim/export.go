package sim

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"acns/internal/lab/scenario"
	"acns/internal/router/loop"
	"acns/marker"
)

// Export returns a drawn household as a scenario file for the real kernel. What the
// lab cannot build is replaced by the nearest that it can, and named in a comment.
func Export(drawn Household) []byte {
	h, notes := nearest(drawn)
	var b bytes.Buffer
	fmt.Fprintf(&b, "# The simulator's household %d.\n", drawn.Seed)
	if len(notes) > 0 {
		fmt.Fprintf(&b, "# Where the lab differs from the simulator:\n# - %s\n", strings.Join(notes, "\n# - "))
	}
	rtt := slices.MinFunc(h.Flows, func(a, b Flow) int { return cmp.Compare(a.RTT, b.RTT) }).RTT
	fmt.Fprintf(&b, "version: %d\nname: %s\ndescription: %q\n", scenario.Version, h.Name, drawn.Describe())
	fmt.Fprintf(&b, "duration: %v\nwarmup: %v\ndataplane: %s\n", h.Duration, h.Warmup, h.Dataplane)
	if h.NoSteering {
		b.WriteString("router: {steer: false}\n")
	}
	if keys := appendIf(appendIf(nil, h.ByHost, "share_by: source"), h.HopRTT > 0, autoProbe); len(keys) > 0 {
		fmt.Fprintf(&b, "bottleneck: {%s}\n", strings.Join(keys, ", "))
	}
	if rate := h.Far.firstRate(); rate > 0 {
		fmt.Fprintf(&b, "far_server: {rate: %s, buffer: %s}\n", rateValue(rate), timeValue(seconds(float64(h.Far.Buffer)/float64(rate))))
	}
	fmt.Fprintf(&b, "link: {rtt: %s}\nmodem:\n  down:\n%s  up:\n%s", timeValue(rtt), h.Lines[loop.Download].export(), h.Lines[loop.Upload].export())
	if h.HopRTT > 0 {
		b.WriteString("  provider: true\n")
	}
	var flows, streams string
	for _, f := range h.Flows {
		if line := "  - {" + strings.Join(f.export(rtt), ", ") + "}\n"; f.Kind == Datagrams {
			streams += line
		} else {
			flows += line
		}
	}
	if flows != "" {
		b.WriteString("flows:\n" + flows)
	}
	if streams != "" {
		b.WriteString("udp:\n" + streams)
	}
	return b.Bytes()
}

// export returns the keys of one of the modem's directions.
func (l Line) export() string {
	holder, shaped := "buffer", rateValue(l.Shaped)
	if l.Polices {
		holder = "bucket"
	}
	if l.Auto {
		shaped = "auto"
	}
	keys := []string{"rate: " + rateValue(l.firstRate()), fmt.Sprintf("%s: %dB", holder, l.Buffer), "shaped: " + shaped}
	keys = appendIf(keys, l.Bursts > 0, "bursts: "+timeValue(l.Bursts))
	keys = appendIf(keys, len(l.Capacity.Steps) > 1, "changes:")
	for _, s := range l.Capacity.Steps[1:] {
		keys = append(keys, fmt.Sprintf("  - {at: %s, rate: %s}", timeValue(s.At), rateValue(s.Rate)))
	}
	return "    " + strings.Join(keys, "\n    ") + "\n"
}

// export returns the keys of a flow or a stream, on a link with the given round trip.
func (f *Flow) export(rtt time.Duration) []string {
	direction := [...]scenario.Direction{loop.Upload: scenario.Upload, loop.Download: scenario.Download}[f.Direction]
	keys := []string{"name: " + f.Name, "direction: " + string(direction), fmt.Sprint("host: h", f.Host)}
	add := func(applies bool, key, value string) { keys = appendIf(keys, applies, key+": "+value) }
	add(f.RTT != rtt, "rtt", timeValue(f.RTT))
	add(f.Place == Far, "via", string(scenario.ViaFarServer))
	add(f.WiFi > 0, "wifi", timeValue(f.WiFi))
	add(f.DSCP != 0, "dscp", fmt.Sprint(f.DSCP))
	add(f.Start > 0, "start", timeValue(f.Start))
	add(f.Stop > 0, "stop", timeValue(f.Stop))
	if f.Kind == Datagrams {
		add(true, "size", fmt.Sprint(f.Payload, "B"))
		add(true, "interval", timeValue(seconds(float64(f.Payload*f.Burst)/float64(f.Rate))))
		add(f.Burst > 1, "burst", fmt.Sprint(f.Burst))
		return keys
	}
	if f.Kind == Video {
		return append(keys, "program: "+string(scenario.VideoCall), "rate: "+rateValue(f.Rate))
	}
	add(f.Kind == QUIC, "protocol", "quic")
	add(f.Kind == BBR, "variant", string(BBR))
	add(f.Kind == ACNS, "sender", string(scenario.SendACNS))
	add(f.ECN, "ecn", "true")
	add(f.NoTimestamps, "timestamps", "false")
	add(f.Kind.isTCP() && f.Scale == 0, "window_scaling", "false")
	add(f.Kind.isTCP() && f.Scale > 0, "window_scale", fmt.Sprint(f.Scale))
	add(f.Rate > 0, "rate", rateValue(f.Rate))
	add(f.Size > 0, "size", fmt.Sprint(f.Size, "B"))
	add(f.Repeat, "repeat", "true")
	add(f.Repeat && f.Pause > 0, "pause", timeValue(f.Pause))
	add(f.RestFor > 0, "read_for", timeValue(f.ReadFor))
	add(f.RestFor > 0, "rest_for", timeValue(f.RestFor))
	return keys
}

// rateValue and timeValue keep every digit, so that a file reads back as it was drawn.
func rateValue(r marker.Rate) string {
	if r == 0 {
		return "off"
	}
	return strconv.FormatFloat(float64(r)/float64(mbit), 'f', -1, 64) + "mbit"
}

func timeValue(d time.Duration) string {
	return strconv.FormatFloat(float64(d)/float64(time.Millisecond), 'f', -1, 64) + "ms"
}
