package loop

import (
	"cmp"
	"net/netip"
	"time"

	"acns/config"
	"acns/internal/router/capacity"
	"acns/internal/status"
	"acns/marker"
)

const (
	// floorRate (64 kbit/s) is the least that a followed rate falls to, unless the
	// user says otherwise. It still carries a packet in 200 ms.
	floorRate marker.Rate = capacity.Slowest
	// A state counts in a report once it has held for most of verdictSpan of the time
	// in which the link was in use. It fades over idleVerdict, so that a user who
	// looks after a download still finds it. Both are seconds.
	verdictSpan = 4
	idleVerdict = 600
	most        = 0.5
	// With a fixed rate, the queue is in the modem from bloatTargets of its targets,
	// which a burst does not reach. A link that carries over bloatBelow of what the
	// shaper sends has only grown longer.
	bloatTargets = 3
	bloatBelow   = 0.98
	// advisedPart of a modem's rate keeps its queue empty. That rate is a mean over
	// adviceSpan, in seconds, so the advice has settled before the verdict shows it.
	advisedPart = 0.95
	adviceSpan  = verdictSpan / 10.0
	// A handshake tells of the path as it is now for handshakeLife.
	handshakeLife = time.Second
	// probePause without an answer is longer than a modem's queue can cause.
	probePause = 2 * time.Second
)

// remote is the link beyond the interface, in one direction.
type remote struct {
	*capacity.Estimator
	probes   map[netip.Addr]*capacity.Gauge
	probedAt time.Duration
	arrived  float64 // bytes, less those that the queue has dropped
	crossed  float64 // bytes that have crossed the interface
	drops    uint32  // the queue's count, as last seen
	rate     marker.Rate

	dropped uint32  // the Conditioner's count of bytes, as last seen
	refused float64 // by which that has risen in this turn

	blind, bloated float64 // the parts of the recent busy time
	bloatedRate    float64 // what it delivered meanwhile
}

func newRemote(dir Direction) remote {
	return remote{Estimator: capacity.New(dir == Download), probes: map[netip.Addr]*capacity.Gauge{}}
}

// refuse takes the Conditioner's count of dropped bytes.
func (r *remote) refuse(dropped uint32) {
	r.refused, r.dropped = rise(r.dropped, dropped), dropped
}

// watchRemote moves the estimate of the link beyond the router on.
func (s *side) watchRemote(now time.Duration, upload *lanes) {
	r, sample, b := &s.remote, &s.link.sample, &s.bottleneck.Config
	for _, f := range s.flows {
		r.hear(now, f, upload)
	}
	// A download crosses the interface before its queue, and an upload after it.
	if r.arrived += s.listed + s.light; s.dir == Download {
		r.crossed = r.arrived
	} else {
		// A shaper that is taken over has drops from before, so the count is bounded.
		dropped := r.refused + rise(r.drops, sample.Drops)*(fullSegment+segmentHeaders)
		r.arrived = max(r.arrived-dropped, r.crossed)
		r.crossed, r.drops = max(r.crossed, r.arrived-float64(sample.WireBacklog(sample.Stats))), sample.Drops
	}
	was := r.State()
	r.Step(now, uint64(r.crossed), b.Auto)
	change(s, now, nil, "link", was, r.State())
	if r.rate = b.Rate; r.Capacity() != 0 {
		r.rate = min(max(r.Rate(), cmp.Or(b.MinRate, floorRate)), b.Rate)
	}
	r.judge(s.link.elapsed, sample.Rate, s.heavy)
}

// farAddress returns that of the flow's end beyond the link.
func (f *flow) farAddress() netip.Addr {
	if f.Direction == Download {
		return f.Wire.Source().Addr()
	}
	return f.Wire.Destination().Addr()
}

// hear takes what a flow's round trips to its far end say.
func (r *remote) hear(now time.Duration, f *flow, upload *lanes) {
	peer, l, handshake := f.farAddress(), f.roundTrip.receiverLap, f.ReceiverSide
	if f.Direction == Download {
		l, handshake = f.roundTrip.senderLap, f.SenderSide
	}
	r.Carry(peer, marker.Rate(f.rate()))
	if f.gauge == nil && f.Segment != 0 {
		if now-f.Born >= handshakeLife {
			handshake = 0
		}
		f.gauge = r.NewGauge(handshake)
	}
	// The edge of a window times the path only while the sender waits for it.
	byEdge := f.Direction == Download && !f.Timestamps
	if l == (lap{}) || !l.exact && f.gauge.Fresh(now) || byEdge && (f.means != steered || !r.Busy() && f.limit != windowLimited) {
		return
	}
	wait, known := upload.wait(f.last.LeftBy, l.began)
	if l.elapsed -= wait; !known || l.elapsed <= 0 {
		return
	}
	var tsval capacity.Timestamp
	if f.Timestamps {
		tsval = capacity.Timestamp(f.last.FarTSval)
	}
	r.Report(now, peer, r.Measure(f.gauge, now, l.elapsed, tsval), false)
}

func (r *remote) probed(now time.Duration, host netip.Addr, rtt, least time.Duration) {
	g := r.probes[host]
	// There is one witness at a time. It is not pinged on an idle link, so its first
	// answers after a pause may have met a queue already.
	if least != 0 && (g == nil || now-r.probedAt > probePause) {
		clear(r.probes)
		g = nil
	}
	if r.probedAt = now; g == nil {
		g = r.NewGaugeFrom(least)
		r.probes[host] = g
	}
	r.Report(now, host, r.Measure(g, now, rtt, capacity.Timestamp{}), true)
}

// judge keeps track of what the user should be told.
func (r *remote) judge(elapsed float64, shaper marker.Rate, inUse bool) {
	gain := elapsed / idleVerdict
	if inUse {
		gain = elapsed / verdictSpan
	}
	follow := func(part *float64, holds bool) {
		if *part -= *part * gain; holds && inUse {
			*part += gain
		}
	}
	delivered := float64(r.Capacity())
	bloated := r.Delay() > bloatTargets*r.Target() && delivered != 0 && delivered < bloatBelow*float64(shaper)
	follow(&r.blind, !r.Informed())
	follow(&r.bloated, bloated)
	if bloated && inUse {
		r.bloatedRate += (delivered - r.bloatedRate) * part(elapsed, adviceSpan)
	}
}

// shaperRate returns the rate for the shaper of a link whose rate is followed.
func (r *remote) shaperRate(b *config.Bottleneck) marker.Rate {
	if r.Draining() {
		return max(r.rate/capacity.DrainDivisor, b.MinRate, min(floorRate, r.rate))
	}
	return r.rate
}

func (r *remote) status(auto bool) status.Remote {
	s := status.Remote{Auto: auto, RemoteDelayMS: 1000 * r.Delay().Seconds()}
	if auto {
		s.EstimateBPS, s.FewSamples = 8*uint64(r.Capacity()), r.blind > most
	} else if r.bloated > most {
		s.SuggestedRateBPS = 8 * uint64(advisedPart*r.bloatedRate)
	}
	return s
}
