package engine

import (
	"cmp"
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

// Actions counts each of the law's actions.
type Actions [marker.Drop + 1]uint64

// Into returns t with these counts.
func (a Actions) Into(t status.Traffic) status.Traffic {
	t.Normal, t.Freeze, t.Fallback, t.Marked, t.Dropped = a[marker.Normal], a[marker.Freeze], a[marker.Fallback], a[marker.Mark], a[marker.Drop]
	return t
}

// Traffic returns the counters. Those of evictions and refusals cover the
// table of hosts too.
func (e *Engine) Traffic(now time.Duration) status.Traffic {
	for more := true; more; {
		e.mu.Lock()
		more = e.flows.Expire(now, stride) == stride
		e.mu.Unlock()
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	t := e.actions.Into(e.traffic)
	t.Flows = e.flows.Stats().Flows
	addStats(&t, e.flows.Stats())
	if e.hosts != nil {
		addStats(&t, e.hosts.Stats())
	}
	return t
}

// Target returns the delay that the law is holding, or zero on an idle link.
func (e *Engine) Target(now time.Duration) time.Duration {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.law.Target(now)
}

func addStats(t *status.Traffic, s flowtable.Stats) {
	t.FlowsEvicted += s.Evicted
	t.FlowsRefused += s.Refused
}

// Flows returns the live flows, in no particular order.
func (e *Engine) Flows(now time.Duration) []status.Flow {
	e.mu.Lock()
	name, n := e.cfg.Name, e.flows.Stats().Flows
	e.mu.Unlock()

	flows := make([]status.Flow, 0, n+stride)
	e.mu.Lock()
	defer e.mu.Unlock()
	for entry := range e.flows.All(now) {
		report := entry.State.law.Report(now)
		if entry.ACNS {
			report.Mode = marker.ACNS
		}
		if w, waived := e.waivers.held[entry.Key]; waived && w.measured {
			report.Rate = w.rate
		}
		flows = append(flows, Describe(name, entry.Key, entry.Age(now), entry.Priority, report))
		if len(flows)%stride == 0 {
			e.mu.Unlock()
			runtime.Gosched()
			e.mu.Lock()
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
		Protocol:    ProtocolName(key.Protocol),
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

var protocolNames = map[uint8]string{packet.TCP: "tcp", packet.UDP: "udp", 1: "icmp", 47: "gre", 50: "esp", 58: "icmpv6"}

// ProtocolName returns an IP protocol as reports name it.
func ProtocolName(number uint8) string {
	return cmp.Or(protocolNames[number], strconv.Itoa(int(number)))
}
