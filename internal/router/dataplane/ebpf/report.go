package ebpf

import (
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane/engine"
	"acns/internal/status"
	"acns/marker"
)

// Traffic implements dataplane.Governor. Flows that have expired count until
// the next sweep.
func (f *filter) Traffic() status.Traffic {
	f.census.mu.Lock()
	defer f.census.mu.Unlock()
	s, err := f.channel.state()
	if err != nil {
		return status.Traffic{} // closed
	}
	c := &s.Counters
	return engine.Actions(c.Actions).Into(status.Traffic{
		Packets:      c.Packets,
		Bytes:        c.Bytes,
		Unparsed:     c.Unparsed,
		Flows:        f.census.estimate(c.Added - c.Evicted),
		FlowsEvicted: c.Evicted + f.census.evicted,
		FlowsRefused: c.Refused,
	})
}

// Overruns implements dataplane.Governor. The program sees every packet.
func (*filter) Overruns() uint64 { return 0 }

// Target implements dataplane.Governor, as the twin of marker.Bottleneck.Target.
func (f *filter) Target() time.Duration {
	s, err := f.channel.state()
	if err != nil || f.clock.now()-time.Duration(s.Law.Last) > marker.MaxGap {
		return 0
	}
	return time.Duration(s.Law.Target)
}

// Flows implements dataplane.Governor. They have their outside addresses.
func (f *filter) Flows() []status.Flow {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.clock.now()
	var flows []status.Flow
	// The walk fails only after Close, when there are no flows.
	_ = f.walk(f.program.Flows, func(k *flowKey, e *bpfEntry) {
		if e.Packets == 0 || e.expired(now) {
			return
		}
		key := flowtable.Key{Src: k.Src, Dst: k.Dst, SrcPort: k.SrcPort, DstPort: k.DstPort, Protocol: uint8(k.Protocol)}
		age := now - time.Duration(e.FirstSeen)
		flows = append(flows, engine.Describe(f.name, key, age, marker.Priority(e.Priority), e.report(now)))
	})
	return flows
}

// report is the twin of marker.Flow.Report.
func (e *bpfEntry) report(now time.Duration) marker.Report {
	f := &e.Law
	r := marker.Report{
		Mode: marker.Mode(f.Mode), Held: f.Held, Share: marker.Rate(f.Share),
		Weight: marker.Ratio(f.Weight), Last: marker.Action(f.Last),
	}
	if e.Acns {
		r.Mode = marker.ACNS
	}
	silence := uint64(max(now-time.Duration(f.Meter.Last), 0))
	if f.Meter.Span != 0 && silence <= uint64(marker.MaxGap)+f.Meter.Span {
		r.Rate = marker.Rate((f.Meter.Bytes >> 8) * uint64(time.Second) / max(f.Meter.Span, silence))
	}
	return r
}
