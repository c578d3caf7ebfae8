package engine

import (
	"cmp"
	"net/netip"
	"slices"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/dataplane/packet"
	"acns/marker"
)

// Config is what a dataplane needs to know to govern one bottleneck.
type Config struct {
	Name       string
	Law        marker.Params
	Rules      []config.Rule
	WatchOnly  bool
	IgnoreDSCP bool
	ShareBy    config.ShareBy
	MaxFlows   int
	Wire       packet.Wire
	// Downstream is as in a Backlog.
	Downstream bool
}

// NewConfig picks the settings of bottleneck b out of cfg.
func NewConfig(cfg config.Router, b config.Bottleneck, wire packet.Wire) Config {
	return Config{
		Name:       b.Name(),
		Law:        Law(cfg, b),
		Rules:      cfg.Rules,
		WatchOnly:  cfg.WatchOnly,
		IgnoreDSCP: b.IgnoreDSCP,
		ShareBy:    b.ShareBy,
		MaxFlows:   cfg.MaxFlows,
		Wire:       wire,
	}
}

// Law returns the law of bottleneck b.
func Law(cfg config.Router, b config.Bottleneck) marker.Params {
	cfg.Law.Target = cmp.Or(b.Target, cfg.Law.Target)
	return cfg.Law
}

// maxHosts returns the cap of the table of hosts, or zero if there is none.
func (c *Config) maxHosts() int {
	const flowsPerHost, atLeast = 8, 1024
	if c.ShareBy == config.ByFlow {
		return 0
	}
	return max(c.MaxFlows/flowsPerHost, min(c.MaxFlows, atLeast))
}

// Priority returns the priority of a flow whose packets carry dscp. Behind NAT,
// key is the inside one.
func (c *Config) Priority(key *flowtable.Key, dscp uint8) marker.Priority {
	if c.IgnoreDSCP {
		dscp = 0
	}
	for i := range c.Rules {
		if matches(&c.Rules[i], key, dscp) {
			return c.Rules[i].Priority
		}
	}
	return marker.PriorityOf(dscp)
}

// Host returns the address of the host that a flow shares with.
func (c *Config) Host(key *flowtable.Key) [16]byte {
	if c.ShareBy == config.ByDestination {
		return key.Dst
	}
	return key.Src
}

func matches(r *config.Rule, key *flowtable.Key, dscp uint8) bool {
	hasPort := func(p config.PortRange) bool {
		within := func(port uint16) bool { return port != 0 && p.First <= port && port <= p.Last }
		return within(key.SrcPort) || within(key.DstPort)
	}
	hasAddress := func(p netip.Prefix) bool {
		return p.Contains(key.Source().Addr()) || p.Contains(key.Destination().Addr())
	}
	ofProtocol := r.TCPPorts
	if key.Protocol == packet.UDP {
		ofProtocol = r.UDPPorts
	}
	return (len(r.DSCPs) == 0 || slices.Contains(r.DSCPs, dscp)) &&
		(!r.HasPorts() || slices.ContainsFunc(r.Ports, hasPort) || slices.ContainsFunc(ofProtocol, hasPort)) &&
		(len(r.Prefixes) == 0 || slices.ContainsFunc(r.Prefixes, hasAddress))
}
