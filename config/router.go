// Package config turns the daemons' YAML files into validated types.
package config

import (
	"net/netip"
	"slices"
	"time"

	"acns/marker"
)

// Router is acnsd's configuration.
type Router struct {
	Bottlenecks []Bottleneck
	Law         marker.Params
	Dataplane   Dataplane
	// Rules give flows their priorities. The first match wins; without one,
	// marker.PriorityOf decides.
	Rules []Rule
	// Probes lists, by interface, the hosts whose round trips acnsd may time.
	Probes map[string][]netip.Addr
	// AutoProbes holds the interfaces on which acnsd finds such a host by itself.
	AutoProbes map[string]bool
	// WatchOnly computes and reports, but changes no packet and no qdisc.
	WatchOnly bool
	MaxFlows  int    // cap of each bottleneck's flow table
	MarkMask  uint32 // the adjacent bits of the packet mark that acnsd may use
	QueueBase uint16 // first NFQUEUE number
	Queues    int    // NFQUEUE workers a bottleneck; zero suits the machine
	Control   string // path of the control socket
	Metrics   string // listen address of metrics and health; empty is off
	Web       string // listen address of the live page; empty is off
}

// Watching returns the configuration with WatchOnly set, and without what
// that rules out.
func (r Router) Watching() Router {
	r.WatchOnly, r.Bottlenecks = true, slices.Clone(r.Bottlenecks)
	for i := range r.Bottlenecks {
		r.Bottlenecks[i].Steer, r.Bottlenecks[i].Express = false, false
	}
	return r
}

// Dataplane names where the per-packet work is done.
type Dataplane string

// The dataplanes.
const (
	NFQueue Dataplane = "nfqueue"
	EBPF    Dataplane = "ebpf"
)

// Bottleneck is one queue to govern. An entry of the file that has a
// download rate yields two, one for each direction.
type Bottleneck struct {
	Interface string
	// Ingress selects the traffic that arrives on Interface, which is then
	// queued on an IFB device of acnsd's own. It needs a Rate.
	Ingress bool
	// Rate is the speed to shape to. Zero watches the qdisc that is there.
	Rate marker.Rate
	// Auto makes the shaper follow the link's estimated capacity, between MinRate and
	// MaxRate where they are not zero. Rate is then the one that it starts with.
	Auto             bool
	MinRate, MaxRate marker.Rate
	// Buffer is the shaper's FIFO in bytes. Zero suits the Rate.
	Buffer uint32
	// Overhead is what the link adds to each packet, in bytes, beyond the
	// interface's own link-layer header.
	Overhead int
	// OverheadFromIP says that Overhead counts from the IP packet instead, as it
	// does when it comes from the name of a link.
	OverheadFromIP bool
	// MinFrame is the bytes to which the link pads a frame, overhead included.
	MinFrame uint16
	Cells    marker.Cells
	// Class is the handle of an existing HTB class to watch, or zero.
	Class uint32
	// Target overrides Law.Target for this queue when it is not zero.
	Target time.Duration
	// IgnoreDSCP treats every packet as DSCP 0, in rules too.
	IgnoreDSCP bool
	ShareBy    ShareBy
	// Steer gives TCP flows without ACNS their shares through the receive
	// window. The loader never sets it with WatchOnly.
	Steer bool
	// Express gives the shaper lanes: one that is served first, for light flows, and
	// one for each busy flow that is neither steered nor commanded. The loader sets it
	// only where acnsd installs the shaper.
	Express bool
}

// Name identifies the bottleneck in logs, status and metrics.
func (b Bottleneck) Name() string {
	if b.Ingress {
		return b.Interface + ":download"
	}
	return b.Interface
}

// Framing returns what the link makes of the frames of an interface whose own
// link-layer header has headerLen bytes.
func (b Bottleneck) Framing(headerLen int) marker.Framing {
	f := marker.Framing{Overhead: int32(b.Overhead), MinFrame: b.MinFrame, Cells: b.Cells}
	if b.OverheadFromIP {
		f.Overhead -= int32(headerLen)
	}
	return f
}

// ShareBy says among whom a bottleneck is shared first.
type ShareBy uint8

// The ways to share.
const (
	ByFlow        ShareBy = iota
	BySource              // source hosts, then each host's flows
	ByDestination         // destination hosts, then each host's flows
)

// Rule gives a priority to the flows that match all of its non-empty lists.
// Ports and prefixes match either end of a flow.
type Rule struct {
	DSCPs    []uint8
	Ports    []PortRange
	Prefixes []netip.Prefix
	Priority marker.Priority
	// TCPPorts and UDPPorts are one list with Ports, but match only their protocol.
	TCPPorts, UDPPorts []PortRange
}

// HasPorts reports whether the rule matches only some ports.
func (r Rule) HasPorts() bool { return len(r.Ports)+len(r.TCPPorts)+len(r.UDPPorts) > 0 }

// PortRange is a range of TCP or UDP ports, ends included.
type PortRange struct{ First, Last uint16 }
