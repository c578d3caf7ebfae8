package loop

import (
	"cmp"
	"net/netip"
	"time"

	"acns/config"
	"acns/internal/router/capacity"
	"acns/internal/router/probe"
	"acns/internal/router/qdisc"
	"acns/marker"
)

const (
	// floorRate (64 kbit/s) is the least that a followed rate falls to, unless the
	// user says otherwise. It still carries a packet in 200 ms.
	floorRate marker.Rate = capacity.Slowest
	// trialRoom is the bytes of a first flight of QUIC, which must fit a buffer until its trial begins.
	trialRoom = 64 << 10
	// A handshake tells of the path as it is now for handshakeLife.
	handshakeLife = time.Second
)

// remote is the link beyond the interface, in one direction.
type remote struct {
	*capacity.Estimator
	probes    map[netip.Addr]*capacity.Gauge
	probedAt  time.Duration
	untimedAt time.Duration // when a flow that is more than a call last had no gauge
	arrived   float64       // bytes, less those that the queue has dropped
	crossed   float64       // bytes that have crossed the interface
	drops     uint32        // the queue's count, as last seen
	rate      marker.Rate

	dropped uint32  // the Conditioner's count of bytes, as last seen
	refused float64 // by which that has risen in this turn

	advice advice
}

func newRemote(dir Direction) remote {
	return remote{Estimator: capacity.New(dir == Download), probes: map[netip.Addr]*capacity.Gauge{}}
}

// needsProbe reports whether TCP says too little, or has lately said nothing of some flow.
func (r *remote) needsProbe(now time.Duration) bool {
	return !r.TimedByTCP() || now-r.untimedAt < handshakeLife
}

// refuse takes the Conditioner's count of dropped bytes.
func (r *remote) refuse(dropped uint32) {
	r.refused, r.dropped = rise(r.dropped, dropped), dropped
}

// watchRemote moves the estimate of the link beyond the router on.
func (s *side) watchRemote(now time.Duration, upload *lanes, role capacity.Role) {
	r, sample, b := &s.remote, &s.link.sample, &s.bottleneck.Config
	// A queue makes a sender look as if it had nothing to send, and the other way round. Only
	// a trial tells which, and a fixed rate allows none.
	mayQueue := r.Busy() && (b.Auto || float64(r.Throughput()) >= edgePart*float64(sample.Rate))
	for _, f := range s.flows {
		r.hear(now, f, upload, mayQueue)
		w := s.witnessed(f)
		if r.Carry(w); w.Gauge == nil && (w.Wanting || w.Rate > twoCalls) {
			r.untimedAt = now
		}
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
	r.Step(now, uint64(r.crossed), role)
	change(s, now, nil, "link", was, r.State())
	if r.rate = b.Rate; r.Capacity() != 0 {
		r.rate = min(max(r.Rate(), cmp.Or(b.MinRate, floorRate)), b.Rate)
	}
	r.advice.judge(r.Estimator, s.link.elapsed, sample.Rate, s.heavy)
}

// farAddress returns that of the flow's end beyond the link.
func (f *flow) farAddress() netip.Addr {
	if f.Direction == Download {
		return f.Wire.Source().Addr()
	}
	return f.Wire.Destination().Addr()
}

// hear takes what a flow's round trips to its far end say. mayQueue is set if the link
// carries enough to be full.
func (r *remote) hear(now time.Duration, f *flow, upload *lanes, mayQueue bool) {
	peer, l, handshake := f.farAddress(), f.roundTrip.receiverLap, f.ReceiverSide
	if f.Direction == Download {
		l, handshake = f.roundTrip.senderLap, f.SenderSide
	}
	if f.gauge == nil && f.Segment != 0 {
		if now-f.Born >= handshakeLife {
			handshake = 0
		}
		f.gauge = r.NewGauge(handshake)
	}
	// The edge of a window times the path only while the sender waits for it.
	byEdge := f.Direction == Download && !f.Timestamps
	if l == (lap{}) || l.overshoot > 0 && f.gauge.Fresh(now) || byEdge && (f.means != steered || !mayQueue && f.limit != windowLimited) {
		return
	}
	if f.Direction == Upload && f.resentAt > l.began { // its ACK may have waited for a lost segment
		return
	}
	var further uint32
	if f.Direction == Upload { // one ACK for several segments has waited for the last to leave
		further = l.overshoot
	}
	wait, known := upload.wait(f.last.LeftBy, l.began, further)
	if l.elapsed -= wait; !known || l.elapsed <= 0 {
		return
	}
	var tsval capacity.Timestamp
	if f.Timestamps {
		tsval = capacity.Timestamp(f.last.FarTSval)
	}
	source := capacity.Answer
	if byEdge {
		source = capacity.WindowEdge
	}
	g := f.gauge
	if f.Direction == Upload && f.acked <= f.Segment {
		if f.loneGauge == nil {
			f.loneGauge = r.NewGauge(0)
		}
		g = f.loneGauge
	}
	r.Report(now, peer, r.Measure(g, now, l.elapsed, tsval), source)
}

// witnessed returns what the estimator needs to know of a flow.
func (s *side) witnessed(f *flow) capacity.Flow {
	w := capacity.Flow{Peer: f.farAddress(), Rate: marker.Rate(f.rate()), Share: marker.Rate(f.Share), New: s.now-f.followedAt < handshakeLife}
	if f.Direction == Upload || f.Timestamps || f.means == steered {
		w.Gauge = f.gauge
	}
	switch {
	case f.flood.conduct == unresponsive:
		w.Rate = 0
	case f.means == steered:
		w.Wanting = f.limit == windowLimited || f.Demand > f.Granted
	default:
		w.Wanting = f.Demand > f.Granted && !s.isCall(f)
	}
	if f.obeys() && s.now-s.lanes.each[qdisc.BulkLane].fullAt > time.Second {
		w.Sent, w.Resent = f.segments, f.resent
	}
	return w
}

// probed takes the answer to a ping, less its wait in the router and any queue that the other
// direction is known to have.
func (r *remote) probed(e probe.Echo, waited time.Duration, other *remote) {
	g := r.probes[e.From]
	// There is one witness at a time. It is not pinged on an idle link, so its first
	// answers after a pause may have met a queue already.
	if e.Least != 0 && (g == nil || e.At-r.probedAt > capacity.PingLife) {
		clear(r.probes)
		g = nil
	}
	if r.probedAt = e.At; g == nil {
		g = r.NewPingGauge(e.Least)
		r.probes[e.From] = g
	}
	s, source := r.Measure(g, e.At, e.RTT, capacity.Timestamp{}), capacity.Ping
	if other.OneWay() {
		waited += other.Delay()
	}
	waited = min(waited, max(s.Delay, 0))
	s.Delay, s.Base = s.Delay-waited, s.Base+waited
	if e.FromPeer {
		source = capacity.PeerPing
	}
	r.Report(e.At, e.From, s, source)
}

// shaperRate returns the rate for the shaper of a link whose rate is followed.
func (r *remote) shaperRate(b *config.Bottleneck) marker.Rate {
	return min(max(r.ShaperRate(r.rate), b.MinRate, min(floorRate, r.rate)), b.Rate)
}
