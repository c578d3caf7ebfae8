package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"acns/config"
	"acns/internal/lab/scenario"
	"acns/internal/router/loop"
	"acns/marker"
)

// The window scales of the lab's hosts, which their largest receive buffers decide.
// Behind a modem those are a stock kernel's.
const labScale, stockScale = 12, 10

const (
	autoProbe = "probe: auto"
	// nearRTT is that to a server ahead of the modem.
	nearRTT = 500 * time.Microsecond
)

var places = map[scenario.Via]Place{scenario.ViaFarServer: Far, scenario.ViaNearServer: Near}

var directions = map[scenario.Direction]loop.Direction{scenario.Upload: loop.Upload, scenario.Download: loop.Download}

// unmodelledError names a part of a case that the simulator lacks.
type unmodelledError string

func (e unmodelledError) Error() string { return "the simulator has no model of " + string(e) }
func (unmodelledError) Unwrap() error   { return errors.ErrUnsupported }

// FromCase returns the household of a scenario's case. If the simulator has no model
// for some part of it, the error names that part and wraps errors.ErrUnsupported.
func FromCase(c scenario.Case) (Household, error) {
	h := Household{Name: c.Name, Duration: c.Duration, Warmup: c.Warmup, Loss: c.Link.Loss, Dataplane: config.Dataplane(c.Dataplane)}
	if lacks := cmp.Or(unmodelledPath(c), h.takeSettings(c), unmodelledTraffic(c)); lacks != "" {
		return h, unmodelledError(lacks)
	}
	if c.Duration%time.Second != 0 || c.Warmup%time.Second != 0 {
		return h, fmt.Errorf("the simulator counts whole seconds, but the duration is %v and the warmup %v", c.Duration, c.Warmup)
	}
	for d, dir := range directions {
		if c.HasModem() {
			m, s := c.NetworkModem(d), c.Shaping(d)
			h.Lines[dir] = Line{Capacity: m.Capacity, Buffer: m.Buffer, Polices: m.Polices, Bursts: m.Bursts, Shaped: s.Rate, Auto: s.Auto}
		} else if d == c.DirectionOf(scenario.Entry{}) {
			h.Lines[dir] = Line{Shaped: c.Link.Rate, Queue: c.Link.Buffer}
		}
	}
	if far := c.FarServer.Queue(); far != nil {
		h.Far = Line{Capacity: far.Capacity, Buffer: far.Buffer, Polices: far.Polices}
	}
	hosts := c.Hosts()
	flow := func(e scenario.Entry, host scenario.Host) Flow {
		f := Flow{
			Name: e.Name, Direction: directions[c.DirectionOf(e)], RTT: host.RTT, Host: uint8(1 + slices.Index(hosts, host)),
			Place: places[e.Via], DSCP: e.DSCP, Start: e.Start, Stop: e.Stop, WiFi: e.WiFi,
		}
		if f.Server = 1 + uint8(f.Place)*(1+scenario.MaxAddresses); f.Place == Near {
			f.RTT += nearRTT - c.Link.RTT
		}
		return f
	}
	for _, from := range c.Flows {
		f := flow(from.Entry, c.HostOf(from))
		f.takeConnection(c, from)
		for i, first := 0, f.Server; i < from.Count; i++ {
			f.Server = first + uint8(from.Address(i))
			if f.Start = from.Start + time.Duration(i)*from.Every; len(from.Sizes) > 0 {
				f.Size = from.Sizes[i%len(from.Sizes)]
			}
			h.Flows = append(h.Flows, f)
		}
	}
	for _, from := range c.UDP {
		f := flow(from.Entry, c.HostOfStream(from))
		f.Kind, f.Payload, f.Burst, f.Rate = Datagrams, from.Size, from.Burst, streamRate(from)
		h.Flows = append(h.Flows, f)
	}
	return h, nil
}

func streamRate(s scenario.Stream) marker.Rate {
	return marker.Rate(math.Round(float64(s.Size*s.Burst) / s.Interval.Seconds()))
}

