package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"acns/config"
	"acns/internal/lab/scenario"
	"acns/internal/router/loop"
	"acns/marker"
)

// labScale is the window scale of the lab's hosts.
const labScale = 12

var directions = map[scenario.Direction]loop.Direction{scenario.Upload: loop.Upload, scenario.Download: loop.Download}

// FromCase returns the household of a scenario's case. If the simulator has no model
// for some part of it, the error names that part and wraps errors.ErrUnsupported.
func FromCase(c scenario.Case) (Household, error) {
	h := Household{Name: c.Name, Duration: c.Duration, Warmup: c.Warmup, Dataplane: config.Dataplane(c.Dataplane)}
	if lacks := cmp.Or(unmodelledPath(c), h.takeSettings(c)); lacks != "" {
		return h, fmt.Errorf("the simulator has no model of %s: %w", lacks, errors.ErrUnsupported)
	}
	for d, dir := range directions {
		if c.HasModem() {
			m, s := c.NetworkModem(d), c.Shaping(d)
			h.Lines[dir] = Line{Capacity: m.Capacity, Buffer: m.Buffer, Bursts: m.Bursts, Shaped: s.Rate, Auto: s.Auto}
		} else if d == c.DirectionOf(scenario.Entry{}) {
			h.Lines[dir] = Line{Shaped: c.Link.Rate, Queue: c.Link.Buffer}
		}
	}
	var hosts []string
	flow := func(e scenario.Entry) Flow {
		label := fmt.Sprint(e.Host, e.WiFi)
		if !slices.Contains(hosts, label) {
			hosts = append(hosts, label)
		}
		return Flow{
			Name: e.Name, Direction: directions[c.DirectionOf(e)], RTT: c.Link.RTT, Host: uint8(1 + slices.Index(hosts, label)), Server: 1,
			DSCP: e.DSCP, Start: e.Start, Stop: e.Stop, WiFi: e.WiFi, AckDelay: linuxAckDelay, Scale: labScale,
		}
	}
	for _, from := range c.Flows {
		f := flow(from.Entry)
		switch sender := c.SenderOf(from); {
		case from.QUIC:
			f.Kind, f.AckDelay = QUIC, quicAckDelay
		case sender == scenario.SendACNS && from.Variant == string(CUBIC) && from.Agent == "":
			f.Kind = ACNS
		case sender == scenario.SendKernel && (from.Variant == string(CUBIC) || from.Variant == string(BBR)) && !from.ECT1:
			f.Kind = Kind(from.Variant)
		default:
			return h, fmt.Errorf("the simulator has no model of the sender of %s: %w", from.Name, errors.ErrUnsupported)
		}
		f.RTT, f.ECN, f.NoTimestamps = cmp.Or(from.RTT, f.RTT), from.ECN != nil && *from.ECN, from.NoTimestamps
		if f.Repeat, f.ReadFor, f.RestFor = from.Repeat, from.ReadFor, from.RestFor; from.NoWindowScaling {
			f.Scale = 0
		}
		for i := range from.Count {
			if f.Start = from.Start + time.Duration(i)*from.Every; len(from.Sizes) > 0 {
				f.Size = from.Sizes[i%len(from.Sizes)]
			}
			h.Flows = append(h.Flows, f)
		}
	}
	for _, from := range c.UDP {
		f := flow(from.Entry)
		f.Kind, f.Payload, f.Burst = Datagrams, from.Size, max(from.Burst, 1)
		f.Rate = marker.Rate(float64(f.Payload*f.Burst) / from.Interval.Seconds())
		h.Flows = append(h.Flows, f)
	}
	return h, nil
}

// unmodelledPath names a part of the case's network that the simulator lacks, if any.
func unmodelledPath(c scenario.Case) string {
	switch l := c.Link; {
	case c.Queue != scenario.ACNS:
		return "queue: " + string(c.Queue)
	case c.Law != marker.Share.String():
		return "law: " + c.Law
	case l.Shaper != scenario.ShapeAcnsd && l.Shaper != scenario.ShapeIFB:
		return "shaper: " + string(l.Shaper)
	case l.Loss > 0:
		return "random loss"
	case l.SecondRate > 0 || l.Beyond != "" || l.Meddle != "":
		return "a second router or a middlebox"
	case len(l.Changes) > 0:
		return "changes of the link"
	case l.IPv6:
		return "IPv6"
	case c.Modem.Framing != "":
		return "a link's framing"
	case slices.ContainsFunc(c.Entries(), func(e scenario.Entry) bool { return e.Via != "" }):
		return "a tunnel or a far server"
	}
	return ""
}

// takeSettings adopts acnsd's further keys, and names one that it cannot.
func (h *Household) takeSettings(c scenario.Case) string {
	for line := range strings.Lines(string(c.Router + "\n" + c.Bottleneck)) {
		switch line = strings.TrimSpace(line); line {
		case "":
		case "steer: false":
			h.NoSteering = true
		case "share_by: source":
			h.ByHost = true
		default:
			return "the setting " + line
		}
	}
	return ""
}
