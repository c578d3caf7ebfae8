package conditioner

import (
	"cmp"
	"net/netip"
	"time"

	"acns/internal/router/conditioner/capacity"
	"acns/internal/router/conditioner/steer"
	"acns/internal/router/conditioner/stopwatch"
	"acns/internal/status"
	"acns/marker"
)

const (
	// floorRate is the least, unless the user says otherwise: 64 kbit/s.
	floorRate marker.Rate = 8000

	// A state counts in a report once it has held for most of the last few seconds
	// in which the link was in use, and until the link has been idle for long.
	verdictSpan = 4 * time.Second
	idleVerdict = 10 * time.Minute
	// With a fixed rate, the queue is in the modem from this many of its targets.
	bloatTargets = 3
)

// remote is the link beyond the interface, in one direction.
type remote struct {
	*capacity.Estimator
	probes  map[netip.Addr]*capacity.Gauge
	bytes   uint64 // that have crossed the interface
	arrived uint64 // bytes, less those that the queue has dropped
	drops   uint32 // the queue's count, as last seen
	rate    marker.Rate

	at             time.Duration
	blind, bloated float64 // the parts of the recent busy time
	bloatedRate    float64 // what it delivered meanwhile
}

func newRemote(dir direction) remote {
	return remote{Estimator: capacity.New(dir == ingress), probes: map[netip.Addr]*capacity.Gauge{}}
}

// time measures the round trip from the router to a flow's far end. bulk is the
// upload's bulk lane.
func (r *remote) time(f *flow, now time.Duration, p *steer.Progress, bulk *capacity.FIFO) {
	peer := f.wire.Destination().Addr()
	if f.dir == ingress {
		peer = f.wire.Source().Addr()
	}
	r.Carry(peer, f.Rate())
	if f.gauge == nil {
		return
	}
	question, answer := p.Sent, p.Acked
	switch {
	case f.dir == egress:
	case f.timestamps:
		question, answer = p.TSval, p.TSecr
	case f.Kind == steer.Steered && (r.Busy() || f.WindowBound()):
		// The data that passes an edge is sent once a later ACK has moved it on.
		question, answer = stopwatch.Stamp{Value: f.edge + 1, At: p.Acked.At}, p.Sent
		if !stopwatch.After(p.Edge, f.edge) {
			question = answer
		}
		f.edge = p.Edge
	default:
		f.gauge.Pause()
		return
	}
	if f.entry.Flows[egress].Express {
		bulk = nil
	}
	var tsval stopwatch.Stamp
	if far := &f.entry.Flows[ingress].Tsval; f.timestamps {
		tsval = stopwatch.Stamp{Value: far.Value, At: timeOf(far.At, now)}
	}
	// While others' packets arrive, a silent flow's may be waiting behind them.
	if f.dir == ingress && f.Silent() && r.Idle() {
		f.gauge.Pause()
	}
	if s, ok := r.Time(f.gauge, now, question, answer, tsval, bulk); ok {
		r.Report(now, peer, s, false)
	}
}

// probed takes the round trip to a host that the user has named.
func (r *remote) probed(now time.Duration, host netip.Addr, rtt time.Duration) {
	g := r.probes[host]
	if g == nil {
		g = r.NewGauge(0)
		r.probes[host] = g
	}
	r.Report(now, host, r.Measure(g, now, rtt, stopwatch.Stamp{}), true)
}

// step moves the estimate on. heavy says that flows other than light ones use
// this direction, and shaper is its present rate.
func (r *remote) step(now time.Duration, b *Bottleneck, shaper marker.Rate, heavy bool) {
	r.Step(now, r.bytes, b.Auto)
	if r.rate = b.MaxRate; r.Capacity() != 0 {
		r.rate = min(max(r.Rate(), cmp.Or(b.MinRate, floorRate)), b.MaxRate)
	}

	elapsed, span := min(now-r.at, lease), idleVerdict
	if r.at = now; heavy {
		span = verdictSpan
	}
	follow := func(part *float64, holds bool) {
		if *part -= *part * float64(elapsed) / float64(span); holds && heavy {
			*part += float64(elapsed) / float64(span)
		}
	}
	follow(&r.blind, !r.Informed())
	// A link that carries all that the shaper sends has only grown longer.
	bloated := r.Delay() > bloatTargets*r.Target() && r.Capacity() != 0 && r.Capacity() < shaper-shaper/50
	if follow(&r.bloated, bloated); bloated && heavy {
		r.bloatedRate += (float64(r.Capacity()) - r.bloatedRate) / 64
	}
}

// shaperRate returns the rate for the shaper of a link whose rate is followed.
func (r *remote) shaperRate(b *Bottleneck) marker.Rate {
	if r.Draining() {
		return max(r.rate/2, b.MinRate, min(floorRate, r.rate))
	}
	return r.rate
}

func (r *remote) status(b *Bottleneck) status.Remote {
	s := status.Remote{Auto: b.Auto, RemoteDelayMS: 1000 * r.Delay().Seconds()}
	if b.Auto {
		s.EstimateBPS, s.FewSamples = 8*uint64(r.Capacity()), r.blind > 0.5
	} else if r.bloated > 0.5 {
		const margin = 0.95
		s.SuggestedRateBPS = 8 * uint64(margin*r.bloatedRate)
	}
	return s
}
