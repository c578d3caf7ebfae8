package scenario

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"acns/internal/lab/network"
	"acns/marker"
)

// Host is one client. Flows whose Hosts are equal share one.
type Host struct {
	Label string
	RTT   time.Duration
	ECN   bool   // its kernel asks for ECN
	Agent string // its agent's config; empty is no agent
}

// HostOf returns the client of a flow. That of the zero Flow, with SendKernel,
// also sends the UDP streams.
func (c Case) HostOf(f Flow) Host {
	h := Host{Label: f.Host, RTT: cmp.Or(f.RTT, c.Link.RTT)}
	switch sender := c.SenderOf(f); {
	case sender == SendKernel && f.ECN != nil:
		h.ECN = *f.ECN
	case sender == SendKernel:
		h.ECN = c.Queue == CAKE || c.Queue == FQCoDel
	default:
		h.Agent = fmt.Sprintf("variant: %s\nacns: %t\n%s", f.Variant, sender == SendACNS, f.Agent)
	}
	return h
}

// Hosts returns the case's clients.
func (c Case) Hosts() []Host {
	var hosts []Host
	for _, f := range c.Flows {
		if h := c.HostOf(f); !slices.Contains(hosts, h) {
			hosts = append(hosts, h)
		}
	}
	if udp := c.UDPHost(); (len(c.UDP) > 0 || len(hosts) == 0) && !slices.Contains(hosts, udp) {
		hosts = append(hosts, udp)
	}
	return hosts
}

// UDPHost returns the client of the UDP streams.
func (c Case) UDPHost() Host { return c.HostOf(Flow{Sender: SendKernel}) }

// ServerAgent returns the config of the server's agent, or "" if it needs none.
func (c Case) ServerAgent() string {
	for _, f := range c.Flows {
		switch sender := c.SenderOf(f); {
		case c.Link.Download && sender != SendKernel:
			return c.HostOf(f).Agent
		case sender == SendACNS:
			return "acns: true\n"
		}
	}
	return ""
}

// AcnsdShapes reports whether acnsd builds the bottleneck, and not the lab.
func (c Case) AcnsdShapes() bool {
	return c.Queue == ACNS && (c.Link.Shaper == ShapeAcnsd || c.Link.Shaper == ShapeIFB)
}

// RouterConfig returns the config of an acnsd whose link has the given rate.
func (c Case) RouterConfig(rate marker.Rate) string {
	shaping := fmt.Sprintf("rate: %dbit\nbuffer: %dB\n", uint64(rate)*8, c.Link.Buffer)
	entry := "interface: " + network.WAN + "\n"
	if c.Link.Download && c.Link.Shaper != ShapeIFB {
		entry = "interface: " + network.LAN + "\n"
	}
	switch c.Link.Shaper {
	case ShapeAcnsd:
		entry += shaping + string(c.Bottleneck)
	case ShapeIFB:
		entry += shaping + "download:\n" + indent(shaping+string(c.Bottleneck))
	case ShapeHTB:
		entry += fmt.Sprintf("class: \"%x:%x\"\n%s", network.HTBClass>>16, network.HTBClass&0xffff, c.Bottleneck)
	case ShapeTBF:
		entry += string(c.Bottleneck)
	}
	return fmt.Sprintf("law: %s\ndataplane: %s\nbottlenecks:\n-%s%s", c.Law, c.Dataplane, indent(entry)[1:], c.Router)
}

func indent(text string) string {
	var b strings.Builder
	for line := range strings.Lines(text) {
		b.WriteString("  " + line)
	}
	return b.String()
}
