// Package engine decides the fate of each packet at one bottleneck: it finds
// the packet's flow, host and priority, asks the law, and keeps count.
// internal/router/dataplane/ebpf/bpf does the same in the kernel.
package engine

import (
	"sync"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
	"acns/marker"
	"acns/protocol"
)

// HeadStart is added to the age of a TCP flow whose SYN was not seen. It is
// older than acnsd or back from a long silence, and gets no boost for youth.
const HeadStart = 2 * time.Second

// flow is what the governor keeps beside the table's own fields.
type flow struct {
	law marker.Flow
	// The entry's priority holds while these two stay the same.
	generation uint32
	dscp       uint8
	midstream  bool // its SYN was not seen
}

// Governor governs one bottleneck. It is safe for concurrent use. Times are
// read from one monotonic clock.
type Governor struct {
	mu         sync.Mutex
	cfg        Config
	generation uint32 // of cfg, from 1
	law        *marker.Bottleneck
	flows      *flowtable.Table[flow]
	hosts      *flowtable.Table[marker.Host] // nil when sharing by flow
	// Those that find no room in a table are governed as one.
	otherFlows marker.Flow
	otherHosts marker.Host
	// traffic's table counters are those of earlier tables of hosts.
	traffic status.Traffic
}

// New returns a Governor that knows no flows.
func New(cfg Config) *Governor {
	g := &Governor{law: marker.NewBottleneck(cfg.Law), flows: flowtable.New[flow](cfg.MaxFlows)}
	g.Reconfigure(cfg)
	return g
}

// Reconfigure applies cfg, and keeps the flows and their ages.
func (g *Governor) Reconfigure(cfg Config) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.flows.Resize(cfg.MaxFlows)
	if cfg.MaxHosts() != g.cfg.MaxHosts() {
		if g.hosts != nil {
			addStats(&g.traffic, g.hosts.Stats())
			g.hosts = nil
		}
		if n := cfg.MaxHosts(); n > 0 {
			g.hosts = flowtable.New[marker.Host](n)
		}
	}
	g.cfg = cfg
	g.generation++
	g.law.SetParams(cfg.Law)
}

// Decide returns what to do with a packet that finds the queue in state q. h
// is nil for one that could not be decoded, which passes. In watch-only mode
// the law's action is counted, and the packet passes.
func (g *Governor) Decide(now time.Duration, h *packet.Header, q marker.Queue) marker.Action {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.traffic.Packets++
	if h == nil {
		g.traffic.Unparsed++
		return marker.Pass
	}
	p := marker.Packet{Size: h.WireSize(g.cfg.Link), Bits: h.Bits, Control: h.Control(), Watched: g.cfg.WatchOnly}
	g.traffic.Bytes += uint64(p.Size)

	var action marker.Action
	if e, created := g.flows.Touch(now, &h.Key, h.Event()); e == nil {
		action = g.law.Decide(now, HeadStart, &g.otherFlows, g.host(now, &h.Key), p, q)
	} else {
		if created {
			e.State.midstream = h.Segment && h.Flags&protocol.SYN == 0
		}
		age := e.Age(now)
		if e.State.midstream {
			age += HeadStart
		}
		p.Priority = g.classify(e, h.DSCP)
		action = g.law.Decide(now, age, &e.State.law, g.host(now, &h.Key), p, q)
		// The handshake speaks for a flow until its data does.
		if !p.Control {
			e.ACNS = e.State.law.Report(now).Mode == marker.ACNS
		} else if h.Flags.Accepts() {
			e.ACNS = true
		}
	}
	g.count(action)
	if g.cfg.WatchOnly {
		return marker.Pass
	}
	return action
}

// classify returns the flow's priority. The rules are consulted only when
// they or the flow's DSCP have changed.
func (g *Governor) classify(e *flowtable.Entry[flow], dscp uint8) marker.Priority {
	if g.cfg.IgnoreDSCP {
		dscp = 0
	}
	if f := &e.State; f.generation != g.generation || f.dscp != dscp {
		f.generation, f.dscp = g.generation, dscp
		e.Priority = g.cfg.priority(&e.Key, dscp)
	}
	return e.Priority
}

// host returns the flow's host, or nil when sharing by flow.
func (g *Governor) host(now time.Duration, key *flowtable.Key) *marker.Host {
	if g.hosts == nil {
		return nil
	}
	host := flowtable.Key{Src: key.Src}
	if g.cfg.ShareBy == config.ByDestination {
		host.Src = key.Dst
	}
	if e, _ := g.hosts.Touch(now, &host, flowtable.Data); e != nil {
		return &e.State
	}
	return &g.otherHosts
}

func (g *Governor) count(action marker.Action) {
	switch action {
	case marker.Pass:
	case marker.Normal:
		g.traffic.Normal++
	case marker.Freeze:
		g.traffic.Freeze++
	case marker.Fallback:
		g.traffic.Fallback++
	case marker.Mark:
		g.traffic.Marked++
	case marker.Drop:
		g.traffic.Dropped++
	}
}
