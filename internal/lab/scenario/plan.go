package scenario

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"acns/internal/lab/network"
	"acns/marker"
)

// Host is one client. Flows whose Hosts are equal share one.
type Host struct {
	Label                         string
	RTT, WiFi                     time.Duration
	ECN                           bool // its kernel asks for ECN
	NoTimestamps, NoWindowScaling bool
	Agent                         string // its agent's config; empty is no agent
}

// HostOf returns the client of a flow.
func (c Case) HostOf(f Flow) Host {
	h := Host{Label: f.Host, RTT: cmp.Or(f.RTT, c.Link.RTT), WiFi: f.WiFi, NoTimestamps: f.NoTimestamps, NoWindowScaling: f.NoWindowScaling}
	switch sender := c.SenderOf(f); {
	case sender == SendKernel && f.ECN != nil:
		h.ECN = *f.ECN
	case sender == SendKernel:
		h.ECN = !c.HasModem() && (c.Queue == CAKE || c.Queue == FQCoDel)
	default:
		h.Agent = fmt.Sprintf("variant: %s\nacns: %t\n%s", f.Variant, sender == SendACNS, f.Agent)
	}
	return h
}

// HostOfStream returns the client of a UDP stream.
func (c Case) HostOfStream(s Stream) Host { return c.HostOf(Flow{Entry: s.Entry, Sender: SendKernel}) }

// Hosts returns the case's clients.
func (c Case) Hosts() []Host {
	var hosts []Host
	add := func(h Host) {
		if !slices.Contains(hosts, h) {
			hosts = append(hosts, h)
		}
	}
	for _, f := range c.Flows {
		add(c.HostOf(f))
	}
	for _, s := range c.UDP {
		add(c.HostOfStream(s))
	}
	return hosts
}

// ServerAgent returns the config of the server's agent, or "" if it needs none.
func (c Case) ServerAgent() string {
	agent := ""
	for _, f := range c.Flows {
		switch sender := c.SenderOf(f); {
		case c.DirectionOf(f.Entry) == Download && sender != SendKernel:
			return c.HostOf(f).Agent
		case sender == SendACNS:
			agent = "acns: true\n"
		}
	}
	return agent
}

// AcnsdShapes reports whether acnsd builds the bottleneck, and not the lab.
func (c Case) AcnsdShapes() bool {
	return c.Queue == ACNS && (c.Link.Shaper == ShapeAcnsd || c.Link.Shaper == ShapeIFB)
}

// RouterConfig returns the config of an acnsd whose link has the given rate.
// Behind a modem the rates are those of Shaping.
func (c Case) RouterConfig(rate marker.Rate) string {
	entry := c.linkEntry(rate)
	if c.HasModem() {
		entry = c.modemEntry()
	}
	return fmt.Sprintf("law: %s\ndataplane: %s\nbottlenecks:\n-%s%s", c.Law, c.Dataplane, indent(entry)[1:], c.Router)
}

// modemEntry returns the WAN's entry. The case's own keys come before the rates
// that the modem gives.
func (c Case) modemEntry() string {
	entry := map[string]any{"interface": network.WAN} // acnsd's own loader checks the keys
	_ = yaml.Unmarshal([]byte(c.Bottleneck), &entry)  // the lab wrote it
	addRate := func(to map[string]any, s Shaping) {
		switch {
		case to["rate"] != nil || s.Off:
		case s.Auto:
			to["rate"] = "auto"
		default:
			to["rate"] = fmt.Sprintf("%dbit", uint64(s.Rate)*8)
		}
	}
	addRate(entry, c.Shaping(Upload))
	if entry["download"] == nil && !c.Shaping(Download).Off {
		entry["download"] = map[string]any{}
	}
	if download, ok := entry["download"].(map[string]any); ok {
		addRate(download, c.Shaping(Download))
	}
	text, _ := yaml.Marshal(entry) // it came from YAML
	return string(text)
}

func (c Case) linkEntry(rate marker.Rate) string {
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
	return entry
}

func indent(text string) string {
	var b strings.Builder
	for line := range strings.Lines(text) {
		b.WriteString("  " + line)
	}
	return b.String()
}
