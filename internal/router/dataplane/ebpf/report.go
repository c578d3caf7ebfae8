package ebpf

import (
	"encoding/binary"
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane/engine"
	"acns/internal/status"
	"acns/marker"
)

// Traffic implements dataplane.Governor. Flows that have expired count until
// the next sweep.
func (g *Governor) Traffic() status.Traffic {
	g.census.mu.Lock()
	defer g.census.mu.Unlock()
	s, err := g.desk.state()
	if err != nil {
		return status.Traffic{} // closed
	}
	c := &s.Counters
	return status.Traffic{
		Packets:      c.Packets,
		Bytes:        c.Bytes,
		Unparsed:     c.Unparsed,
		Normal:       c.Actions[marker.Normal],
		Freeze:       c.Actions[marker.Freeze],
		Fallback:     c.Actions[marker.Fallback],
		Marked:       c.Actions[marker.Mark],
		Dropped:      c.Actions[marker.Drop],
		Flows:        max(g.census.flows+int(int64(c.Added-c.Evicted-g.census.net)), 0),
		FlowsEvicted: c.Evicted + g.census.evicted,
		FlowsRefused: c.Refused,
	}
}

// Flows implements dataplane.Governor.
func (g *Governor) Flows() []status.Flow {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := g.clock.now()
	var flows []status.Flow
	// The walk fails only after Close, when there are no flows.
	_ = walk(g.program.Flows, func(wire *bpfKey, e *bpfEntry) {
		if e.Packets == 0 || e.expired(now) {
			return
		}
		key := flowtable.Key{
			Src: wire.Src.bytes(), SrcPort: wire.SrcPort,
			Dst: wire.Dst.bytes(), DstPort: wire.DstPort,
			Protocol: uint8(wire.Protocol),
		}
		if g.settings.Ingress {
			key.Dst, key.DstPort = e.Inside.Address.bytes(), e.Inside.Port
		} else {
			key.Src, key.SrcPort = e.Inside.Address.bytes(), e.Inside.Port
		}
		age := now - time.Duration(e.FirstSeen)
		flows = append(flows, engine.Describe(g.settings.Name, key, age, marker.Priority(e.Priority), e.report(now)))
	})
	return flows
}

func (a bpfAddress) bytes() (b [16]byte) {
	for i, word := range a.Words {
		binary.NativeEndian.PutUint32(b[4*i:], word)
	}
	return b
}

// report is the twin of marker.Flow.Report.
func (e *bpfEntry) report(now time.Duration) marker.Report {
	const maxGap = time.Second
	f := &e.Law
	r := marker.Report{
		Mode: marker.Mode(f.Mode), Held: f.Held, Share: marker.Rate(f.Share),
		Weight: marker.Ratio(f.Weight), Last: marker.Action(f.Last),
	}
	if e.Acns {
		r.Mode = marker.ACNS
	}
	silence := uint64(max(now-time.Duration(f.Meter.Last), 0))
	if f.Meter.Span != 0 && silence <= uint64(maxGap)+f.Meter.Span {
		r.Rate = marker.Rate((f.Meter.Bytes >> 8) * uint64(time.Second) / max(f.Meter.Span, silence))
	}
	return r
}