// kindOf returns the model of a flow's sender, or "" if there is none.
func kindOf(c scenario.Case, f scenario.Flow) Kind {
	switch sender, variant := c.SenderOf(f), Kind(f.Variant); {
	case f.Program == scenario.VideoCall:
		return Video
	case f.QUIC:
		return QUIC
	case sender == scenario.SendACNS && variant == CUBIC:
		return ACNS
	case sender == scenario.SendKernel && (variant == CUBIC || variant == BBR):
		return variant
	}
	return ""
}

// takeConnection adopts what a flow of TCP or QUIC has beyond a stream.
func (f *Flow) takeConnection(c scenario.Case, from scenario.Flow) {
	f.Kind, f.AckDelay, f.ECN, f.NoTimestamps = kindOf(c, from), linuxAckDelay, c.HostOf(from).ECN, from.NoTimestamps
	f.Rate, f.Repeat, f.Pause, f.ReadFor, f.RestFor = from.Rate, from.Repeat, from.Pause, from.ReadFor, from.RestFor
	if from.Program == scenario.Page {
		f.Objects, f.Repeat = from.Objects, true
	}
	if from.QUIC {
		f.AckDelay = quicAckDelay
	}
	switch {
	case from.NoWindowScaling:
	case from.WindowScale > 0:
		f.Scale = uint8(from.WindowScale)
	case c.HasModem():
		f.Scale = stockScale
	default:
		f.Scale = labScale
	}
}

// unmodelledTraffic names a flow or a stream that the simulator cannot send, if any.
func unmodelledTraffic(c scenario.Case) string {
	for _, f := range c.Flows {
		switch {
		case f.Program == scenario.Page && len(f.Sizes) > 1:
			return "a page with objects of several sizes, such as " + f.Name
		case f.Program != "" && f.Program != scenario.Page && f.Program != scenario.VideoCall:
			return fmt.Sprintf("program: %s, which flow %s has", f.Program, f.Name)
		case kindOf(c, f) == "":
			return fmt.Sprintf("variant: %s with sender: %s, which flow %s has", f.Variant, c.SenderOf(f), f.Name)
		case f.Agent != "" || f.ECT1:
			return "the keys agent and ect1, one of which flow " + f.Name + " has"
		}
	}
	for _, s := range c.UDP {
		switch {
		case streamRate(s) == 0:
			return "a stream of under a byte a second, such as " + s.Name
		case s.Scan > 1:
			return "a scan, such as " + s.Name
		}
	}
	return ""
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
	case l.Loss > 0 && !c.HasModem():
		return "random loss without a modem"
	case l.SecondRate > 0 || l.Beyond != "" || l.Meddle != "":
		return "a second router or a middlebox"
	case len(l.Changes) > 0:
		return "changes of the link"
	case c.Restart > 0 || c.Pauses.Every > 0:
		return "a restart or a pause of acnsd"
	case l.IPv6:
		return "IPv6"
	case slices.ContainsFunc(c.Hosts(), func(h scenario.Host) bool { return h.RTT == 0 }):
		return "a path without delay"
	case min(c.Modem.Down.Bucket, c.Modem.Down.Buffer) > 0 || min(c.Modem.Up.Bucket, c.Modem.Up.Buffer) > 0:
		return "a token bucket with a queue"
	case c.Modem.Framing != "":
		return "a link's framing"
	case slices.ContainsFunc(c.Entries(), func(e scenario.Entry) bool { return e.Via.IsTunnel() }):
		return "a tunnel"
	}
	return ""
}

// takeSettings adopts acnsd's further keys, and names one that it cannot.
func (h *Household) takeSettings(c scenario.Case) string {
	for line := range strings.Lines(string(c.Router + "\n" + c.Bottleneck)) {
		switch line = strings.TrimSpace(line); {
		case line == "":
		case strings.EqualFold(line, autoProbe) && !c.Modem.Provider:
			return "probes without a provider's hops"
		case strings.EqualFold(line, autoProbe):
			h.HopRTT = c.Link.RTT
		case line == "steer: false":
			h.NoSteering = true
		case line == "share_by: source" && (c.HasModem() || !c.Link.Download): // else the source is the server
			h.ByHost = true
		default:
			return "the setting " + line
		}
	}
	return ""
}
