package engine

import (
	"runtime"
	"strconv"
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
	"acns/marker"
)

// stride is how many flows a report handles before it lets packets through.
const stride = 256

// Traffic returns the counters. Those of evictions and refusals cover the
// table of hosts too.
func (g *Governor) Traffic(now time.Duration) status.Traffic {
	for more := true; more; {
		g.mu.Lock()
		more = g.flows.Expire(now, stride) == stride
		g.mu.Unlock()
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	t := g.traffic
	t.Flows = g.flows.Stats().Flows
	addStats(&t, g.flows.Stats())
	if g.hosts != nil {
		addStats(&t, g.hosts.Stats())
	}
	return t
}

func addStats(t *status.Traffic, s flowtable.Stats) {
	t.FlowsEvicted += s.Evicted
	t.FlowsRefused += s.Refused
}

// Flows returns the live flows, in no particular order.
func (g *Governor) Flows(now time.Duration) []status.Flow {
	g.mu.Lock()
	name, n := g.cfg.Name, g.flows.Stats().Flows
	g.mu.Unlock()

	flows := make([]status.Flow, 0, n+stride)
	g.mu.Lock()
	defer g.mu.Unlock()
	for e := range g.flows.All(now) {
		report := e.State.law.Report(now)
		if e.ACNS {
			report.Mode = marker.ACNS
		}
		flows = append(flows, Describe(name, e.Key, e.Age(now), e.Priority, report))
		if len(flows)%stride == 0 {
			g.mu.Unlock()
			runtime.Gosched()
			g.mu.Lock()
		}
	}
	return flows
}

// Describe returns the status of a flow at the named bottleneck.
func Describe(name string, key flowtable.Key, age time.Duration, priority marker.Priority, r marker.Report) status.Flow {
	last := "none"
	if r.Last != marker.Pass {
		last = r.Last.String()
	}
	return status.Flow{
		Bottleneck:  name,
		Protocol:    protocolName(key.Protocol),
		Source:      key.Source(),
		Destination: key.Destination(),
		AgeSeconds:  max(age, 0).Seconds(),
		Priority:    int(priority),
		Mode:        r.Mode.String(),
		Held:        r.Held,
		RateBPS:     uint64(r.Rate) * 8,
		ShareBPS:    uint64(r.Share) * 8,
		Weight:      r.Weight.Float(),
		LastCommand: last,
	}
}

func protocolName(number uint8) string {
	const icmp, gre, esp, icmpv6 = 1, 47, 50, 58
	switch number {
	case packet.TCP:
		return "tcp"
	case packet.UDP:
		return "udp"
	case icmp:
		return "icmp"
	case icmpv6:
		return "icmpv6"
	case gre:
		return "gre"
	case esp:
		return "esp"
	}
	return strconv.Itoa(int(number))
}
